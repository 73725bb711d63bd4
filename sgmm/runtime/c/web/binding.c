/* What sgmm.mjs needs beyond the library itself: listeners that call it, and reading WAV. */
#define _POSIX_C_SOURCE 200809L

#include <stdlib.h>

#include "sgmm.h"
#include "wav.h"

#define IMPORTED(name) __attribute__((import_module("sgmm"), import_name(name)))
#define EXPORTED(name) __attribute__((export_name(name)))

IMPORTED("onWords") SgmmListener on_words;
IMPORTED("onCommand") SgmmCommandListener on_command;

typedef struct {
    float *samples; /* for the caller to free */
    uint32_t count, source_rate;
    const char *fault;
} Decoded;

EXPORTED("start") SgmmStatus start(SgmmStream *stream, const SgmmModel *model, size_t length) {
    SgmmStatus status = sgmm_stream_start(stream, model, length, on_words, stream);
    if (!status) sgmm_set_command_listener(stream, on_command);
    return status;
}

/* As in transcribe.c, a first reading finds the length, and judges the channels by all of it. */
static const char *read_all(FILE *file, size_t size, uint32_t rate, Decoded *decoded) {
    static Wav wav;
    static Resampler resampler;
    if (!wav_open(&wav, file, 0)) return wav.fault;
    if (wav.rate > MOST_RATIO * rate || rate > MOST_RATIO * wav.rate)
        return "its sample rate is too far from the model's";
    if (wav.left > size - (size_t)ftell(file) + wav.held_count)
        return "truncated audio: its header claims more than follows";
    uint64_t length = 0;
    for (float sample; wav_read(&wav, &sample);) length++;
    Mixer mixer = wav.mixer;
    rewind(file);
    if (wav.fault || !wav_open(&wav, file, 0)) return wav.fault;
    wav.mixer = mixer;
    uint64_t most = length * rate / wav.rate + 2;
    if (most > SIZE_MAX / sizeof(float) ||
        !(decoded->samples = malloc((size_t)most * sizeof(float))))
        return "out of memory";
    resampler_start(&resampler, &wav, rate);
    decoded->count = resampler_read(&resampler, decoded->samples, (size_t)most);
    decoded->source_rate = wav.rate;
    return wav.fault;
}

/* The result lasts until the next call. */
EXPORTED("decodeWav") const Decoded *decode_wav(void *bytes, size_t size, uint32_t rate) {
    static Decoded decoded;
    FILE *file = size ? fmemopen(bytes, size, "rb") : NULL;
    decoded = (Decoded){0};
    decoded.fault = file ? read_all(file, size, rate, &decoded) : "the file is empty";
    if (file) fclose(file);
    return &decoded;
}
