/* Small arithmetic. Unlike libm's, these are vectorised and give the same bits on every machine,
 * and a program that need not load libm takes half a megabyte less. */
#ifndef SGMM_NUMBERS_H
#define SGMM_NUMBERS_H

#include <stdint.h>
#include <string.h>

#define LOG_TWO 0.6931471805599453
#define LESSER(first, second) ((first) < (second) ? (first) : (second))
#define GREATER(first, second) ((first) > (second) ? (first) : (second))

/* A second copy for AVX2, chosen when the program loads. It gives the same bits. */
#if __GNUC__ >= 8 && defined __x86_64__ && defined __GLIBC__ && !defined __SANITIZE_THREAD__
#define WIDE __attribute__((target_clones("avx2", "default"), flatten))
#elif defined __GNUC__
#define WIDE __attribute__((flatten)) /* so that the lengths of loops are constants */
#else
#define WIDE
#endif

#ifdef __GNUC__
#define SELDOM __attribute__((cold, noinline)) /* so that none of it is moved into a hot loop */
#else
#define SELDOM
#endif

static inline int clamp(int value, int least, int most) {
    return value < least ? least : LESSER(value, most);
}

static inline float mean_of(const float *values, int count) {
    float sum = 0;
    for (int place = 0; place < count; place++) sum += values[place];
    return sum / (float)count;
}

static inline void add_scaled(float *restrict total, const float *row, float scale, size_t count) {
    for (size_t place = 0; place < count; place++) total[place] += scale * row[place];
}

static inline float as_float(uint32_t bits) {
    float value;
    memcpy(&value, &bits, sizeof value);
    return value;
}

/* A power of two, times Taylor's series for the rest. The value is held within 80 of zero. */
static inline float exponential(float value) {
    float octaves = LESSER(GREATER(value, -80), 80) * (float)(1 / LOG_TWO);
    int32_t exponent = (int32_t)(octaves + 127.5f);
    float rest = (octaves - (float)(exponent - 127)) * (float)LOG_TWO;
    float tail = 1.0f / 6 + rest * (1.0f / 24 + rest * (1.0f / 120 + rest * (1.0f / 720)));
    return (1 + rest * (1 + rest * (0.5f + rest * tail))) * as_float((uint32_t)exponent << 23);
}

/* Of a value above zero: its exponent, and the series of 2 artanh for the rest. */
static inline float logarithm(float value) {
    uint32_t bits;
    memcpy(&bits, &value, sizeof bits);
    int32_t exponent = (int32_t)((bits + (1u << 22)) >> 23) - 127;
    value = as_float(bits - ((uint32_t)exponent << 23)); /* which leaves from 0.75 to 1.5 */
    float ratio = (value - 1) / (value + 1), square = ratio * ratio;
    float series = 1 + square * (1.0f / 3 + square * (0.2f + square * (1.0f / 7)));
    return (float)exponent * (float)LOG_TWO + 2 * ratio * series;
}

/* A float's bits are nearly its logarithm (Schraudolph, 1999), so these two are within 4%. */
#define BITS_OF_ONE (126.943f * (1 << 23))
#define BITS_A_NEPER (float)((1 << 23) / LOG_TWO)

/* Of a value up to zero. */
static inline float rough_exponential(float value) {
    float bits = value * BITS_A_NEPER + BITS_OF_ONE;
    return as_float((uint32_t)(int32_t)GREATER(bits, 1 << 26));
}

static inline float rough_logarithm(float value) {
    int32_t bits;
    memcpy(&bits, &value, sizeof bits);
    return ((float)bits - BITS_OF_ONE) * (1 / BITS_A_NEPER);
}

#endif
