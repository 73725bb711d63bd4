/* Reading a model file in order and in place. After a fault every read gives nothing. */
#ifndef SGMM_READER_H
#define SGMM_READER_H

#include <stdbool.h>

#include "numbers.h"

#define NO_LIMIT UINT64_MAX

typedef struct {
    const uint8_t *bytes;
    size_t size, place;
    uint32_t version; /* of the file's format */
    bool is_damaged;
} Reader;

/* Rows of `stride` bits, packed from each byte's lowest. `shift` of them are in known columns. */
typedef struct {
    const uint8_t *bytes;
    uint32_t rows, stride, shift;
} Table;

typedef struct {
    const uint8_t *bytes;
    uint32_t stride, shift, mask;
} Column;

/* At least 57 bits, from this one on. Whatever is packed has eight bytes to spare. */
static inline uint64_t bits_from(const uint8_t *bytes, uint64_t bit) {
    uint64_t word;
    memcpy(&word, bytes + (size_t)(bit / 8), sizeof word);
    return word >> bit % 8;
}

static inline uint32_t cell(const Column *column, uint32_t row) {
    uint64_t bit = (uint64_t)row * column->stride + column->shift;
    return (uint32_t)bits_from(column->bytes, bit) & column->mask;
}

void sgmm_require(Reader *reader, bool holds);
const void *sgmm_read_bytes(Reader *reader, uint64_t count);
const float *sgmm_read_floats(Reader *reader, uint64_t count);
uint32_t sgmm_read_number(Reader *reader, uint32_t least, uint32_t most);
/* A number from 1, of things that take at least a bit each. */
uint32_t sgmm_read_count(Reader *reader);
bool sgmm_read_flag(Reader *reader);
float sgmm_read_float(Reader *reader);
Table sgmm_read_table(Reader *reader, uint32_t rows);
/* A table's next column. Its values are checked to be under `limit`, so they are safe indices. */
Column sgmm_read_column(Reader *reader, Table *table, uint64_t limit);

#endif
