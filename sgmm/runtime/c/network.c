#include "network.h"

#include <math.h>

#include "spectrum.h"

#ifdef __ARM_FEATURE_SIMD32
#include <arm_acle.h>
#endif

enum { MOST_WIDTH = 2048, MOST_LAYERS = 256, LARGEST_CODE = 128 };
#define LEAST_PEAK 30.0f /* These two are in decibels. */
#define DEPTH 70.0f
#define VARIANCE_FLOOR 1e-5f

static Matrices read_matrices(Reader *reader, uint64_t count, uint32_t rows, uint32_t columns) {
    Matrices matrices = {.rows = rows, .columns = columns};
    matrices.codes = sgmm_read_bytes(reader, count * rows * columns);
    matrices.scales = sgmm_read_floats(reader, count * rows);
    matrices.biases = sgmm_read_floats(reader, count * rows);
    return matrices;
}

void sgmm_read_weights(Reader *reader, Weights *weights, uint32_t bands) {
    uint32_t width = sgmm_read_number(reader, 1, MOST_WIDTH);
    uint32_t layers = sgmm_read_number(reader, 1, MOST_LAYERS);
    uint32_t dim = sgmm_read_number(reader, 1, MOST_WIDTH);
    *weights = (Weights){.bands = bands, .width = width, .layers = layers, .dim = dim};
    weights->entry = read_matrices(reader, 1, width, WINDOW * bands);
    weights->ups = read_matrices(reader, layers, 2 * width, width);
    weights->downs = read_matrices(reader, layers, width, 2 * width);
    weights->exit = read_matrices(reader, 1, STRIDE * dim, width);
    weights->taps = sgmm_read_bytes(reader, (uint64_t)layers * TAPS * width * sizeof(int16_t));
    weights->tap_unit = sgmm_read_float(reader);
}

void sgmm_place_network(Network *network, const Weights *weights, Splicer *splicer, Arena *arena) {
    uint32_t most =
        GREATER(GREATER(2 * weights->width, weights->entry.columns), weights->exit.rows);
    size_t inputs = (size_t)weights->layers * PAST;
    *network = (Network){.weights = weights, .splicer = splicer, .filled = BEFORE};
    network->window = take(arena, WINDOW * weights->bands, sizeof(float));
    network->peaks = take(arena, PEAK_STEPS, sizeof(float));
    network->inputs = take(arena, inputs * weights->width, sizeof(int16_t));
    network->units = take(arena, inputs, sizeof(float));
    network->step = take(arena, weights->width, sizeof(float));
    network->values = take(arena, most, sizeof(float));
    network->rounded = take(arena, most, sizeof(int16_t));
    if (!arena->memory) return;
    memset(network->peaks, 0, PEAK_STEPS * sizeof(float));
    memset(network->inputs, 0, inputs * weights->width * sizeof(int16_t));
    memset(network->units, 0, inputs * sizeof(float));
    for (uint32_t place = 0; place < BEFORE * weights->bands; place++)
        network->window[place] = in_decibels(0);
}

/* Rounds values to whole numbers of up to `most`, and gives what 1 then stands for. */
static inline float round_all(const float *values, size_t count, int32_t most, int16_t *rounded) {
    int32_t largest = 0; /* the bits of a magnitude, whose maximum a compiler can vectorise */
    for (size_t at = 0; at < count; at++) {
        int32_t bits;
        memcpy(&bits, values + at, sizeof bits);
        largest = GREATER(bits & INT32_MAX, largest);
    }
    float peak = as_float((uint32_t)largest);
    if (!(peak > 1e-20f && peak < 1e30f)) return memset(rounded, 0, count * sizeof *rounded), 0.0f;
    float gain = (float)(most - 1) / peak;
    for (size_t at = 0; at < count; at++)
        rounded[at] = (int16_t)((int32_t)(values[at] * gain + 32768.5f) - 32768);
    return 1 / gain;
}

#ifdef __ARM_FEATURE_SIMD32
enum { RUN = 64 }; /* values that are multiplied with no loop */

/* A Cortex-M4 multiplies two pairs at once. Of each four codes it pairs the even and the odd. */
static inline void arrange(int16_t *values, size_t count) {
    for (size_t at = 0; at < count / RUN * RUN; at += 4) {
        int16_t second = values[at + 1];
        values[at + 1] = values[at + 2];
        values[at + 2] = second;
    }
}

static inline int32_t add_four(int32_t sum, const int8_t *codes, const int32_t *pairs) {
    int32_t own, odd;
    memcpy(&own, codes, sizeof own);
    __asm__("sxtb16 %0, %1, ror #8" : "=r"(odd) : "r"(own));
    return __smlad(odd, pairs[1], __smlad(__sxtb16(own), pairs[0], sum));
}
#else
#define arrange(values, count)
#endif

/* The products of two rows with the values, which are then loaded once for both. */
static inline void dots(const int8_t *upper, const int8_t *lower, const int16_t *values,
                        size_t count, int32_t *sums) {
    int32_t first = 0, second = 0;
#ifdef __ARM_FEATURE_SIMD32
    for (; count >= RUN; count -= RUN, upper += RUN, lower += RUN, values += RUN) {
#pragma GCC unroll 16
        for (int at = 0; at < RUN; at += 4) {
            int32_t pairs[2];
            memcpy(pairs, __builtin_assume_aligned(values + at, sizeof pairs), sizeof pairs);
            first = add_four(first, upper + at, pairs);
            second = add_four(second, lower + at, pairs);
        }
    }
#endif
    for (size_t at = 0; at < count; at++) {
        first += upper[at] * values[at];
        second += lower[at] * values[at];
    }
    sums[0] = first, sums[1] = second;
}

