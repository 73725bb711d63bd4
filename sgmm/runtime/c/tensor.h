/* Parameters [slices][rows][columns], as floats or as packed codes that are read a row at a time.
 *
 * Code k of b bits stands for centre + scale * levels[2^b - 1 + k]. A value's scale is a product,
 * and its rate in half bits a sum, of one term for each axis. */
#ifndef SGMM_TENSOR_H
#define SGMM_TENSOR_H

#include "reader.h"

typedef struct {
    uint32_t rows, columns;
    const float *values; /* or else all that follows */
    const uint8_t *codes;
    uint32_t widest; /* bits of a code */
    uint32_t richer_from; /* From this value on, each has half a bit more. */
    uint32_t least_bits; /* of a slice, which starts at so many for each before it, and its extra */
    Column extra_bits, slice_rates, slice_scale_codes;
    const float *levels, *centres, *slice_scales, *row_scales, *column_scales;
    const int8_t *row_rates, *column_rates;
} Tensor;

Tensor sgmm_read_tensor(Reader *reader, uint32_t slices, uint32_t rows, uint32_t columns);

/* The rows of one slice, in order. */
typedef struct {
    const Tensor *tensor;
    uint32_t row;
    uint64_t bit, place; /* of the next value, among the codes and among the values */
    int rate;
    float scale;
} Rows;

Rows sgmm_rows_of(const Tensor *tensor, uint32_t slice);
/* Its values [columns], which are in `scratch` if they had to be unpacked. */
const float *sgmm_next_row(Rows *rows, float *scratch);

/* The same, of a tensor whose slices have one row. */
static inline const float *row_of(const Tensor *tensor, uint32_t slice, float *scratch) {
    if (tensor->values) return tensor->values + (size_t)slice * tensor->columns;
    Rows rows = sgmm_rows_of(tensor, slice);
    return sgmm_next_row(&rows, scratch);
}

#endif
