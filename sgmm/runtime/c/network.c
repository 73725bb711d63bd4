#include "network.h"

#include <math.h>

#include "spectrum.h"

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
    weights->taps = sgmm_read_floats(reader, (uint64_t)layers * TAPS * width);
}

void sgmm_place_network(Network *network, const Weights *weights, Splicer *splicer, Arena *arena) {
    uint32_t most =
        GREATER(GREATER(2 * weights->width, weights->entry.columns), weights->exit.rows);
    size_t inputs = (size_t)weights->layers * TAPS * weights->width;
    *network = (Network){.weights = weights, .splicer = splicer, .filled = BEFORE};
    network->window = take(arena, WINDOW * weights->bands, sizeof(float));
    network->peaks = take(arena, PEAK_STEPS, sizeof(float));
    network->inputs = take(arena, inputs, sizeof(float));
    network->step = take(arena, weights->width, sizeof(float));
    network->values = take(arena, most, sizeof(float));
    network->rounded = take(arena, most, sizeof(int16_t));
    if (!arena->memory) return;
    memset(network->peaks, 0, PEAK_STEPS * sizeof(float));
    memset(network->inputs, 0, inputs * sizeof(float));
    for (uint32_t place = 0; place < BEFORE * weights->bands; place++)
        network->window[place] = in_decibels(0);
}

static inline int32_t dot(const int8_t *codes, const int16_t *values, uint32_t count) {
    int32_t sum = 0;
    for (uint32_t place = 0; place < count; place++) sum += codes[place] * values[place];
    return sum;
}

/* Maps `values` in place. They are rounded to 16 bits, so that whole numbers are multiplied. */
WIDE static void apply(Network *network, const Matrices *matrices, size_t layer) {
    uint32_t rows = matrices->rows, columns = matrices->columns;
    float *values = network->values, largest = 1e-20f;
    float most = (float)LESSER(INT16_MAX, INT32_MAX / LARGEST_CODE / columns) - 1;
    for (uint32_t at = 0; at < columns; at++) largest = GREATER(fabsf(values[at]), largest);
    float gain = most / largest;
    for (uint32_t at = 0; at < columns; at++) {
        float scaled = values[at] * gain + (values[at] < 0 ? -0.5f : 0.5f);
        network->rounded[at] = (int16_t)(fabsf(scaled) <= most + 1 ? scaled : 0); /* or NaN */
    }
    for (size_t row = layer * rows, at = 0; at < rows; row++, at++) {
        int32_t sum = dot(matrices->codes + row * columns, network->rounded, columns);
        values[at] = (float)sum * matrices->scales[row] / gain + matrices->biases[row];
    }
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
    size_t width = weights->width, row = width * sizeof(float);
    float *step = network->step, *values = network->values;
    for (; layer < weights->layers; layer++) {
        float *inputs = network->inputs + layer * TAPS * width;
        const float *taps = weights->taps + layer * TAPS * width;
        bool looks_ahead = layer < LAYERS_AHEAD;
        memmove(inputs, inputs + width, (TAPS - 1) * row);
        memcpy(inputs + (TAPS - 1) * width, step, row);
        if (looks_ahead && layer == network->started) {
            network->started++;
            return;
        }
        memset(values, 0, row);
        for (size_t tap = 0; tap < TAPS * width; tap += width)
            for (size_t at = 0; at < width; at++) values[at] += taps[tap + at] * inputs[tap + at];
        normalize(values, weights->width);
        apply(network, &weights->ups, layer);
        for (size_t at = 0; at < 2 * width; at++) values[at] *= GREATER(values[at], 0);
        apply(network, &weights->downs, layer);
        const float *own = inputs + (TAPS - 1 - looks_ahead) * width;
        for (size_t at = 0; at < width; at++) step[at] = own[at] + values[at];
    }
    normalize(memcpy(values, step, row), weights->width);
    apply(network, &weights->exit, 0);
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
    apply(network, &weights->entry, 0);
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
