#include "tensor.h"

/* Wider codes are rare, and their levels would take more room than they do. All are logits. */
enum { TABLED_BITS = 8 };

static uint64_t first_bit(const Tensor *tensor, uint32_t slice) {
    return (uint64_t)slice * tensor->least_bits + cell(&tensor->extra_bits, slice);
}

Tensor sgmm_read_tensor(Reader *reader, uint32_t slices, uint32_t rows, uint32_t columns) {
    Tensor tensor = {.rows = rows, .columns = columns};
    if (!sgmm_read_flag(reader)) {
        tensor.values = sgmm_read_floats(reader, (uint64_t)slices * rows * columns);
        return tensor;
    }
    tensor.widest = sgmm_read_number(reader, 0, 16);
    tensor.richer_from = sgmm_read_number(reader, 0, UINT32_MAX);
    tensor.least_bits = sgmm_read_number(reader, 0, UINT32_MAX);
    uint32_t bytes = sgmm_read_count(reader), scales = sgmm_read_count(reader);
    tensor.codes = sgmm_read_bytes(reader, bytes);
    tensor.levels = sgmm_read_floats(reader, (2u << LESSER(tensor.widest, TABLED_BITS)) - 1);
    tensor.centres = sgmm_read_floats(reader, columns);
    tensor.slice_scales = sgmm_read_floats(reader, scales);
    tensor.row_scales = sgmm_read_floats(reader, rows);
    tensor.column_scales = sgmm_read_floats(reader, columns);
    tensor.row_rates = sgmm_read_bytes(reader, rows);
    tensor.column_rates = sgmm_read_bytes(reader, columns);
    Table table = sgmm_read_table(reader, slices);
    tensor.extra_bits = sgmm_read_column(reader, &table, NO_LIMIT);
    tensor.slice_rates = sgmm_read_column(reader, &table, INT8_MAX);
    tensor.slice_scale_codes = sgmm_read_column(reader, &table, scales);
    uint64_t most_bits = (uint64_t)rows * columns * tensor.widest + 64;
    for (uint32_t slice = 0; slice < slices && !reader->is_damaged; slice++)
        sgmm_require(reader, first_bit(&tensor, slice) + most_bits <= 8 * (uint64_t)bytes);
    return tensor;
}

Rows sgmm_rows_of(const Tensor *tensor, uint32_t slice) {
    Rows rows = {.tensor = tensor, .place = (uint64_t)slice * tensor->rows * tensor->columns};
    if (tensor->values) return rows;
    rows.bit = first_bit(tensor, slice);
    rows.rate = (int)cell(&tensor->slice_rates, slice);
    rows.scale = tensor->slice_scales[cell(&tensor->slice_scale_codes, slice)];
    return rows;
}

SELDOM static float logit(uint32_t code, uint32_t cells) {
    return logarithm(((float)code + 0.5f) / ((float)(cells - code) - 0.5f));
}

/* The levels of some columns' codes, from this bit on. Gives the bit after them. Within a row all
 * counts fit 32 bits, which small processors are far quicker with. */
static inline uint32_t find_levels(const Tensor *tensor, const uint8_t *codes, uint32_t bit,
                                   int rate, uint32_t first, uint32_t stop, float *restrict found) {
    const int8_t *rates = tensor->column_rates;
    const float *levels = tensor->levels;
    uint32_t most = 2 * tensor->widest;
    for (uint32_t column = first; column < stop; column++) {
        uint32_t width = LESSER((uint32_t)GREATER(rate + rates[column], 0), most) / 2;
        uint32_t last = (1u << width) - 1, code;
        memcpy(&code, codes + bit / 8, sizeof code);
        code = code >> bit % 8 & last;
        bit += width;
        found[column] = width <= TABLED_BITS ? levels[last + code] : logit(code, last + 1);
    }
    return bit;
}

const float *sgmm_next_row(Rows *rows, float *restrict scratch) {
    const Tensor *tensor = rows->tensor;
    uint32_t row = rows->row++, columns = tensor->columns;
    uint64_t place = rows->place;
    rows->place += columns;
    if (tensor->values) return tensor->values + (size_t)place;
    const uint8_t *codes = tensor->codes + (size_t)(rows->bit / 8);
    uint32_t richer = (uint32_t)LESSER(GREATER(tensor->richer_from, place) - place, columns);
    int rate = rows->rate + tensor->row_rates[row];
    uint32_t bit = find_levels(tensor, codes, rows->bit % 8, rate, 0, richer, scratch);
    bit = find_levels(tensor, codes, bit, rate + 1, richer, columns, scratch);
    rows->bit += bit - rows->bit % 8;
    float scale = rows->scale * tensor->row_scales[row];
    for (uint32_t column = 0; column < columns; column++)
        scratch[column] =
            tensor->centres[column] + scale * tensor->column_scales[column] * scratch[column];
    return scratch;
}
