/* Arithmetic that compilers vectorise, for several kernels. */

#include <stdint.h>
#include <string.h>

/* Asks for memory that will soon be needed. Processors foresee a walk along one row, but not the jump to the next. */
static inline void foresee(const void *first, size_t bytes) {
    enum { LINE = 64 };
    for (size_t at = 0; at < bytes; at += LINE) __builtin_prefetch((const char *)first + at);
}

/* a * b + c, in one step where the processor has it. Like torch's products of matrices, that moves the last bit. */
#if defined(__FMA__) || defined(__aarch64__)
#define MAD(a, b, c) _Generic(b, float: __builtin_fmaf, double: __builtin_fma)(a, b, c)
#else
#define MAD(a, b, c) ((a) * (b) + (c))
#endif

/* Both exponentials are 2^k exp(r), with |r| <= log(2) / 2, and hold while that neither overflows nor underflows. Adding
 * the rounder leaves k's exponent in the low bits. The first part of log(2) is so short that its multiples are exact (Cody
 * and Waite 1980). */
static inline float exp_of_float(float x) {
    const float rounder = 0x1.8p23f + 127, shifted = MAD(x, 1.44269504f, rounder), k = shifted - rounder;
    const float r = MAD(k, 2.12194440e-4f, MAD(k, -0.693359375f, x));
    static const float INVERSE_FACTORIALS[] = {1, 1, 1. / 2, 1. / 6, 1. / 24, 1. / 120, 1. / 720, 1. / 5040};
    float sum = INVERSE_FACTORIALS[7], power;
#pragma GCC unroll 16
    for (int degree = 6; degree >= 0; degree--) sum = MAD(sum, r, INVERSE_FACTORIALS[degree]);
    uint32_t bits;
    memcpy(&bits, &shifted, sizeof bits);
    bits <<= 23;
    memcpy(&power, &bits, sizeof bits);
    return sum * power;
}

static inline double exp_of_double(double x) {
    const double rounder = 0x1.8p52 + 1023, shifted = MAD(x, 1.4426950408889634, rounder), k = shifted - rounder;
    const double r = MAD(k, -1.9082149292705877e-10, MAD(k, -0x1.62e42feep-1, x));
    static const double INVERSE_FACTORIALS[] = {1,          1,           1. / 2,       1. / 6,        1. / 24,
                                                1. / 120,   1. / 720,    1. / 5040,    1. / 40320,    1. / 362880,
                                                1. / 3628800, 1. / 39916800, 1. / 479001600, 1. / 6227020800};
    double sum = INVERSE_FACTORIALS[13], power;
#pragma GCC unroll 16
    for (int degree = 12; degree >= 0; degree--) sum = MAD(sum, r, INVERSE_FACTORIALS[degree]);
    uint64_t bits;
    memcpy(&bits, &shifted, sizeof bits);
    bits <<= 52;
    memcpy(&power, &bits, sizeof bits);
    return sum * power;
}
