/* From samples to each frame's mel energies, by Kaldi's conventions. */
#ifndef SGMM_SPECTRUM_H
#define SGMM_SPECTRUM_H

#include "arena.h"
#include "reader.h"

enum { MOST_BINS = 256 };
#define ENERGY_FLOOR 0.01
#define LOG_TEN 2.302585092994046

typedef struct {
    uint32_t rate, length, shift; /* in samples: of a second, of a frame, and between frames */
    uint32_t points; /* of the Fourier transform */
    uint32_t bins, span; /* the mel filters, and the points that each covers */
    const float *window, *cosines, *sines, *filters;
    Column first_points; /* of each filter */
    bool expects_wide;
} Filterbank;

typedef struct {
    const Filterbank *bank;
    float *samples; /* of the next frame, at the scale of 16-bit ones */
    uint32_t count;
    float *parts; /* [points]: the real ones, and then the imaginary */
    double *totals; /* each bin's energy in all the audio */
} Spectrum;

void sgmm_read_filterbank(Reader *reader, Filterbank *bank);
void sgmm_place_spectrum(Spectrum *spectrum, const Filterbank *bank, Arena *arena);
/* Once a frame has all its samples: gives its energies [bins] in decibels, and moves on. */
void sgmm_take_frame(Spectrum *spectrum, float *decibels);

static inline float in_decibels(float energy) {
    return logarithm(GREATER(energy, (float)ENERGY_FLOOR)) * (float)(10 / LOG_TEN);
}

#endif
