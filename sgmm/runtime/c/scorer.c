/* The compact model's state s has the means m + U v (Bouallegue et al., eq. 1), and
 *     log w N(x; m + U v) = constant - (x - m)' P (x - m) / 2 + v . U' P (x - m),
 * where P is the precision. All states share the terms in x, so no mean is ever expanded. */
#include "scorer.h"

#include <float.h>
#include <math.h>

/* Left alone, GCC unrolls these loops whole and then vectorises the ones around them, badly. */
#if __GNUC__ >= 8
#define EACH_LANE _Pragma("GCC unroll 4") for (int lane = 0; lane < BLOCK; lane++)
#else
#define EACH_LANE for (int lane = 0; lane < BLOCK; lane++)
#endif

void sgmm_read_acoustics(Reader *reader, Acoustics *model, uint32_t dim) {
    uint32_t states = sgmm_read_count(reader), members = sgmm_read_count(reader);
    uint32_t shared = sgmm_read_number(reader, 0, UINT16_MAX);
    uint32_t rank = sgmm_read_number(reader, 0, 4096);
    *model = (Acoustics){.dim = dim, .states = states, .shared = shared, .rank = rank};
    model->members = members;
    Table table = sgmm_read_table(reader, states + 1);
    model->first_members = sgmm_read_column(reader, &table, members + 1);
    for (uint32_t state = 0; state < states && !reader->is_damaged; state++) {
        uint32_t first = cell(&model->first_members, state);
        uint32_t stop = cell(&model->first_members, state + 1);
        sgmm_require(reader, first <= stop);
        if (stop - first > model->most_members) model->most_members = stop - first;
    }
    model->constants = sgmm_read_floats(reader, members);
    if (shared) {
        table = sgmm_read_table(reader, members);
        model->gaussians = sgmm_read_column(reader, &table, shared);
        model->shared_means = sgmm_read_tensor(reader, shared, 1, dim);
        model->log_variances = sgmm_read_tensor(reader, shared, 1, dim);
        model->subspace = sgmm_read_tensor(reader, shared, dim, rank);
        model->factors = sgmm_read_tensor(reader, states, 1, rank);
    } else {
        model->means = sgmm_read_tensor(reader, members, 1, dim);
        model->inverse_deviations = sgmm_read_tensor(reader, members, 1, dim);
    }
    model->feature_cells = sgmm_read_number(reader, 0, UINT32_MAX);
    model->feature_shifts = sgmm_read_floats(reader, model->feature_cells ? dim : 0);
    model->feature_steps = sgmm_read_floats(reader, model->feature_cells ? dim : 0);
}

void sgmm_place_scorer(Scorer *scorer, const Acoustics *model, Arena *arena) {
    *scorer = (Scorer){.model = model};
    scorer->frames = take(arena, model->dim, sizeof(Lanes));
    scorer->weighted = take(arena, model->dim, sizeof(Lanes));
    scorer->terms = take(arena, model->shared * (model->rank + 1), sizeof(Lanes));
    scorer->members = take(arena, model->most_members, sizeof(Lanes));
    scorer->scores = take(arena, model->states, sizeof(Lanes));
    scorer->is_scored = take(arena, model->states, sizeof(bool));
    scorer->unpacked = take(arena, model->dim * (model->rank + 2) + model->rank, sizeof(float));
    float **vectors[] = {&scorer->added, &scorer->means, &scorer->precisions, &scorer->variances};
    for (int place = 0; place < 4; place++) {
        scorer->matrices[place] = take(arena, model->dim * model->dim, sizeof(float));
        *vectors[place] = take(arena, model->dim, sizeof(float));
    }
    scorer->unwhitened = take(arena, model->dim, sizeof(Lanes));
    scorer->corrections =
        take(arena, model->rank && model->shared ? model->members : 0, sizeof(float));
}

void sgmm_add_to_block(Scorer *scorer, const float *frame) {
    const Acoustics *model = scorer->model;
    float cells = (float)model->feature_cells;
    if (!scorer->count) memset(scorer->frames, 0, model->dim * sizeof(Lanes));
    if (scorer->is_widened) sgmm_multiply(frame, 1, scorer->matrices[0], model->dim, scorer->means);
    for (uint32_t axis = 0; axis < model->dim; axis++) {
        float value = scorer->is_widened ? scorer->means[axis] : frame[axis];
        if (model->feature_cells && !scorer->is_widened) {
            float shift = model->feature_shifts[axis], step = model->feature_steps[axis];
            float place = floorf((value - shift) / step);
            value = shift + (LESSER(GREATER(place, -cells), cells - 1) + 0.5f) * step;
        }
        scorer->frames[axis][scorer->count] = value;
    }
    scorer->count++;
}

/* Adds to `total` the sum of `count` rows, by weights that lie `step` apart. */
static inline void add_weighted(float *restrict total, Lanes *rows, const float *weights,
                                size_t step, size_t count) {
    for (size_t row = 0; row < count; row++) {
        EACH_LANE total[lane] += weights[row * step] * rows[row][lane];
    }
}

