/* For narrow audio, frames and Gaussians lie behind the map W of sgmm/adaptation/narrowband.py. */
#include <math.h>

#include "scorer.h"

enum { ROOT_STEPS = 24 };

void sgmm_multiply(const float *rows, size_t count, const float *matrix, size_t dim,
                   float *product) {
    memset(product, 0, count * dim * sizeof(float));
    for (size_t row = 0; row < count; row++)
        for (size_t axis = 0; axis < dim; axis++)
            add_scaled(product + row * dim, matrix + axis * dim, rows[row * dim + axis], dim);
}

/* Puts a Gaussian's own variances in the scratch for them. */
static const float *variances_of(Scorer *scorer, uint32_t gaussian) {
    const Acoustics *model = scorer->model;
    const Tensor *tensor = model->shared ? &model->log_variances : &model->inverse_deviations;
    const float *values = row_of(tensor, gaussian, scorer->unpacked + model->dim);
    for (uint32_t axis = 0; axis < model->dim; axis++)
        scorer->variances[axis] =
            model->shared ? exponential(values[axis]) : 1 / (values[axis] * values[axis]);
    return scorer->variances;
}

/* W = (I + N) ^ (-1 / 2) in units of the typical deviations, by Newton and Schulz's iteration. */
void sgmm_widen_scorer(Scorer *scorer) {
    const Acoustics *model = scorer->model;
    size_t dim = model->dim, size = dim * dim;
    float *root = scorer->matrices[0], *step = scorer->matrices[1], *inverse = scorer->matrices[2];
    float *spare = scorer->matrices[3], *typical = memset(scorer->means, 0, dim * sizeof(float));
    for (uint32_t member = 0; member < model->members; member++) {
        uint32_t gaussian = model->shared ? cell(&model->gaussians, member) : member;
        add_scaled(typical, variances_of(scorer, gaussian), 1 / (float)model->members, dim);
        if (model->rank && model->shared) scorer->corrections[member] = NAN;
    }
    float bound = 1; /* on the eigenvalues, which the iteration needs below 1 */
    for (size_t axis = 0; axis < dim; axis++) bound += root[axis * dim + axis] / typical[axis];
    for (size_t place = 0; place < size; place++) {
        float unit = (float)sqrt(typical[place / dim] * typical[place % dim]);
        inverse[place] = place % (dim + 1) == 0;
        root[place] = (inverse[place] + root[place] / unit) / bound;
    }
    for (int turn = 0; turn < ROOT_STEPS; turn++) {
        sgmm_multiply(inverse, dim, root, dim, step);
        for (size_t place = 0; place < size; place++)
            step[place] = (place % (dim + 1) ? 0 : 1.5f) - step[place] / 2;
        sgmm_multiply(root, dim, step, dim, spare);
        memcpy(root, spare, size * sizeof(float));
        sgmm_multiply(step, dim, inverse, dim, spare);
        memcpy(inverse, spare, size * sizeof(float));
    }
    for (size_t place = 0; place < size; place++) {
        root[place] = inverse[place] / (float)sqrt(bound * typical[place / dim]);
        step[place] = root[place] * root[place];
    }
    sgmm_multiply(typical, 1, step, dim, scorer->added); /* W whitens the typical sum. */
    for (size_t axis = 0; axis < dim; axis++) scorer->added[axis] = 1 - scorer->added[axis];
    scorer->is_widened = true;
}

float sgmm_widen_gaussian(Scorer *scorer, uint32_t gaussian, const float *means) {
    size_t dim = scorer->model->dim;
    sgmm_multiply(means, 1, scorer->matrices[0], dim, scorer->means);
    sgmm_multiply(variances_of(scorer, gaussian), 1, scorer->matrices[1], dim, scorer->precisions);
    double gain = 0;
    for (size_t axis = 0; axis < dim; axis++) {
        scorer->precisions[axis] = 1 / (scorer->precisions[axis] + scorer->added[axis]);
        gain += logarithm(scorer->precisions[axis] * scorer->variances[axis]) / 2;
    }
    return (float)gain;
}

float sgmm_correction(Scorer *scorer, const float *factors, uint32_t gaussian) {
    const Acoustics *model = scorer->model;
    uint32_t dim = model->dim, rank = model->rank;
    Rows subspace = sgmm_rows_of(&model->subspace, gaussian);
    float *offset = memset(scorer->unpacked, 0, dim * sizeof(float)), change = 0;
    for (uint32_t axis = 0; axis < dim; axis++) {
        const float *row = sgmm_next_row(&subspace, scorer->unpacked + 2 * dim);
        for (uint32_t factor = 0; factor < rank; factor++)
            offset[axis] += row[factor] * factors[factor];
    }
    sgmm_widen_gaussian(scorer, gaussian, offset);
    for (uint32_t axis = 0; axis < dim; axis++)
        change += offset[axis] * offset[axis] / scorer->variances[axis] -
                  scorer->means[axis] * scorer->means[axis] * scorer->precisions[axis];
    return change / 2;
}
