#include "wav.h"

#include <float.h>
#include <math.h>

#include "numbers.h"

enum { INTEGERS = 1, FLOATS = 3, A_LAW = 6, MU_LAW = 7, EXTENSIBLE = 0xFFFE }; /* a format's tag */
enum { MOST_RATE = 768000, FORMAT_BYTES = 26, FEW_SAMPLES = 256 };
#define ENDLESS 0x7FFF0000 /* A writer that cannot go back declares 0, or at least this. */
#define BAD_HEADER "truncated or corrupt WAV header"
#define INVERTED -0.3 /* These two are as in sgmm/corpus/formats/channels.py. */
#define MIRRORED -0.9999
#define STEP (3.14159265358979323846 / FINENESS)
#define ROLL_OFF 0.99

static bool fail(Wav *wav, const char *fault) {
    wav->fault = fault;
    return false;
}

/* Whether so many bytes are held, or can be. */
static bool has(Wav *wav, size_t count) {
    for (int byte; wav->held_count < count && (byte = getc(wav->file)) != EOF;)
        wav->held[wav->held_count++] = (uint8_t)byte;
    return wav->held_count >= count;
}

static void skip(Wav *wav, uint64_t count) {
    size_t held = (size_t)LESSER(count, wav->held_count);
    memmove(wav->held, wav->held + held, wav->held_count -= held);
    while (count-- > held && getc(wav->file) != EOF) continue;
}

static bool is_at(Wav *wav, size_t place, const char *mark) {
    return has(wav, place + strlen(mark)) && !memcmp(wav->held + place, mark, strlen(mark));
}

static uint64_t number_at(const Wav *wav, size_t place, uint32_t bytes) {
    uint64_t value = 0;
    while (bytes--) value = value << 8 | wav->held[place + bytes];
    return value;
}

static bool is_header(Wav *wav) {
    return (is_at(wav, 0, "RIFF") || is_at(wav, 0, "RF64")) && is_at(wav, 8, "WAVE");
}

/* A tag, or a chunk: four letters and a size of under 16 MB, which samples hardly ever spell. */
static bool is_metadata(Wav *wav, size_t place) {
    if (is_at(wav, place, "ID3") || is_at(wav, place, "TAG") || is_at(wav, place, "APET"))
        return true;
    bool is_chunk = has(wav, place + 8) && !wav->held[place + 7];
    for (size_t letter = place; is_chunk && letter < place + 4; letter++)
        is_chunk = ' ' <= wav->held[letter] && wav->held[letter] <= 'z';
    return is_chunk;
}

/* AAC and MPEG audio have only a few set bits for a mark, so a second frame must bear it out. */
static bool is_framed(Wav *wav) {
    static const uint8_t rates[3][16] = {/* in kilobytes a second: MPEG-2, and layers 3 and 2 */
                                         {0, 1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 14, 16, 18, 20},
                                         {0, 4, 5, 6, 7, 8, 10, 12, 14, 16, 20, 24, 28, 32, 40},
                                         {0, 4, 6, 7, 8, 10, 12, 14, 16, 20, 24, 28, 32, 40, 48}};
    static const uint32_t hertz[] = {44100, 48000, 32000, 0};
    const uint8_t *head = wav->held;
    if (!has(wav, 6) || head[0] != 0xFF || head[1] < 0xE0) return false;
    uint32_t version = head[1] >> 3 & 3u, layer = head[1] >> 1 & 3u, size = 0;
    uint32_t rate = hertz[head[2] >> 2 & 3] >> (version == 3 ? 0 : version ? 1 : 2);
    if (!layer) size = (head[3] & 3u) << 11 | (uint32_t)head[4] << 3 | (uint32_t)head[5] >> 5;
    if (rate && (layer == 1 || layer == 2)) {
        uint32_t samples = version == 3 || layer == 2 ? 1152 : 576;
        size = samples * 1000 * rates[version == 3 ? layer : 0][head[2] >> 4] / rate;
        size += head[2] >> 1 & 1u;
    }
    return size > 6 && has(wav, size + 2) && !memcmp(head, head + size, 2);
}

static bool is_other_format(Wav *wav) {
    static const char marks[] = "RIFF RIFX riff fLaC OggS FORM caff .snd NIST #!AM wvpk "
                                "\x1A\x45\xDF\xA3 \x30\x26\xB2\x75";
    for (size_t place = 0; place < sizeof marks && has(wav, 4); place += 5)
        if (!memcmp(wav->held, marks + place, 4)) return true;
    return is_at(wav, 0, "ID3") || is_at(wav, 4, "ftyp") || is_framed(wav);
}

