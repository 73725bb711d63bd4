#include "cepstra.h"

#include <math.h>

#define VARIANCE_FLOOR 1e-6

void sgmm_read_cepstra(Reader *reader, Cepstra *cepstra, uint32_t bins) {
    cepstra->count = sgmm_read_number(reader, 1, bins);
    cepstra->scope = (Scope)sgmm_read_number(reader, NO_MEAN, RUNNING_MEAN);
    cepstra->divides = sgmm_read_flag(reader);
    cepstra->period = sgmm_read_number(reader, 1, UINT16_MAX);
    cepstra->cosines = sgmm_read_floats(reader, bins * cepstra->count);
    cepstra->hiss = sgmm_read_floats(reader, cepstra->period * bins);
    cepstra->usual_pause = sgmm_read_floats(reader, cepstra->period * cepstra->count);
}

void sgmm_cepstra_of(const Cepstra *cepstra, const Stretch *stretch, int frame, uint64_t clock,
                     float *restrict values) {
    size_t bins = (size_t)stretch->bins;
    const float *hiss = cepstra->hiss + clock % cepstra->period * bins;
    float filling[MOST_BINS];
    if (stretch->missing[frame]) sgmm_fill(stretch, frame, filling);
    memset(values, 0, cepstra->count * sizeof(float));
    for (size_t bin = 0; bin < bins; bin++) {
        float decibels = stretch->missing[frame] ? filling[bin] + hiss[bin]
                                                 : decibels_at(stretch, frame, (int)bin);
        add_scaled(values, cepstra->cosines + bin * cepstra->count, decibels, cepstra->count);
    }
}

void sgmm_add_moments(const Cepstra *cepstra, Moments *moments, const float *values,
                      double weight) {
    moments->count += weight;
    for (uint32_t axis = 0; axis < cepstra->count; axis++) {
        moments->sums[axis] += weight * values[axis];
        moments->squares[axis] += weight * values[axis] * values[axis];
    }
}

void sgmm_normalize(const Cepstra *cepstra, const Moments *moments, float *values) {
    double count = GREATER(moments->count, 1);
    for (uint32_t axis = 0; axis < cepstra->count && cepstra->scope != NO_MEAN; axis++) {
        double mean = moments->sums[axis] / count;
        double variance = GREATER(moments->squares[axis] / count - mean * mean, VARIANCE_FLOOR);
        values[axis] -= (float)mean;
        if (cepstra->divides) values[axis] /= (float)sqrt(variance);
    }
}
