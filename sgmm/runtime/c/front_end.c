/* This follows sgmm/features/pipeline.py and streaming.py. */
#include "front_end.h"

#include <math.h>

enum { SHORTEST_OWN = 90 }; /* These two are as in sgmm/features/normalization.py. */
#define PEAK_DEVIATIONS 0.9

void sgmm_read_front_end(Reader *reader, FrontEndSettings *settings) {
    *settings = (FrontEndSettings){.is_learned = reader->version > 1 && sgmm_read_flag(reader)};
    sgmm_read_filterbank(reader, &settings->bank);
    if (settings->is_learned)
        sgmm_read_weights(reader, &settings->weights, settings->bank.bins);
    else
        sgmm_read_cepstra(reader, &settings->cepstra, settings->bank.bins);
    uint32_t width = settings->is_learned ? settings->weights.dim : settings->cepstra.count;
    sgmm_read_projection(reader, &settings->projection, width);
    settings->first_second = sgmm_read_float(reader);
    if (settings->is_learned) return;
    settings->step = sgmm_read_number(reader, settings->bank.shift, settings->bank.rate);
    settings->history = sgmm_read_number(reader, 1, UINT16_MAX);
    settings->long_pause = sgmm_read_number(reader, 0, UINT16_MAX);
    settings->memory = sgmm_read_number(reader, 1, UINT16_MAX);
    settings->settling = sgmm_read_number(reader, 1, UINT16_MAX);
    settings->look_ahead = sgmm_read_number(reader, 0, settings->settling);
    settings->usual_weight = sgmm_read_number(reader, 0, UINT16_MAX);
    settings->usual_means = sgmm_read_floats(reader, settings->cepstra.count);
    settings->usual_squares = sgmm_read_floats(reader, settings->cepstra.count);
}

void sgmm_place_front_end(FrontEnd *front_end, const FrontEndSettings *settings, uint32_t frames,
                          Arena *arena) {
    *front_end = (FrontEnd){.settings = settings, .is_live = !frames, .room = frames};
    front_end->source_rate = settings->bank.rate;
    sgmm_place_spectrum(&front_end->spectrum, &settings->bank, arena);
    sgmm_place_splicer(&front_end->splicer, &settings->projection, arena);
    if (settings->is_learned) {
        sgmm_place_network(&front_end->network, &settings->weights, &front_end->splicer, arena);
        return;
    }
    if (front_end->is_live) {
        frames = settings->history + settings->settling + settings->step / settings->bank.shift + 1;
        uint32_t values = settings->memory * settings->cepstra.count;
        front_end->remembered = take(arena, values, sizeof(float));
    }
    sgmm_place_stretch(&front_end->stretch, frames, settings->bank.bins, arena);
}

static uint64_t clock_at(const FrontEnd *front_end, int frame) {
    return front_end->released + (uint64_t)(frame - front_end->past);
}

static void cepstra_at(const FrontEnd *front_end, int frame, float *values) {
    const Cepstra *cepstra = &front_end->settings->cepstra;
    sgmm_cepstra_of(cepstra, &front_end->stretch, frame, clock_at(front_end, frame), values);
}

/* Adds a frame to the moments if it counts, or with a weight of -1 takes it out again. */
static void count_frame(const FrontEnd *front_end, Moments *moments, int frame, double weight) {
    float values[MOST_BINS];
    if (!front_end->stretch.counted[frame]) return;
    cepstra_at(front_end, frame, values);
    sgmm_add_moments(&front_end->settings->cepstra, moments, values, weight);
}

static int first_counted(const Stretch *stretch, int frame) {
    while (frame < stretch->count && !stretch->counted[frame]) frame++;
    return frame;
}