static bool read_format(Wav *wav) {
    uint32_t rate = (uint32_t)number_at(wav, 4, 4), channels = (uint32_t)number_at(wav, 2, 2);
    uint64_t block = number_at(wav, 12, 2), bytes = (number_at(wav, 14, 2) + 7) / 8;
    uint64_t tag = number_at(wav, number_at(wav, 0, 2) == EXTENSIBLE ? 24 : 0, 2);
    if (!channels || channels > MOST_CHANNELS || !rate || rate > MOST_RATE)
        return fail(wav, BAD_HEADER);
    if (wav->rate && wav->rate != rate) return fail(wav, "it joins files of different rates");
    if (tag != INTEGERS && tag != FLOATS && tag != A_LAW && tag != MU_LAW)
        return fail(wav, "compressed WAV: convert it to 16-bit samples");
    /* Samples may lie in more bytes than they fill, if the bytes of a second say so too. */
    if (block % channels == 0 && block * rate == number_at(wav, 8, 4))
        bytes = GREATER(bytes, block / channels);
    if (tag == FLOATS ? bytes != 4 && bytes != 8 : !bytes || bytes > (tag == INTEGERS ? 4 : 1))
        return fail(wav, BAD_HEADER);
    wav->rate = rate, wav->channels = channels;
    wav->format = (uint32_t)tag, wav->sample_bytes = (uint32_t)bytes;
    return true;
}

static bool read_header(Wav *wav) {
    uint64_t long_size = 0, size = 0; /* RF64 gives the first, in a chunk of its own. */
    for (skip(wav, 12); has(wav, 8); skip(wav, size + size % 2)) {
        bool is_data = is_at(wav, 0, "data"), is_format = is_at(wav, 0, "fmt ");
        if (is_at(wav, 0, "ds64") && has(wav, 24)) long_size = number_at(wav, 16, 8);
        size = number_at(wav, 4, 4);
        skip(wav, 8);
        if (is_format && has(wav, (size_t)LESSER(size, FORMAT_BYTES)) && !read_format(wav))
            return false;
        if (!is_data) continue;
        wav->left = size < ENDLESS ? size : long_size >> 48 ? 0 : long_size;
        return wav->rate || fail(wav, BAD_HEADER);
    }
    return fail(wav, BAD_HEADER);
}

bool wav_open(Wav *wav, FILE *file, uint32_t bare_rate) {
    memset(wav, 0, sizeof *wav);
    wav->file = file;
    if (!has(wav, 1)) return fail(wav, "there is no audio");
    if (is_header(wav)) return read_header(wav);
    wav->is_bare = true, wav->rate = bare_rate;
    wav->format = INTEGERS, wav->channels = 1, wav->sample_bytes = 2;
    return (bare_rate && !is_other_format(wav)) || fail(wav, "not a WAV file: convert it");
}

static double value_at(const Wav *wav, size_t place) {
    uint64_t bits = number_at(wav, place, wav->sample_bytes);
    if (wav->format == INTEGERS) { /* Bytes are unsigned, and wider integers have a sign. */
        uint64_t half = 1ull << (8 * wav->sample_bytes - 1);
        return (double)(wav->sample_bytes > 1 ? bits ^ half : bits) / (double)half - 1;
    }
    if (wav->format == FLOATS) {
        double value;
        memcpy(&value, &bits, sizeof value);
        return wav->sample_bytes == sizeof value ? value : as_float((uint32_t)bits);
    }
    /* G.711: a sign, three bits of exponent, and four of mantissa. */
    int code = (int)bits ^ (wav->format == A_LAW ? 0x55 : 0xFF), exponent = code >> 4 & 7;
    int size = (8 * (code & 15) + 132) << exponent;
    size = wav->format == MU_LAW ? size - 132 : exponent ? size : 2 * size - 256;
    return (bits & 0x80 ? size : -size) / 32768.0;
}

static double covariance(const Mixer *mixer, uint32_t first, uint32_t second) {
    return mixer->products[first][second] - mixer->sums[first] * mixer->sums[second] / mixer->count;
}

