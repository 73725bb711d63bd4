/* The compact model's state s has the means m + U v (Bouallegue et al., eq. 1), and
 *     log w N(x; m + U v) = constant - (x - m)' P (x - m) / 2 + v . U' P (x - m),
 * where P is the precision. All states share the terms in x, so no mean is ever expanded. */
#include "scorer.h"

#include <float.h>
#include <math.h>

/* With no vectors, a loop's own counting is much of its work. With them, GCC left alone unrolls
 * these loops whole and then vectorises the ones around them, badly. */
#if __GNUC__ >= 8 && defined __ARM_ARCH_7EM__
#define EACH_LANE _Pragma("GCC unroll 8") for (size_t lane = 0; lane < lanes; lane++)
#define UNROLLED _Pragma("GCC unroll 4")
#elif __GNUC__ >= 8
#define EACH_LANE _Pragma("GCC unroll 4") for (size_t lane = 0; lane < lanes; lane++)
#define UNROLLED
#else
#define EACH_LANE for (size_t lane = 0; lane < lanes; lane++)
#define UNROLLED
#endif

#define NONE UINT32_MAX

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

static void empty_slots(Scorer *scorer) {
    for (uint32_t slot = 0; slot < scorer->slots; slot++) scorer->owners[slot] = NONE;
}

void sgmm_place_scorer(Scorer *scorer, const Acoustics *model, const Background *background,
                       bool may_widen, Arena *arena) {
    *scorer = (Scorer){.model = model, .background = background};
    scorer->lanes = background->states ? SHORT_BLOCK : BLOCK;
    scorer->slots = background->states ? background->remembered : model->states;
    scorer->mask = background->states ? scorer->slots - 1 : UINT32_MAX;
    size_t row = scorer->lanes * sizeof(float);
    scorer->frames = take(arena, model->dim, row);
    scorer->weighted = take(arena, model->dim, row);
    scorer->terms = take(arena, model->shared * (model->rank + 1), row);
    scorer->members = take(arena, model->most_members, row);
    scorer->scores = take(arena, scorer->slots, row);
    scorer->owners = take(arena, scorer->slots, sizeof(uint32_t));
    if (scorer->owners) empty_slots(scorer);
    scorer->unpacked = take(arena, 2 * model->dim + model->rank, sizeof(float));
    scorer->factors = take(arena, model->rank, sizeof(float));
    if (!may_widen) return;
    float **vectors[] = {&scorer->added, &scorer->means, &scorer->precisions, &scorer->variances};
    for (int place = 0; place < 4; place++) {
        scorer->matrices[place] = take(arena, model->dim * model->dim, sizeof(float));
        *vectors[place] = take(arena, model->dim, sizeof(float));
    }
    scorer->unwhitened = take(arena, model->dim, row);
    scorer->corrections =
        take(arena, model->rank && model->shared ? model->members : 0, sizeof(float));
}

void sgmm_add_to_block(Scorer *scorer, const float *frame) {
    const Acoustics *model = scorer->model;
    float cells = (float)model->feature_cells;
    if (!scorer->count) memset(scorer->frames, 0, model->dim * scorer->lanes * sizeof(float));
    if (scorer->is_widened) sgmm_multiply(frame, 1, scorer->matrices[0], model->dim, scorer->means);
    for (uint32_t axis = 0; axis < model->dim; axis++) {
        float value = scorer->is_widened ? scorer->means[axis] : frame[axis];
        if (model->feature_cells && !scorer->is_widened) {
            float shift = model->feature_shifts[axis], step = model->feature_steps[axis];
            float place = floorf((value - shift) / step);
            value = shift + (LESSER(GREATER(place, -cells), cells - 1) + 0.5f) * step;
        }
        scorer->frames[axis * scorer->lanes + scorer->count] = value;
    }
    scorer->count++;
}

/* From here on `lanes` is a constant once a function is inlined, so that its loops are vectors. */

/* Adds to `total` the weighted sum of `count` rows. */
static inline void add_weighted(float *restrict total, const float *rows, const float *weights,
                                size_t count, size_t lanes) {
    float sums[BLOCK]; /* which can stay in registers */
    EACH_LANE sums[lane] = total[lane];
    UNROLLED for (size_t row = 0; row < count; row++, rows += lanes, weights++) {
        EACH_LANE sums[lane] += *weights * rows[lane];
    }
    EACH_LANE total[lane] = sums[lane];
}

