/* The log-likelihoods of a GMM's or a compact model's states, for a block of frames at a time.
 *
 * Each frame has a vector lane, so a parameter is unpacked once for the block. A state is scored
 * only when the search first asks for it. Commands take shorter blocks, which need less memory. */
#ifndef SGMM_SCORER_H
#define SGMM_SCORER_H

#include "arena.h"
#include "tensor.h"

enum { BLOCK = 16, SHORT_BLOCK = 8 }; /* frames */
enum { WAY_BITS = 3, WAYS = 1 << WAY_BITS }; /* the slots that a state may take, for commands */

/* For commands, every score is taken against the frame's best, and some states are other sound. */
typedef struct {
    uint32_t first_state, states; /* of those. There are none without commands. */
    uint32_t remembered; /* states whose scores are kept, a power of two */
    float score; /* of other sound */
    float usual_spread, doubt_weight; /* Doubt grows with the states that are near the best. */
} Background;

typedef struct {
    uint32_t dim, states, members, shared, rank; /* A GMM has no shared Gaussians. */
    uint32_t most_members; /* the Gaussians of the largest state */
    Column first_members; /* [states + 1] */
    Column gaussians; /* the shared one of each member */
    const float *constants; /* each member's terms that do not depend on the frame */
    Tensor means, inverse_deviations; /* of a GMM's members */
    Tensor shared_means, log_variances, subspace, factors;
    uint32_t feature_cells; /* Above 0, features are rounded to so many on each side of a shift. */
    const float *feature_shifts, *feature_steps;
} Acoustics;

typedef struct {
    const Acoustics *model;
    const Background *background;
    uint32_t count, lanes; /* the block's frames, and the most. Each array's last axis is lanes. */
    float *frames, *weighted; /* [dim] */
    float *terms; /* [shared][rank + 1] */
    float *members, *scores; /* [most_members], [slots] */
    uint32_t *owners, slots, mask; /* A state's scores lie in or near its masked number's slot. */
    uint32_t misses;
    float best[SHORT_BLOCK], doubts[SHORT_BLOCK];
    float *unpacked, *factors; /* for parameters that are packed */

    bool is_widened; /* for narrow audio. Until then, nothing below is touched. */
    float *matrices[4]; /* [dim][dim]. The first two end as W' and its squares. */
    float *added, *means, *precisions, *variances; /* [dim]. The last three are scratch. */
    float *unwhitened; /* [dim] */
    float *corrections; /* to a compact model's constants, or NAN until they are needed */
} Scorer;

void sgmm_read_acoustics(Reader *reader, Acoustics *model, uint32_t dim);
void sgmm_place_scorer(Scorer *scorer, const Acoustics *model, const Background *background,
                       bool may_widen, Arena *arena);
/* Adds a frame [dim] to the block, which must have room. */
void sgmm_add_to_block(Scorer *scorer, const float *frame);
/* Once the block has its frames, and before any state is asked for. */
void sgmm_prepare_block(Scorer *scorer);
/* The slot that then has its scores. */
uint32_t sgmm_score_state(Scorer *scorer, uint32_t state);

/* Between blocks: marginalises noise on the frames, whose covariance is in the first matrix. */
void sgmm_widen_scorer(Scorer *scorer);
/* Fills the scratch for means and precisions. Returns what the logarithmic normaliser gains. */
float sgmm_widen_gaussian(Scorer *scorer, uint32_t gaussian, const float *means);
/* A compact member's constant holds -(U v)' P (U v) / 2. This is what widening adds to it. */
float sgmm_correction(Scorer *scorer, const float *factors, uint32_t gaussian);
/* `rows` [count][dim] times a matrix [dim][dim]. */
void sgmm_multiply(const float *rows, size_t count, const float *matrix, size_t dim,
                   float *product);

static inline float score_of(Scorer *scorer, uint32_t state, uint32_t lane) {
    uint32_t slot = state & scorer->mask;
    if (scorer->owners[slot] != state) slot = sgmm_score_state(scorer, state);
    return scorer->scores[slot * scorer->lanes + lane];
}

#endif