/* With no moments, the frame is that of a usual pause. */
static void give_out(FrontEnd *front_end, int frame, const Moments *moments) {
    const Cepstra *cepstra = &front_end->settings->cepstra;
    uint64_t phase = clock_at(front_end, frame) % cepstra->period;
    const float *pause = cepstra->usual_pause + phase * cepstra->count;
    float values[MOST_BINS];
    if (moments) {
        cepstra_at(front_end, frame, values);
        sgmm_normalize(cepstra, moments, values);
        /* A model may take a long stretch of any one room's sound for a word, but not of this. */
        float share = cepstra->scope == NO_MEAN ? 0 : sgmm_blankness(&front_end->stretch, frame);
        for (uint32_t axis = 0; axis < cepstra->count; axis++)
            values[axis] += share * (pause[axis] - values[axis]);
    }
    sgmm_splice(&front_end->splicer, moments ? values : pause);
}

/* Adds the training speech's moments, with its first cepstrum moved by `gain`. */
static void add_usual(const FrontEndSettings *settings, Moments *moments, double share,
                      double gain) {
    double weight = settings->usual_weight * GREATER(share, 0);
    moments->count += weight;
    for (uint32_t axis = 0; axis < settings->cepstra.count; axis++, gain = 0) {
        double mean = settings->usual_means[axis];
        moments->sums[axis] += weight * (mean + gain);
        moments->squares[axis] +=
            weight * (settings->usual_squares[axis] + gain * (2 * mean + gain));
    }
}

/* The mean of a word or two is that of its phones, so the training speech has a say in it. */
static void start_moments(const FrontEnd *front_end, Moments *moments) {
    const FrontEndSettings *settings = front_end->settings;
    const Stretch *stretch = &front_end->stretch;
    double share = 1 - (double)sgmm_count_set(stretch->counted, stretch->count) / SHORTEST_OWN;
    double peak = -HUGE_VAL, mean = settings->usual_means[0];
    if (share <= 0) return;
    for (int frame = 0; frame < stretch->count; frame++) {
        Moments own = {0};
        count_frame(front_end, &own, frame, 1);
        if (own.count > 0) peak = GREATER(peak, own.sums[0]);
    }
    double deviation = sqrt(GREATER(settings->usual_squares[0] - mean * mean, 0));
    add_usual(settings, moments, share, peak - PEAK_DEVIATIONS * deviation - mean);
}

/* Returns the band, which all the audio so far shows. */
static Band judge(FrontEnd *front_end) {
    Band band = sgmm_find_band(&front_end->spectrum, front_end->source_rate);
    sgmm_extend_band(&front_end->settings->bank, band, &front_end->stretch);
    sgmm_find_pauses(&front_end->stretch);
    return band;
}

static void give_out_recording(FrontEnd *front_end) {
    const FrontEndSettings *settings = front_end->settings;
    const Stretch *stretch = &front_end->stretch;
    bool is_running = settings->cepstra.scope == RUNNING_MEAN;
    int settled = is_running ? first_counted(stretch, 0) + (int)settings->settling : stretch->count;
    Moments moments = {0};
    start_moments(front_end, &moments);
    for (int frame = 0, oldest = 0, next = 0; frame < stretch->count; frame++) {
        int ahead = frame + (int)settings->look_ahead;
        while (next < stretch->count && (next <= settled || next <= ahead))
            count_frame(front_end, &moments, next++, 1);
        while (is_running && oldest < next && moments.count > settings->memory)
            count_frame(front_end, &moments, oldest++, -1);
        if (sgmm_blankness(stretch, frame) == 0) give_out(front_end, frame, &moments);
    }
}

static float *remembered_at(const FrontEnd *front_end, uint64_t place) {
    const FrontEndSettings *settings = front_end->settings;
    return front_end->remembered + place % settings->memory * settings->cepstra.count;
}

/* Of the waiting frames and the latest remembered ones, and at first of the training speech. */
static void find_running_moments(const FrontEnd *front_end, Moments *moments) {
    const FrontEndSettings *settings = front_end->settings;
    for (int frame = front_end->past; frame < front_end->stretch.count; frame++)
        count_frame(front_end, moments, frame, 1);
    for (uint64_t place = front_end->remembered_count; place && moments->count < settings->memory;)
        sgmm_add_moments(&settings->cepstra, moments, remembered_at(front_end, --place), 1);
    add_usual(settings, moments, 1 - moments->count / settings->settling, 0);
}

