/* The learned front end of sgmm/features/network.py, a frame at a time, with 8-bit weights. */
#ifndef SGMM_NETWORK_H
#define SGMM_NETWORK_H

#include "splicer.h"

enum { STRIDE = 3, WINDOW = 7, BEFORE = 2, TAPS = 7, LAYERS_AHEAD = 5, PEAK_STEPS = 33 };
enum { PAST = TAPS - 1 };

/* One for each layer, or just one. A row is its codes times its scale. */
typedef struct {
    uint32_t rows, columns;
    const int8_t *codes;
    const float *scales, *biases;
} Matrices;

typedef struct {
    uint32_t bands, width, layers, dim;
    Matrices entry, ups, downs, exit;
    const int16_t *taps; /* [layers][TAPS][width] */
    float tap_unit;
} Weights;

typedef struct {
    const Weights *weights;
    Splicer *splicer; /* takes its frames */
    float *window; /* [WINDOW][bands], in decibels */
    float *peaks; /* a ring of each step's loudest energy */
    int16_t *inputs; /* [layers][PAST][width]: each layer's last ones, the oldest first */
    float *units; /* [layers][PAST]: what 1 stands for in each of those */
    float *step, *values; /* [width]; as many as any matrix has rows or columns */
    int16_t *rounded; /* likewise */
    uint32_t filled, next_peak; /* frames of the window; the ring's place */
    uint32_t started; /* of the layers that look ahead, those that have had an input */
    uint32_t owed; /* frames that were heard and are not yet given */
} Network;

void sgmm_read_weights(Reader *reader, Weights *weights, uint32_t bands);
void sgmm_place_network(Network *network, const Weights *weights, Splicer *splicer, Arena *arena);
/* Takes a frame's energies [bands] in decibels. */
void sgmm_hear(Network *network, const float *decibels);
/* Gives the frames that were waiting for later ones. */
void sgmm_finish_hearing(Network *network);

#endif