/* A shared Gaussian's terms: U' P (x - m), and last the quadratic one. */
static void project(Scorer *scorer, uint32_t gaussian) {
    const Acoustics *model = scorer->model;
    uint32_t dim = model->dim, rank = model->rank;
    const float *means = sgmm_slice(&model->shared_means, gaussian, scorer->unpacked);
    const float *logs = sgmm_slice(&model->log_variances, gaussian, scorer->unpacked + dim);
    const float *subspace = sgmm_slice(&model->subspace, gaussian, scorer->unpacked + 2 * dim);
    Lanes *restrict weighted = scorer->weighted, *terms = scorer->terms + gaussian * (rank + 1);
    bool is_widened = scorer->is_widened;
    float gain = is_widened ? sgmm_widen_gaussian(scorer, gaussian, means) : 0;
    Lanes quadratic;
    EACH_LANE quadratic[lane] = gain;
    for (uint32_t axis = 0; axis < dim; axis++) {
        float mean = is_widened ? scorer->means[axis] : means[axis];
        float precision = is_widened ? scorer->precisions[axis] : exponential(-logs[axis]);
        EACH_LANE {
            float distance = scorer->frames[axis][lane] - mean;
            weighted[axis][lane] = precision * distance;
            quadratic[lane] -= 0.5f * precision * distance * distance;
        }
    }
    memcpy(terms[rank], quadratic, sizeof quadratic);
    for (uint32_t axis = 0; is_widened && axis < dim; axis++) {
        Lanes total = {0};
        add_weighted(total, weighted, scorer->matrices[0] + axis * dim, 1, dim);
        memcpy(scorer->unwhitened[axis], total, sizeof total);
    }
    for (uint32_t factor = 0; factor < rank; factor++) {
        Lanes total = {0};
        add_weighted(total, is_widened ? scorer->unwhitened : weighted, subspace + factor, rank,
                     dim);
        memcpy(terms[factor], total, sizeof total);
    }
}

WIDE void sgmm_prepare_block(Scorer *scorer) {
    memset(scorer->is_scored, 0, scorer->model->states * sizeof(bool));
    for (uint32_t gaussian = 0; gaussian < scorer->model->shared; gaussian++)
        project(scorer, gaussian);
}

static void score_compact(Scorer *scorer, uint32_t state, uint32_t first, uint32_t count) {
    const Acoustics *model = scorer->model;
    float *scratch = scorer->unpacked + model->dim * (model->rank + 2);
    const float *factors = sgmm_slice(&model->factors, state, scratch);
    for (uint32_t own = 0; own < count; own++) {
        uint32_t member = first + own, gaussian = cell(&model->gaussians, member);
        float constant = model->constants[member];
        if (scorer->is_widened && model->rank) {
            float *known = scorer->corrections + member;
            constant += *known =
                isnan(*known) ? sgmm_correction(scorer, factors, gaussian) : *known;
        }
        Lanes *terms = scorer->terms + gaussian * (model->rank + 1), total;
        EACH_LANE total[lane] = constant + terms[model->rank][lane];
        add_weighted(total, terms, factors, 1, model->rank);
        memcpy(scorer->members[own], total, sizeof total);
    }
}

static void score_gmm(Scorer *scorer, uint32_t first, uint32_t count) {
    const Acoustics *model = scorer->model;
    for (uint32_t own = 0; own < count; own++) {
        const float *means = sgmm_slice(&model->means, first + own, scorer->unpacked);
        const float *scales =
            sgmm_slice(&model->inverse_deviations, first + own, scorer->unpacked + model->dim);
        float constant = model->constants[first + own];
        if (scorer->is_widened) {
            constant += sgmm_widen_gaussian(scorer, first + own, means);
            for (uint32_t axis = 0; axis < model->dim; axis++)
                scorer->precisions[axis] = (float)sqrt(scorer->precisions[axis]);
            means = scorer->means, scales = scorer->precisions;
        }
        Lanes squares = {0};
        for (uint32_t axis = 0; axis < model->dim; axis++) {
            EACH_LANE {
                float distance = (scorer->frames[axis][lane] - means[axis]) * scales[axis];
                squares[lane] += distance * distance;
            }
        }
        EACH_LANE scorer->members[own][lane] = constant - squares[lane] / 2;
    }
}

WIDE void sgmm_score_state(Scorer *scorer, uint32_t state) {
    uint32_t first = cell(&scorer->model->first_members, state);
    uint32_t count = cell(&scorer->model->first_members, state + 1) - first;
    if (scorer->model->shared)
        score_compact(scorer, state, first, count);
    else
        score_gmm(scorer, first, count);
    Lanes peak, sum = {0}, *members = scorer->members;
    EACH_LANE peak[lane] = -FLT_MAX;
    for (uint32_t own = 0; own < count; own++) {
        EACH_LANE peak[lane] = GREATER(members[own][lane], peak[lane]);
    }
    for (uint32_t own = 0; own < count; own++) {
        EACH_LANE sum[lane] += exponential(members[own][lane] - peak[lane]);
    }
    EACH_LANE scorer->scores[state][lane] = peak[lane] + (float)logarithm(sum[lane]);
    scorer->is_scored[state] = true;
}