/* Maps `values` in place. They are rounded, so that only whole numbers are multiplied. */
WIDE static void sgmm_apply(Network *network, const Matrices *matrices, size_t layer) {
    size_t rows = matrices->rows, columns = matrices->columns;
    int32_t most = LESSER(INT16_MAX, INT32_MAX / LARGEST_CODE / (int32_t)columns);
    float unit = round_all(network->values, columns, most, network->rounded);
    arrange(network->rounded, columns);
    const float *scales = matrices->scales + layer * rows,
                *biases = matrices->biases + layer * rows;
    const int8_t *codes = matrices->codes + layer * rows * columns;
    for (size_t row = 0; row < rows; row += 2) {
        size_t next = LESSER(row + 1, rows - 1);
        int32_t sums[2];
        dots(codes + row * columns, codes + next * columns, network->rounded, columns, sums);
        network->values[row] = (float)sums[0] * unit * scales[row] + biases[row];
        network->values[next] = (float)sums[1] * unit * scales[next] + biases[next];
    }
}

/* Puts a layer's filtered inputs in `values`, and its own input in `step`, which was its newest. */
WIDE static void sgmm_filter(Network *network, size_t layer) {
    size_t width = network->weights->width;
    const int16_t *taps = network->weights->taps + layer * TAPS * width;
    int16_t *inputs = network->inputs + layer * PAST * width, *last = inputs + (PAST - 1) * width;
    float *units = network->units + layer * PAST;
    float *restrict values = network->values, *restrict step = network->step;
    for (size_t at = 0; at < width; at++) values[at] = (float)taps[PAST * width + at] * step[at];
    for (size_t tap = 0; tap < PAST; tap++)
        for (size_t at = 0, own = tap * width; at < width; at++, own++)
            values[at] += (float)(taps[own] * inputs[own]) * units[tap];
    for (size_t at = 0; at < width; at++) values[at] *= network->weights->tap_unit;
    memmove(inputs, inputs + width, (PAST - 1) * width * sizeof *inputs);
    memmove(units, units + 1, (PAST - 1) * sizeof *units);
    units[PAST - 1] = round_all(step, width, INT16_MAX, last);
    for (size_t at = 0; layer < LAYERS_AHEAD && at < width; at++)
        step[at] = units[PAST - 2] * (last - width)[at];
}

static void normalize(float *values, uint32_t count) {
    float mean = mean_of(values, (int)count), squares = 0;
    for (uint32_t at = 0; at < count; at++) squares += (values[at] - mean) * (values[at] - mean);
    float scale = 1 / sqrtf(squares / (float)count + VARIANCE_FLOOR);
    for (uint32_t at = 0; at < count; at++) values[at] = (values[at] - mean) * scale;
}

/* Takes `step` through the layers from this one on, and gives its frames out. */
static void pass_on(Network *network, uint32_t layer) {
    const Weights *weights = network->weights;
    size_t width = weights->width;
    float *step = network->step, *values = network->values;
    for (; layer < weights->layers; layer++) {
        sgmm_filter(network, layer);
        if (layer < LAYERS_AHEAD && layer == network->started) {
            network->started++;
            return;
        }
        normalize(values, weights->width);
        sgmm_apply(network, &weights->ups, layer);
        for (size_t at = 0; at < 2 * width; at++) values[at] *= GREATER(values[at], 0);
        sgmm_apply(network, &weights->downs, layer);
        add_scaled(step, values, 1, width);
    }
    normalize(memcpy(values, step, width * sizeof(float)), weights->width);
    sgmm_apply(network, &weights->exit, 0);
    for (uint32_t frame = 0; frame < STRIDE && network->owed; frame++, network->owed--)
        sgmm_splice(network->splicer, values + frame * weights->dim);
}

/* Once the window is full. Its energies count against the loudest of the last second. */
static void take_step(Network *network) {
    const Weights *weights = network->weights;
    size_t bands = weights->bands;
    float *window = network->window, peak = LEAST_PEAK;
    for (size_t at = 0; at < WINDOW * bands; at++) peak = GREATER(window[at], peak);
    network->peaks[network->next_peak] = peak;
    network->next_peak = (network->next_peak + 1) % PEAK_STEPS;
    for (size_t at = 0; at < PEAK_STEPS; at++) peak = GREATER(network->peaks[at], peak);
    for (size_t at = 0; at < WINDOW * bands; at++)
        network->values[at] = GREATER(window[at] - peak, -DEPTH) * (4 / DEPTH) + 2;
    network->filled = WINDOW - STRIDE;
    memmove(window, window + STRIDE * bands, network->filled * bands * sizeof(float));
    sgmm_apply(network, &weights->entry, 0);
    memcpy(network->step, network->values, weights->width * sizeof(float));
    pass_on(network, 0);
}

void sgmm_hear(Network *network, const float *decibels) {
    size_t bands = network->weights->bands;
    memcpy(network->window + network->filled * bands, decibels, bands * sizeof(float));
    network->owed++;
    if (++network->filled == WINDOW) take_step(network);
}

void sgmm_finish_hearing(Network *network) {
    const Weights *weights = network->weights;
    for (int waiting = (int)network->filled - BEFORE; waiting > 0; waiting -= STRIDE) {
        for (size_t at = network->filled * weights->bands; at < WINDOW * weights->bands; at++)
            network->window[at] = in_decibels(0);
        take_step(network);
    }
    for (uint32_t layer = 0; layer < network->started; layer++) {
        memset(network->step, 0, weights->width * sizeof(float));
        pass_on(network, layer);
    }
}