/* A shared Gaussian's terms: U' P (x - m), and last the quadratic one. */
static inline void project(Scorer *scorer, uint32_t gaussian, size_t lanes) {
    const Acoustics *model = scorer->model;
    size_t dim = model->dim, rank = model->rank, row = lanes * sizeof(float);
    const float *means = row_of(&model->shared_means, gaussian, scorer->unpacked);
    const float *logs = row_of(&model->log_variances, gaussian, scorer->unpacked + dim);
    float *restrict weighted = scorer->weighted;
    float *terms = scorer->terms + gaussian * (rank + 1) * lanes, quadratic[BLOCK];
    bool is_widened = scorer->is_widened;
    float gain = is_widened ? sgmm_widen_gaussian(scorer, gaussian, means) : 0;
    EACH_LANE quadratic[lane] = gain;
    for (size_t axis = 0; axis < dim; axis++) {
        float mean = is_widened ? scorer->means[axis] : means[axis];
        float precision = is_widened ? scorer->precisions[axis] : exponential(-logs[axis]);
        EACH_LANE {
            float distance = scorer->frames[axis * lanes + lane] - mean;
            weighted[axis * lanes + lane] = precision * distance;
            quadratic[lane] -= 0.5f * precision * distance * distance;
        }
    }
    memcpy(terms + rank * lanes, quadratic, row);
    for (size_t axis = 0; is_widened && axis < dim; axis++) {
        float total[BLOCK];
        EACH_LANE total[lane] = 0;
        add_weighted(total, weighted, scorer->matrices[0] + axis * dim, dim, lanes);
        memcpy(scorer->unwhitened + axis * lanes, total, row);
    }
    const float *rows = is_widened ? scorer->unwhitened : weighted;
    Rows subspace = sgmm_rows_of(&model->subspace, gaussian);
    memset(terms, 0, rank * row);
    for (size_t axis = 0; axis < dim; axis++) {
        const float *weights = sgmm_next_row(&subspace, scorer->unpacked + 2 * dim);
        float own[BLOCK];
        EACH_LANE own[lane] = rows[axis * lanes + lane];
        for (size_t factor = 0; factor < rank; factor++) {
            float weight = weights[factor];
            EACH_LANE terms[factor * lanes + lane] += weight * own[lane];
        }
    }
}

static inline void score_compact(Scorer *scorer, uint32_t state, uint32_t first, uint32_t count,
                                 size_t lanes) {
    const Acoustics *model = scorer->model;
    const float *factors = row_of(&model->factors, state, scorer->factors);
    for (uint32_t own = 0; own < count; own++) {
        uint32_t member = first + own, gaussian = cell(&model->gaussians, member);
        float constant = model->constants[member], total[BLOCK];
        if (scorer->is_widened && model->rank) {
            float *known = scorer->corrections + member;
            constant += *known =
                isnan(*known) ? sgmm_correction(scorer, factors, gaussian) : *known;
        }
        const float *terms = scorer->terms + gaussian * (model->rank + 1) * lanes;
        EACH_LANE total[lane] = constant + terms[model->rank * lanes + lane];
        add_weighted(total, terms, factors, model->rank, lanes);
        memcpy(scorer->members + own * lanes, total, lanes * sizeof(float));
    }
}

static inline void score_gmm(Scorer *scorer, uint32_t first, uint32_t count, size_t lanes) {
    const Acoustics *model = scorer->model;
    for (uint32_t own = 0; own < count; own++) {
        const float *means = row_of(&model->means, first + own, scorer->unpacked);
        const float *scales =
            row_of(&model->inverse_deviations, first + own, scorer->unpacked + model->dim);
        float constant = model->constants[first + own], squares[BLOCK];
        if (scorer->is_widened) {
            constant += sgmm_widen_gaussian(scorer, first + own, means);
            for (uint32_t axis = 0; axis < model->dim; axis++)
                scorer->precisions[axis] = (float)sqrt(scorer->precisions[axis]);
            means = scorer->means, scales = scorer->precisions;
        }
        EACH_LANE squares[lane] = 0;
        for (size_t axis = 0; axis < model->dim; axis++) {
            EACH_LANE {
                float distance = (scorer->frames[axis * lanes + lane] - means[axis]) * scales[axis];
                squares[lane] += distance * distance;
            }
        }
        EACH_LANE scorer->members[own * lanes + lane] = constant - squares[lane] / 2;
    }
}

