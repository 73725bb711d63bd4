#include "pauses.h"

/* In decibels. */
enum { ZERO_LEVEL = -17, DITHER_LEVEL = 27, BELOW_SPEECH = 50, FAR_BELOW_SPEECH = 68 };
enum { STEADY_RANGE = 7, FAINT = 25, GATED_DEPTH = 24, FADING = 5 };
static const float NOISE_SPREAD = 3, FOREIGN = 2.5f, LEVEL_WEIGHT = 0.4f;
/* In frames. */
enum { SHORTEST_GAP = 4, OVERLAP = 2, STEADY_FRAMES = 50, SMOOTHING = 5, SHORTEST_SOUND = 15 };
enum { LOUD_FRAMES = 30, LONG_PAUSE = 200, LONG_EDGE = 80, USUAL_EDGE = 35 };
enum { LONGEST_FADING = 40, BLANK_FADE = 5, SHORTEST_FAINT = 6, ONSET = 4, SHORTEST_PADDING = 20 };
enum { BANDS = 4, PADDING_BANDS = 8, PADDING_PART = 8, MOST_LAYERS = 4 };
static const double LOUD_SHARE = 0.02, FLOOR_SHARE = 0.05, QUIET_SHARE = 0.08, SPEECH_SHARE = 0.3;
static const double PAUSE_SHARE = 0.15, EDGE_SHARE = 0.25;

#define EACH_FRAME for (int frame = 0; frame < stretch->count; frame++)

int sgmm_count_set(const bool *mask, int count) {
    int total = 0;
    for (int place = 0; place < count; place++) total += mask[place];
    return total;
}

/* The end of the run of equal flags that has `start`. */
static int run_end(const bool *mask, int count, int start) {
    int end = start + 1;
    while (end < count && mask[end] == mask[start]) end++;
    return end;
}

static void drop_short_runs(bool *mask, int count, int least) {
    for (int start = 0, end; start < count; start = end) {
        end = run_end(mask, count, start);
        if (end - start < least) memset(mask + start, false, (size_t)(end - start));
    }
}

/* Sets every flag that is within `reach` of a set one. */
static void widen(bool *mask, int count, int reach) {
    for (int place = 0, last_set = -reach - 1; place < count; place++) {
        if (mask[place]) last_set = place;
        mask[place] = place - last_set <= reach;
    }
    for (int place = count - 1, last_set = count + reach; place >= 0; place--) {
        if (mask[place]) last_set = place;
        mask[place] = last_set - place <= reach;
    }
}

/* The mean of the values within `reach` of each. The first and last are repeated. */
static void smooth(const float *values, int count, int reach, float *means) {
    for (int place = 0; place < count; place++) {
        float sum = 0;
        for (int near = place - reach; near <= place + reach; near++)
            sum += values[clamp(near, 0, count - 1)];
        means[place] = sum / (float)(2 * reach + 1);
    }
}

/* Hoare's, as Wirth gives it. */
float sgmm_select(float *values, int count, int place) {
    for (int first = 0, last = count - 1; first < last;) {
        float pivot = values[place];
        int low = first, high = last;
        while (low <= high) {
            while (values[low] < pivot) low++;
            while (pivot < values[high]) high--;
            if (low > high) break;
            float swapped = values[low];
            values[low++] = values[high];
            values[high--] = swapped;
        }
        if (high < place) first = low;
        if (place < low) last = high;
    }
    return values[place];
}

void sgmm_place_stretch(Stretch *stretch, uint32_t capacity, uint32_t bins, Arena *arena) {
    *stretch = (Stretch){.capacity = (int)capacity, .bins = (int)bins};
    stretch->decibels = take(arena, (uint64_t)capacity * bins, sizeof(float));
    stretch->background = take(arena, bins, sizeof(float));
    float **arrays[] = {&stretch->upper, &stretch->levels, &stretch->smooth, &stretch->scratch};
    for (size_t array = 0; array < sizeof arrays / sizeof *arrays; array++)
        *arrays[array] = take(arena, capacity, sizeof(float));
    bool **masks[] = {&stretch->counted, &stretch->missing, &stretch->speech,
                      &stretch->empty,   &stretch->steady,  &stretch->spare};
    for (size_t mask = 0; mask < sizeof masks / sizeof *masks; mask++)
        *masks[mask] = take(arena, capacity, sizeof(bool));
}

