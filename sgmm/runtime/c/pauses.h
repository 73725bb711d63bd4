/* Finding the padding, digital silence and long pauses in a stretch of frames, and filling them.
 *
 * A model has heard pauses only as its corpus has them: short, and as loud as a room. This follows
 * sgmm/features/cepstral/pauses.py, which says what the constants are for. */
#ifndef SGMM_PAUSES_H
#define SGMM_PAUSES_H

#include <stdbool.h>

#include "arena.h"
#include "numbers.h"

typedef struct {
    int count, capacity, bins;
    float *decibels; /* [count][bins], which the caller puts here */
    int heard; /* of the bins. In narrow audio, `upper` [count] stands for each of the others. */
    float *upper;

    bool has_speech; /* Without it, no frame is counted, and nothing else below is known. */
    bool *counted; /* toward the mean */
    bool *missing; /* padding, digital silence, or steady noise in a long pause */
    float *background; /* [bins] */

    bool *speech, *empty, *steady, *spare;
    float *levels, *smooth, *scratch;
} Stretch;

static inline float *decibels_of(const Stretch *stretch, int frame) {
    return stretch->decibels + (size_t)frame * (size_t)stretch->bins;
}

static inline float decibels_at(const Stretch *stretch, int frame, int bin) {
    return bin < stretch->heard ? decibels_of(stretch, frame)[bin] : stretch->upper[frame];
}

void sgmm_place_stretch(Stretch *stretch, uint32_t capacity, uint32_t bins, Arena *arena);
void sgmm_find_pauses(Stretch *stretch);
/* What stands for a missing frame [bins]: the background, or a fading sound. */
void sgmm_fill(const Stretch *stretch, int frame, float *decibels);
/* From 0 to 1, how far the usual pause takes this frame's place. */
float sgmm_blankness(const Stretch *stretch, int frame);
int sgmm_count_set(const bool *mask, int count);
/* What would be at `place` if the values were sorted. They are left in another order. */
float sgmm_select(float *values, int count, int place);

#endif
