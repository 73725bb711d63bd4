/* Audio that is narrower than the model: finding its empty mel bins, and estimating them. This
 * follows sgmm/features/cepstral/bandwidth.py, which says what the constants are for. */
#ifndef SGMM_BAND_H
#define SGMM_BAND_H

#include "cepstra.h"
#include "splicer.h"

typedef struct {
    int low, high; /* the mel bins that hold sound. For wide audio, `high` is 0. */
} Band;

/* Of all that a spectrum has heard, which was sampled at `rate` before it had the model's. */
Band sgmm_find_band(const Spectrum *spectrum, uint32_t rate);
/* Estimates each frame's bins above the band. */
void sgmm_extend_band(const Filterbank *bank, Band band, Stretch *stretch);
/* The covariance [dim][dim] of what that estimate's errors add to a frame. Uses `scratch` [dim]. */
void sgmm_band_errors(Band band, int bins, const Cepstra *cepstra, const Projection *map,
                      float *covariance, float *scratch);

#endif