/* The frames from `start` up to `stop`, as a stretch that shares this one's memory. */
static Stretch part_of(const Stretch *stretch, int start, int stop) {
    Stretch part = *stretch;
    part.count = stop - start, part.decibels = decibels_of(stretch, start);
    part.upper += start, part.levels += start;
    part.counted += start, part.missing += start, part.empty += start;
    return part;
}

/* A frame's mean in one of so many `bands`, of which the first ones take any odd bins. */
static float band_level(const Stretch *stretch, int frame, int band, int bands) {
    int size = stretch->bins / bands, odd = stretch->bins % bands;
    int first = band * size + LESSER(band, odd), count = size + (band < odd);
    float sum = 0;
    for (int bin = first; bin < first + count; bin++) sum += decibels_at(stretch, frame, bin);
    return sum / (float)count;
}

/* Copies to the scratch the values of the chosen frames, or with no mask of all. */
static int gather(Stretch *stretch, const float *values, const bool *chosen) {
    int count = 0;
    EACH_FRAME {
        if (!chosen || chosen[frame]) stretch->scratch[count++] = values[frame];
    }
    return count;
}

static float lowest(Stretch *stretch, const float *levels, const bool *chosen, double share) {
    int count = gather(stretch, levels, chosen);
    return sgmm_select(stretch->scratch, count, (int)(share * count));
}

/* A bang is short, and does not pass for the speech's level. */
static float loud(Stretch *stretch, const float *levels, const bool *chosen) {
    int count = gather(stretch, levels, chosen);
    double share = LESSER(GREATER(LOUD_SHARE, (double)LOUD_FRAMES / count), 0.5);
    return sgmm_select(stretch->scratch, count, count - 1 - (int)(share * count));
}

/* Digital silence and dither, with the frames that lie partly in them. */
static void find_empty(Stretch *stretch) {
    float top = loud(stretch, stretch->levels, NULL);
    float limit = GREATER(LESSER(DITHER_LEVEL, top - BELOW_SPEECH), top - FAR_BELOW_SPEECH);
    EACH_FRAME stretch->empty[frame] = stretch->levels[frame] < limit;
    drop_short_runs(stretch->empty, stretch->count, SHORTEST_GAP);
    EACH_FRAME stretch->empty[frame] |= stretch->levels[frame] < ZERO_LEVEL;
    widen(stretch->empty, stretch->count, OVERLAP);
}

static bool is_calm(const float *levels, int count) {
    float low = levels[0], high = low;
    for (int place = 1; place < count && high - low < STEADY_RANGE; place++) {
        low = LESSER(levels[place], low);
        high = GREATER(levels[place], high);
    }
    return high - low < STEADY_RANGE;
}

/* The frames of every window in which no band changes more than noise does. */
static void find_steady(Stretch *stretch) {
    int width = LESSER(stretch->count, STEADY_FRAMES), bands = LESSER(stretch->bins, BANDS);
    bool *steady = stretch->steady; /* at first, of the window that starts at each frame */
    EACH_FRAME steady[frame] = width >= STEADY_FRAMES / 2 && frame + width <= stretch->count;
    for (int band = 0; band < bands; band++) {
        EACH_FRAME stretch->scratch[frame] = band_level(stretch, frame, band, bands);
        smooth(stretch->scratch, stretch->count, SMOOTHING, stretch->smooth);
        EACH_FRAME steady[frame] = steady[frame] && is_calm(stretch->smooth + frame, width);
    }
    int stop = 0;
    EACH_FRAME {
        if (steady[frame]) stop = frame + width;
        steady[frame] = frame < stop;
    }
}

/* The mean spectrum [bands] of some frames. */
static void find_noise(const Stretch *stretch, int start, int count, float *noise) {
    int bands = LESSER(stretch->bins, PADDING_BANDS);
    for (int band = 0; band < bands; band++) {
        double sum = 0;
        for (int own = 0; own < count; own++) sum += band_level(stretch, start + own, band, bands);
        noise[band] = (float)(sum / count);
    }
}

/* The mean square of a frame's gaps to a noise, in which their mean has this `weight`. */
static float distance(const Stretch *stretch, int frame, const float *noise, float weight) {
    float sum = 0, squares = 0, bands = (float)LESSER(stretch->bins, PADDING_BANDS);
    for (int band = 0; band < (int)bands; band++) {
        float gap = band_level(stretch, frame, band, (int)bands) - noise[band];
        sum += gap, squares += gap * gap;
    }
    return (squares - (1 - weight * weight) * sum * sum / bands) / bands;
}

