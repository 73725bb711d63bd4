#include "spectrum.h"

#define PRE_EMPHASIS 0.97f

void sgmm_read_filterbank(Reader *reader, Filterbank *bank) {
    bank->rate = sgmm_read_number(reader, 2000, 192000);
    bank->points = 1u << sgmm_read_number(reader, 1, 13);
    bank->length = sgmm_read_number(reader, 1, bank->points);
    bank->shift = sgmm_read_number(reader, 1, bank->length);
    bank->bins = sgmm_read_number(reader, 1, MOST_BINS);
    bank->span = sgmm_read_number(reader, 1, bank->points);
    bank->expects_wide = sgmm_read_flag(reader);
    bank->window = sgmm_read_floats(reader, bank->length);
    bank->cosines = sgmm_read_floats(reader, bank->points - 1);
    bank->sines = sgmm_read_floats(reader, bank->points - 1);
    bank->filters = sgmm_read_floats(reader, bank->bins * bank->span);
    Table table = sgmm_read_table(reader, bank->bins);
    bank->first_points = sgmm_read_column(reader, &table, bank->points - bank->span + 1);
}

void sgmm_place_spectrum(Spectrum *spectrum, const Filterbank *bank, Arena *arena) {
    *spectrum = (Spectrum){.bank = bank};
    spectrum->samples = take(arena, bank->length, sizeof(float));
    spectrum->parts = take(arena, bank->points, sizeof(float));
    spectrum->totals = take(arena, bank->bins, sizeof(double));
    if (spectrum->totals) memset(spectrum->totals, 0, bank->bins * sizeof(double));
}

/* The radix-2 Fourier transform, of half the points, in bit-reversed order. */
static void transform(const Filterbank *bank, float *restrict real, float *restrict imaginary) {
    for (size_t half = 1; half < bank->points / 2; half *= 2) {
        const float *cosines = bank->cosines + half - 1, *sines = bank->sines + half - 1;
        for (size_t start = 0; start < bank->points / 2; start += 2 * half) {
            for (size_t turn = 0; turn < half; turn++) {
                size_t even = start + turn, odd = even + half;
                float across = real[odd] * cosines[turn] + imaginary[odd] * sines[turn];
                float up = imaginary[odd] * cosines[turn] - real[odd] * sines[turn];
                real[odd] = real[even] - across;
                imaginary[odd] = imaginary[even] - up;
                real[even] += across;
                imaginary[even] += up;
            }
        }
    }
}

static inline float squared(float value) { return value * value; }

/* The even samples were the real parts, and the odd ones the imaginary. This parts their transforms
 * and joins them, which leaves each power in `real`, and the last in the first of `imaginary`. */
static void find_powers(const Filterbank *bank, float *real, float *imaginary) {
    size_t half = bank->points / 2;
    const float *cosines = bank->cosines + half - 1, *sines = bank->sines + half - 1;
    float first = real[0] + imaginary[0], last = real[0] - imaginary[0];
    for (size_t low = 1, high = half - 1; low <= high; low++, high--) {
        float even_across = real[low] + real[high], even_up = imaginary[low] - imaginary[high];
        float odd_across = imaginary[low] + imaginary[high], odd_up = real[high] - real[low];
        float across = odd_across * cosines[low] + odd_up * sines[low];
        float up = odd_up * cosines[low] - odd_across * sines[low];
        real[low] = (squared(even_across + across) + squared(even_up + up)) / 4;
        real[high] = (squared(even_across - across) + squared(even_up - up)) / 4;
    }
    real[0] = squared(first);
    imaginary[0] = squared(last);
}

void sgmm_take_frame(Spectrum *spectrum, float *decibels) {
    const Filterbank *bank = spectrum->bank;
    float *samples = spectrum->samples, *real = spectrum->parts,
          *imaginary = real + bank->points / 2;
    /* Against the first sample, so that floats add up a faint sound on a large offset. */
    float sum = 0;
    for (uint32_t place = 0; place < bank->length; place++) sum += samples[place] - samples[0];
    float mean = samples[0] + sum / (float)bank->length;
    memset(real, 0, bank->points * sizeof(float));
    for (uint32_t place = 0, reversed = 0; place < bank->length; place++) {
        float previous = samples[place ? place - 1 : 0] - mean;
        real[reversed] = (samples[place] - mean - PRE_EMPHASIS * previous) * bank->window[place];
        uint32_t bit = bank->points / 2; /* Add one, carrying downward. */
        for (; reversed & bit; bit /= 2) reversed ^= bit;
        reversed |= bit;
    }
    transform(bank, real, imaginary);
    find_powers(bank, real, imaginary);
    for (uint32_t bin = 0; bin < bank->bins; bin++) {
        const float *weights = bank->filters + bin * bank->span;
        float energy = 0;
        for (uint32_t own = 0, at = cell(&bank->first_points, bin); own < bank->span; own++, at++)
            energy += weights[own] * real[at];
        spectrum->totals[bin] += energy;
        decibels[bin] = in_decibels(energy);
    }
    spectrum->count = bank->length - bank->shift;
    memmove(samples, samples + bank->shift, spectrum->count * sizeof *samples);
}