/* Makes the frames up to `stop` past ones. A long pause must not push the speech out of those. */
static void release(FrontEnd *front_end, int stop) {
    Stretch *stretch = &front_end->stretch;
    int count = stop - front_end->past, waiting = stretch->count - stop;
    bool has_speech = first_counted(stretch, front_end->past) < stop;
    bool is_kept = has_speech || front_end->paused <= front_end->settings->long_pause;
    front_end->paused = has_speech ? 0 : front_end->paused + (uint64_t)count;
    front_end->released += (uint64_t)count;
    int end = is_kept ? stop : front_end->past;
    int past = front_end->past = clamp(end, 0, (int)front_end->settings->history);
    size_t row = (size_t)stretch->bins * sizeof(float);
    memmove(stretch->decibels, decibels_of(stretch, end - past), (size_t)past * row);
    memmove(decibels_of(stretch, past), decibels_of(stretch, stop), (size_t)waiting * row);
    stretch->count = past + waiting;
}

static void step(FrontEnd *front_end, bool is_end) {
    const FrontEndSettings *settings = front_end->settings;
    Stretch *stretch = &front_end->stretch;
    Band band = judge(front_end);
    int past = front_end->past, speech = first_counted(stretch, past), stop = stretch->count;
    if (!is_end) {
        stop = clamp(stop - (int)settings->look_ahead, past, stop);
        bool has_mean = front_end->remembered_count || settings->usual_weight;
        int onset = GREATER(speech - (int)settings->look_ahead, past);
        if (!has_mean && stretch->count - onset < (int)settings->settling)
            stop = LESSER(stop, onset);
    }
    bool is_heard = stretch->has_speech && (front_end->remembered_count || speech < stop);
    Moments moments = {0};
    if (is_heard && !front_end->band.high) front_end->band = band;
    if (is_heard) find_running_moments(front_end, &moments);
    for (int frame = past; frame < stop; frame++) {
        give_out(front_end, frame, is_heard ? &moments : NULL);
        if (stretch->counted[frame])
            cepstra_at(front_end, frame, remembered_at(front_end, front_end->remembered_count++));
    }
    release(front_end, stop);
}

bool sgmm_feed_front_end(FrontEnd *front_end, float sample) {
    Spectrum *spectrum = &front_end->spectrum;
    Stretch *stretch = &front_end->stretch;
    bool ends_frame = spectrum->count + 1 == spectrum->bank->length;
    bool is_full = front_end->is_live ? stretch->capacity && stretch->count == stretch->capacity
                                      : !front_end->room;
    if (ends_frame && is_full) return false;
    front_end->room -= ends_frame && !front_end->is_live;
    spectrum->samples[spectrum->count++] = sample;
    if (front_end->settings->is_learned) {
        float decibels[MOST_BINS];
        if (ends_frame) sgmm_take_frame(spectrum, decibels);
        if (ends_frame) sgmm_hear(&front_end->network, decibels);
        return true;
    }
    if (ends_frame) sgmm_take_frame(spectrum, decibels_of(stretch, stretch->count++));
    if (front_end->is_live && ++front_end->step_samples == front_end->settings->step) {
        front_end->step_samples = 0;
        step(front_end, false);
    }
    return true;
}

void sgmm_finish_front_end(FrontEnd *front_end) {
    if (front_end->settings->is_learned) {
        sgmm_finish_hearing(&front_end->network);
    } else if (front_end->is_live) {
        step(front_end, true);
    } else {
        front_end->band = judge(front_end);
        if (front_end->stretch.has_speech) give_out_recording(front_end);
    }
    sgmm_finish_splicing(&front_end->splicer);
}

uint64_t sgmm_clock_of(const FrontEnd *front_end, uint64_t frame) {
    const Stretch *stretch = &front_end->stretch;
    for (int place = 0; !front_end->is_live && place < stretch->count; place++)
        if ((uint64_t)place <= frame && sgmm_blankness(stretch, place) > 0) frame++;
    return frame;
}