/* The frames that share samples with one steady noise at an end, if that is long enough. */
static int noise_length(Stretch *stretch, bool is_last) {
    int count = stretch->count, length = 0;
    int least = LESSER(clamp(count / PADDING_PART, SHORTEST_FAINT, SHORTEST_PADDING), count);
    int start = is_last ? count - least : 0;
    float noise[PADDING_BANDS], peak = lowest(stretch, stretch->levels, NULL, 1 - 0.5 / count);
    find_noise(stretch, start, least, noise);
    for (; length < count - 1; length++) {
        float gaps[ONSET] = {0}, limit = NOISE_SPREAD * NOISE_SPREAD;
        for (int at = length; at < LESSER(length + ONSET, count); at++) {
            gaps[at - length] = distance(stretch, is_last ? count - 1 - at : at, noise, 1);
            if (gaps[0] <= limit) break;
        }
        if (gaps[0] > limit && gaps[1] > limit && mean_of(gaps, ONSET) > limit) break;
    }
    float level = mean_of(stretch->levels + start, least);
    int shared = level > DITHER_LEVEL ? OVERLAP - 1 : OVERLAP;
    return length >= (level < peak - FAINT ? least : SHORTEST_PADDING) ? length + shared : 0;
}

/* Whether none of the quietest inner frames sounds like the noise of these frames. */
static bool is_foreign(const Stretch *outer, int start, int count, Stretch *stretch) {
    float noise[PADDING_BANDS], quiet = lowest(stretch, stretch->levels, NULL, PAUSE_SHARE);
    find_noise(outer, start, count, noise);
    EACH_FRAME {
        bool is_quiet = stretch->levels[frame] <= quiet;
        if (is_quiet && distance(stretch, frame, noise, LEVEL_WEIGHT) <= FOREIGN * FOREIGN)
            return false;
    }
    return true;
}

/* What lies within one layer of zeros, or of noise from elsewhere. */
static Stretch unpadded(Stretch *stretch) {
    int count = stretch->count, before = noise_length(stretch, 0), after = noise_length(stretch, 1);
    int recent = before > LONG_EDGE ? LESSER(SHORTEST_PADDING, (count - before) / 2) : 0;
    if (before + after < count) {
        Stretch inner = part_of(stretch, before, count - GREATER(after, recent));
        if (before) before *= is_foreign(stretch, 0, before - OVERLAP, &inner);
        if (after) after *= is_foreign(stretch, count - after + OVERLAP, after - OVERLAP, &inner);
        if (before || after) return part_of(stretch, before, count - after);
    }
    find_empty(stretch);
    if (sgmm_count_set(stretch->empty, count) == count) return *stretch;
    while (stretch->empty[count - 1]) count--;
    return part_of(stretch, stretch->empty[0] ? run_end(stretch->empty, count, 0) : 0, count);
}

static bool find_speech(Stretch *stretch) {
    bool *speech = stretch->speech;
    EACH_FRAME speech[frame] = !stretch->empty[frame] && !stretch->steady[frame];
    drop_short_runs(speech, stretch->count, LESSER((stretch->count + 1) / 2, SHORTEST_SOUND));
    if (!sgmm_count_set(speech, stretch->count)) return false;
    EACH_FRAME stretch->spare[frame] = !stretch->empty[frame];
    double quiet = lowest(stretch, stretch->levels, stretch->spare, FLOOR_SHARE);
    double top = loud(stretch, stretch->smooth, speech);
    float least = (float)LESSER(quiet + SPEECH_SHARE * (top - quiet), top);
    EACH_FRAME speech[frame] &= stretch->smooth[frame] >= least;
    return sgmm_count_set(speech, stretch->count);
}

/* Of a long pause, only the edges beside speech count. That lasts `spoken` frames, end to end. */
static void judge_pause(Stretch *stretch, int start, int end, int spoken) {
    bool is_edge = start == 0 || end == stretch->count;
    bool is_long = end - start > (is_edge ? LONG_EDGE : LONG_PAUSE);
    for (int frame = start; frame < end; frame++) {
        int since = start ? frame - start : end,
            until = end < stretch->count ? end - 1 - frame : end;
        bool is_surplus = is_long && LESSER(since, until) >= USUAL_EDGE;
        bool is_outer = is_edge && LESSER(since, until) + 1 > EDGE_SHARE * spoken;
        stretch->counted[frame] = !is_surplus && !is_outer;
        stretch->missing[frame] |= is_surplus && stretch->steady[frame];
    }
}