/* A state's log-likelihoods. Those of commands, which need every state's, are rough. */
static inline void score_members(Scorer *scorer, uint32_t state, float *restrict scores,
                                 size_t lanes) {
    uint32_t first = cell(&scorer->model->first_members, state);
    uint32_t count = cell(&scorer->model->first_members, state + 1) - first;
    if (scorer->model->shared)
        score_compact(scorer, state, first, count, lanes);
    else
        score_gmm(scorer, first, count, lanes);
    if (count == 1) {
        memcpy(scores, scorer->members, lanes * sizeof(float));
        return;
    }
    float peaks[BLOCK], sums[BLOCK];
    EACH_LANE peaks[lane] = count ? scorer->members[lane] : -FLT_MAX, sums[lane] = 0;
    for (size_t own = 1; own < count; own++) {
        EACH_LANE peaks[lane] = GREATER(scorer->members[own * lanes + lane], peaks[lane]);
    }
    for (size_t own = 0; own < count; own++) {
        EACH_LANE {
            float lag = scorer->members[own * lanes + lane] - peaks[lane];
            sums[lane] += lanes == BLOCK ? exponential(lag) : rough_exponential(lag);
        }
    }
    EACH_LANE {
        scores[lane] =
            peaks[lane] + (lanes == BLOCK ? logarithm(sums[lane]) : rough_logarithm(sums[lane]));
    }
}

static inline bool is_background(const Scorer *scorer, uint32_t state) {
    return state - scorer->background->first_state < scorer->background->states;
}

static inline uint32_t slot_of(const Scorer *scorer, uint32_t state) {
    for (uint32_t way = 0; way < WAYS; way++)
        if (scorer->owners[(state & scorer->mask) ^ way] == state)
            return (state & scorer->mask) ^ way;
    return NONE;
}

/* Also each frame's doubt, from the sum of the roots of all likelihoods over the best. A state that
 * has a slot keeps it, since the search is likely to ask for it again. */
static inline void find_best(Scorer *scorer, size_t lanes) {
    float best[SHORT_BLOCK], rivals[SHORT_BLOCK], scores[BLOCK];
    EACH_LANE best[lane] = -FLT_MAX, rivals[lane] = 0;
    for (uint32_t state = 0; state < scorer->model->states; state++) {
        if (is_background(scorer, state)) continue;
        score_members(scorer, state, scores, lanes);
        uint32_t slot = slot_of(scorer, state);
        if (slot != NONE) memcpy(scorer->scores + slot * lanes, scores, lanes * sizeof(float));
        int is_ahead = 0;
        EACH_LANE is_ahead |= scores[lane] > best[lane];
        for (size_t lane = 0; is_ahead && lane < lanes; lane++) {
            rivals[lane] *= exponential(LESSER(best[lane] - scores[lane], 0) / 2);
            best[lane] = GREATER(scores[lane], best[lane]);
        }
        EACH_LANE rivals[lane] += rough_exponential((scores[lane] - best[lane]) / 2);
    }
    EACH_LANE {
        float excess = logarithm(rivals[lane]) - scorer->background->usual_spread;
        scorer->doubts[lane] = scorer->background->doubt_weight * GREATER(excess, 0);
        scorer->best[lane] = best[lane];
    }
    for (uint32_t slot = 0; slot < scorer->slots; slot++) {
        if (scorer->owners[slot] == NONE || is_background(scorer, scorer->owners[slot])) continue;
        EACH_LANE scorer->scores[slot * lanes + lane] -= best[lane];
    }
}

WIDE void sgmm_prepare_block(Scorer *scorer) {
    for (uint32_t gaussian = 0; gaussian < scorer->model->shared; gaussian++)
        scorer->lanes == BLOCK ? project(scorer, gaussian, BLOCK)
                               : project(scorer, gaussian, SHORT_BLOCK);
    if (scorer->lanes == SHORT_BLOCK)
        find_best(scorer, SHORT_BLOCK);
    else
        empty_slots(scorer);
}

WIDE uint32_t sgmm_score_state(Scorer *scorer, uint32_t state) {
    if (scorer->lanes == BLOCK) {
        score_members(scorer, state, scorer->scores + (size_t)state * BLOCK, BLOCK);
        return scorer->owners[state] = state;
    }
    const size_t lanes = SHORT_BLOCK;
    uint32_t slot = slot_of(scorer, state);
    if (slot != NONE) return slot;
    slot = (state & scorer->mask) ^ scorer->misses++ % WAYS;
    scorer->owners[slot] = state;
    float *scores = scorer->scores + slot * lanes;
    if (is_background(scorer, state)) {
        EACH_LANE scores[lane] = scorer->background->score;
    } else {
        score_members(scorer, state, scores, lanes);
        EACH_LANE scores[lane] -= scorer->best[lane];
    }
    return slot;
}
