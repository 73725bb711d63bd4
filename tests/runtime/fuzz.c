/* fuzz model|wav SEED ROUNDS MODEL WAV: damages one of the two files in many ways, and uses what
 * still opens. Prints how many did. It is for the sanitizers to find the faults. */
#define _POSIX_C_SOURCE 200809L

#include <stdlib.h>
#include <string.h>

#include "sgmm.h"
#include "wav.h"

enum { MOST_BYTES = 1 << 24, HEADER_WORDS = 8, WAV_HEADER = 80, SAMPLES = 12000 };

typedef struct {
    uint8_t *bytes;
    size_t size;
} File;

static uint64_t seed;

static uint32_t below(uint64_t limit) {
    seed = seed * 6364136223846793005u + 1442695040888963407u;
    return (uint32_t)((seed >> 32) * limit >> 32);
}

static File read_file(const char *path) {
    FILE *source = fopen(path, "rb");
    File file = {malloc(MOST_BYTES), 0};
    file.size = fread(file.bytes, 1, MOST_BYTES, source);
    fclose(source);
    return file;
}

static File copy_of(File file, size_t size) {
    return (File){memcpy(malloc(size), file.bytes, size), size};
}

static uint32_t changed(uint32_t word) {
    /* As floats, the last are the largest, the two infinities, and not a number. */
    static const uint32_t edges[] = {0,          1,          0xFFFF,     0x7FFFFFFF, 0x80000000,
                                     0x7F7FFFFF, 0x7F800000, 0xFF800000, 0xFFFFFFFF};
    switch (below(4)) {
    case 0: return edges[below(sizeof edges / sizeof *edges)];
    case 1: return word + below(9) - 4;
    case 2: return word ^ 1u << below(32);
    default: return below(1ull << below(33));
    }
}

/* Changes a few words, mostly sizes, and makes the sums match again. */
static void damage_model(File file) {
    uint32_t *words = (uint32_t *)file.bytes;
    size_t count = file.size / sizeof *words;
    for (uint32_t left = 1 + below(4); left > 0; left--) {
        size_t place, tries = below(3) ? 10000 : 1;
        do {
            place = HEADER_WORDS + below(count - HEADER_WORDS);
        } while (--tries && !(words[place] && words[place] < 10000));
        words[place] = changed(words[place]);
    }
    uint64_t header[] = {file.size, 0, 0};
    for (size_t place = HEADER_WORDS; place < count; place++) {
        header[1] += words[place];
        header[2] += header[1];
    }
    memcpy(words + 2, header, sizeof header);
}

static bool read_wav(File file, uint32_t bare_rate, float *samples) {
    static Resampler resampler;
    FILE *source = fmemopen(file.bytes, file.size, "rb");
    Wav wav;
    bool opens = wav_open(&wav, source, bare_rate);
    if (opens && 1000 <= wav.rate && wav.rate <= MOST_RATIO * 16000) {
        resampler_start(&resampler, &wav, 16000);
        resampler_read(&resampler, samples, SAMPLES);
    }
    fclose(source);
    return opens;
}

static void read_words(void *letters, const SgmmWord *words, size_t count) {
    for (size_t place = 0; place < count; place++) *(size_t *)letters += strlen(words[place].text);
}

static bool use_model(File file, const float *samples) {
    SgmmModel *model = malloc(sgmm_model_size());
    bool opens = !sgmm_model_open(model, file.bytes, file.size);
    size_t length = below(2) ? SGMM_LIVE : SAMPLES, letters = 0, count;
    size_t size = opens ? sgmm_stream_size(model, length) : 0;
    if (size && size < MOST_BYTES) {
        SgmmStream *stream = malloc(size);
        sgmm_stream_start(stream, model, length, read_words, &letters);
        sgmm_set_source_rate(stream, below(4) ? 16000 : 8000);
        sgmm_feed_floats(stream, samples, SAMPLES);
        const SgmmWord *words = sgmm_words(stream, &count);
        read_words(&letters, words, count);
        sgmm_finish(stream);
        free(stream);
    }
    free(model);
    return opens;
}

int main(int count, char **arguments) {
    static float samples[SAMPLES];
    if (count != 6) return 2;
    seed = strtoull(arguments[2], NULL, 10);
    File model = read_file(arguments[4]), wav = read_file(arguments[5]);
    bool is_model = !strcmp(arguments[1], "model");
    int opened = 0;
    read_wav(wav, 0, samples);
    for (int round = atoi(arguments[3]); round > 0; round--) {
        File whole = is_model ? model : wav;
        size_t least = is_model ? 4 * HEADER_WORDS + 4 : 1;
        File file = copy_of(whole, below(8) ? whole.size : least + below(whole.size - least));
        if (is_model) {
            damage_model(file);
        } else {
            for (uint32_t left = 1 + below(4); left > 0; left--) {
                size_t place = below(file.size < WAV_HEADER || !below(4) ? file.size : WAV_HEADER);
                file.bytes[place] = (uint8_t)changed(file.bytes[place]);
            }
        }
        opened += is_model ? use_model(file, samples) : read_wav(file, 16000 * below(2), samples);
        free(file.bytes);
    }
    printf("%d\n", opened);
    free(model.bytes);
    free(wav.bytes);
    return 0;
}