static float mean_of_bin(const Stretch *stretch, int bin, const bool *chosen) {
    double sum = 0;
    EACH_FRAME sum += chosen[frame] ? decibels_at(stretch, frame, bin) : 0;
    return (float)(sum / sgmm_count_set(chosen, stretch->count));
}

/* The spectrum of the pauses around the speech, or of those that a gate took away. */
static void find_background(Stretch *stretch) {
    bool *chosen = stretch->spare;
    EACH_FRAME chosen[frame] = stretch->counted[frame] && !stretch->missing[frame];
    int kept = sgmm_count_set(chosen, stretch->count);
    bool is_gated = sgmm_count_set(stretch->counted, stretch->count) - kept >= QUIET_SHARE * kept;
    float quiet = lowest(stretch, stretch->levels, chosen, QUIET_SHARE);
    EACH_FRAME chosen[frame] &= stretch->levels[frame] <= quiet;
    for (int bin = 0; bin < stretch->bins; bin++) {
        float own = mean_of_bin(stretch, bin, chosen);
        float most = is_gated ? mean_of_bin(stretch, bin, stretch->speech) - GATED_DEPTH : own;
        stretch->background[bin] = LESSER(own, most);
    }
}

static bool judge_unpadded(Stretch *stretch) {
    find_empty(stretch);
    find_steady(stretch);
    smooth(stretch->levels, stretch->count, OVERLAP, stretch->smooth);
    if (!find_speech(stretch)) return false;
    int onset = 0, offset = stretch->count;
    while (!stretch->speech[onset]) onset++;
    while (!stretch->speech[offset - 1]) offset--;
    EACH_FRAME stretch->counted[frame] = true, stretch->missing[frame] = stretch->empty[frame];
    for (int start = 0, end; start < stretch->count; start = end) {
        end = run_end(stretch->speech, stretch->count, start);
        if (!stretch->speech[start]) judge_pause(stretch, start, end, offset - onset);
    }
    find_background(stretch);
    return true;
}

void sgmm_find_pauses(Stretch *stretch) {
    EACH_FRAME stretch->levels[frame] = band_level(stretch, frame, 0, 1);
    Stretch inner = *stretch;
    for (int layer = 0, count = 0; layer < MOST_LAYERS && inner.count != count; layer++)
        count = inner.count, inner = unpadded(&inner);
    EACH_FRAME stretch->counted[frame] = stretch->empty[frame] = false, stretch->missing[frame] = 1;
    stretch->has_speech = inner.count && judge_unpadded(&inner);
}

static void raise_to(const Stretch *stretch, int frame, int fallen, float *decibels) {
    for (int bin = 0; bin < stretch->bins; bin++)
        decibels[bin] = GREATER(decibels[bin], decibels_at(stretch, frame, bin) - (float)fallen);
}

void sgmm_fill(const Stretch *stretch, int frame, float *decibels) {
    memcpy(decibels, stretch->background, (size_t)stretch->bins * sizeof(float));
    for (int direction = -1; direction <= 1; direction += 2) {
        for (int distance = 1; distance <= LONGEST_FADING; distance++) {
            int sound = frame + direction * distance;
            if (sound < 0 || sound >= stretch->count || stretch->missing[sound]) continue;
            raise_to(stretch, sound, FADING * distance, decibels);
            break;
        }
    }
    /* A frame that lies partly in the zeros may hold the first sound of a word. */
    if (stretch->empty[frame]) raise_to(stretch, frame, 0, decibels);
}

static bool is_unheard(const Stretch *stretch, int frame) {
    frame = clamp(frame, 0, stretch->count - 1);
    return stretch->missing[frame] && !stretch->counted[frame];
}

float sgmm_blankness(const Stretch *stretch, int frame) {
    if (!is_unheard(stretch, frame)) return 0;
    int unheard = 0;
    for (int near = frame - BLANK_FADE; near <= frame + BLANK_FADE; near++)
        unheard += is_unheard(stretch, near);
    return GREATER(2.0f * (float)unheard / (2 * BLANK_FADE + 1) - 1, 0);
}
