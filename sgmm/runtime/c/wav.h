/* Reading WAV, or bare samples, from a file or from a pipe that cannot be rewound, and resampling
 * it by the windowed sinc that Python uses. */
#ifndef SGMM_WAV_H
#define SGMM_WAV_H

#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>

enum { MOST_CHANNELS = 64, HELD_BYTES = 8200 }; /* which hold any frame of compressed audio */
enum { ZERO_CROSSINGS = 32, FINENESS = 128 }; /* of the filter on each side, and points for each */
enum { MOST_RATIO = 24, RECENT_SAMPLES = 2048 };

/* All that has been heard of the channels, which shows any that is wired in reverse. */
typedef struct {
    double count, sums[MOST_CHANNELS], products[MOST_CHANNELS][MOST_CHANNELS];
} Mixer;

typedef struct {
    FILE *file;
    const char *fault; /* NULL, or why it cannot be read further */
    uint32_t rate, channels, sample_bytes, format;
    bool is_bare;
    uint64_t left; /* bytes that the header still promises. More audio may follow them. */
    uint8_t held[HELD_BYTES]; /* what was read in looking ahead */
    size_t held_count;
    Mixer mixer;
} Wav;

typedef struct {
    Wav *wav;
    uint32_t rate; /* at least the file's over MOST_RATIO */
    uint64_t taken, given;
    float recent[RECENT_SAMPLES], filter[ZERO_CROSSINGS * FINENESS + 2];
} Resampler;

/* False with a fault. With a `bare_rate`, audio with no header is 16-bit mono. */
bool wav_open(Wav *wav, FILE *file, uint32_t bare_rate);
/* The mean of the channels, from -1 to 1. False at the end, or with a fault. */
bool wav_read(Wav *wav, float *sample);

void resampler_start(Resampler *resampler, Wav *wav, uint32_t rate);
/* Gives fewer than `most` only at the end. */
size_t resampler_read(Resampler *resampler, float *samples, size_t most);

#endif