/* The mean, after turning over any channel that opposes the loudest. The first keeps its sign. */
static double mix(Mixer *mixer, const double *values, uint32_t channels) {
    uint32_t loudest = 0;
    mixer->count++;
    for (uint32_t own = 0; own < channels; own++) {
        mixer->sums[own] += values[own];
        for (uint32_t other = 0; other < channels; other++)
            mixer->products[own][other] += values[own] * values[other];
        if (covariance(mixer, own, own) > covariance(mixer, loudest, loudest)) loudest = own;
    }
    double sum = 0, first_sign = 1, limit = mixer->count < FEW_SAMPLES ? MIRRORED : INVERTED;
    for (uint32_t own = 0; own < channels; own++) {
        double powers = covariance(mixer, own, own) + covariance(mixer, loudest, loudest);
        double sign = 2 * covariance(mixer, own, loudest) < limit * powers ? -1 : 1;
        if (!own) first_sign = sign;
        sum += sign * values[own];
    }
    return first_sign * sum / channels;
}

/* Where the promised audio ends, there may be more of it, metadata, or another file. */
static bool find_audio(Wav *wav, bool was_promised) {
    bool is_odd = wav->channels * wav->sample_bytes % 2; /* Then a byte may even out the length. */
    bool is_over = was_promised && (is_metadata(wav, 0) || (is_odd && is_metadata(wav, 1)));
    is_over |= was_promised && is_odd && !has(wav, 2);
    is_over |= is_at(wav, 0, "LIST") && (is_at(wav, 8, "INFO") || is_at(wav, 8, "adtl"));
    while (is_over && has(wav, 1) && !is_header(wav)) skip(wav, 1);
    return !is_header(wav) || read_header(wav);
}

bool wav_read(Wav *wav, float *sample) {
    if (wav->fault || (!wav->left && !wav->is_bare && !find_audio(wav, false))) return false;
    uint32_t block = wav->channels * wav->sample_bytes;
    if (!has(wav, block)) return false;
    double values[MOST_CHANNELS];
    for (uint32_t channel = 0; channel < wav->channels; channel++) {
        values[channel] = value_at(wav, channel * wav->sample_bytes);
        if (!(fabs(values[channel]) <= FLT_MAX / 4)) return fail(wav, "a sample is not finite");
    }
    *sample = (float)(wav->channels > 1 ? mix(&wav->mixer, values, wav->channels) : values[0]);
    skip(wav, block);
    if (wav->left && !(wav->left -= LESSER(block, wav->left))) find_audio(wav, true);
    return true;
}

/* Each sine or cosine follows from the two before it: f(a + d) = 2 cos(d) f(a) - f(a - d). */
void resampler_start(Resampler *resampler, Wav *wav, uint32_t rate) {
    *resampler = (Resampler){.wav = wav, .rate = rate, .filter = {1}};
    double sines[2] = {0, -sin(STEP)}, cosines[2] = {1, cos(STEP / ZERO_CROSSINGS)};
    for (int point = 1; point < ZERO_CROSSINGS * FINENESS; point++) {
        int own = point % 2, last = 1 - own;
        sines[own] = 2 * cos(STEP) * sines[last] - sines[own];
        cosines[own] = 2 * cos(STEP / ZERO_CROSSINGS) * cosines[last] - cosines[own];
        resampler->filter[point] = (float)(sines[own] / (STEP * point) * (1 + cosines[own]) / 2);
    }
}

static bool resample(Resampler *resampler, float *sample) {
    double ratio = (double)resampler->wav->rate / resampler->rate;
    double scale = ROLL_OFF / GREATER(ratio, 1);
    double centre = (double)resampler->given++ * ratio, reach = ZERO_CROSSINGS / scale, sum = 0;
    while ((double)resampler->taken <= centre + reach &&
           wav_read(resampler->wav, &resampler->recent[resampler->taken % RECENT_SAMPLES]))
        resampler->taken++;
    for (uint64_t at = (uint64_t)GREATER(centre - reach + 1, 0); at < resampler->taken; at++) {
        double place = fabs((double)at - centre) * scale * FINENESS;
        const float *pair = resampler->filter + (int)place;
        double weight = pair[0] + (place - (int)place) * (pair[1] - pair[0]);
        sum += weight * resampler->recent[at % RECENT_SAMPLES];
    }
    *sample = (float)(sum * scale);
    return centre < (double)resampler->taken;
}

size_t resampler_read(Resampler *resampler, float *samples, size_t most) {
    bool is_same = resampler->wav->rate == resampler->rate;
    for (float *sample = samples; sample < samples + most; sample++)
        if (!(is_same ? wav_read(resampler->wav, sample) : resample(resampler, sample)))
            return (size_t)(sample - samples);
    return most;
}
