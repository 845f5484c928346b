/* Exponentials of random walks, in one pass. `_in_torch` in walks.py is their definition. */

#include <stdint.h>
#include <stdlib.h>
#include <string.h>

typedef int64_t count;

/* The steps of each date lie `stride` apart, and are taken times `size`. They may lie where their paths will. The other
 * tables are the paths (dates, scenarios, assets), the medians (dates, assets), and each asset's reach. */
typedef struct {
    const void *steps;
    count stride;
    double size, longest;
    count dates, scenarios, assets;
    const void *medians, *reach;
    void *paths;
    int64_t *strayed;
} Walks;

#if defined(__FMA__) || defined(__aarch64__)
#define MAD(a, b, c) _Generic(b, float: __builtin_fmaf, double: __builtin_fma)(a, b, c)
#else
#define MAD(a, b, c) ((a) * (b) + (c))
#endif
#define ABS(x) _Generic(x, float: __builtin_fabsf, double: __builtin_fabs)(x)

/* Both exponentials are 2^k exp(r), with |r| <= log(2) / 2, in a form that compilers vectorise. Adding the rounder leaves
 * k's exponent in the low bits. The first part of log(2) is so short that its multiples are exact (Cody and Waite 1980). */
static inline float exp_of_float(float x) {
    const float rounder = 0x1.8p23f + 127, shifted = MAD(x, 1.44269504f, rounder), k = shifted - rounder;
    const float r = MAD(k, 2.12194440e-4f, MAD(k, -0.693359375f, x));
    static const float INVERSE_FACTORIALS[] = {1, 1, 1. / 2, 1. / 6, 1. / 24, 1. / 120, 1. / 720, 1. / 5040};
    float sum = INVERSE_FACTORIALS[7], power;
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
    for (int degree = 12; degree >= 0; degree--) sum = MAD(sum, r, INVERSE_FACTORIALS[degree]);
    uint64_t bits;
    memcpy(&bits, &shifted, sizeof bits);
    bits <<= 52;
    memcpy(&power, &bits, sizeof bits);
    return sum * power;
}

/* Repeats the first `period` numbers until there are `length`. */
static inline void repeat(char *out, const void *first, count period, count length, size_t size) {
    memcpy(out, first, period * size);
    for (count done = period; done < length; done *= 2) memcpy(out + done * size, out, (2 * done < length ? done : length - done) * size);
}

#define DEFINE_WALKS(real, whole)                                                                           \
    int walks_in_##real(const Walks *job, count first, count last) {                                        \
        const count assets = job->assets, width = (last - first) * assets;                                  \
        real *walk = calloc(3 * width, sizeof(real)), *median = walk + width, *reach = median + width; \
        if (!walk) return 0;                                                                                \
        const real size = job->size, longest = job->longest;                                                \
        whole strayed = 0;                                                                                  \
        repeat((char *)reach, job->reach, assets, width, sizeof(real));                                     \
        repeat((char *)((real *)job->paths + first * assets), job->medians, assets, width, sizeof(real));   \
        for (count t = 1; t < job->dates; t++) {                                                            \
            const real *steps = (const real *)job->steps + (t - 1) * job->stride + first * assets;          \
            real *paths = (real *)job->paths + (t * job->scenarios + first) * assets;                       \
            repeat((char *)median, (const real *)job->medians + t * assets, assets, width, sizeof(real));   \
            for (count i = 0; i < width; i++) {                                                             \
                walk[i] = MAD(steps[i], size, walk[i]);                                                     \
                strayed += ABS(steps[i]) > longest ? 1 : 0;                           \
                strayed += ABS(walk[i]) <= reach[i] ? 0 : 1; /* or NaN */                                    \
            }                                                                                               \
            for (count i = 0; i < width; i++) paths[i] = exp_of_##real(walk[i]) * median[i];                \
        }                                                                                                   \
        if (strayed) __atomic_store_n(job->strayed, 1, __ATOMIC_RELAXED);                                   \
        free(walk);                                                                                         \
        return 1;                                                                                           \
    }

DEFINE_WALKS(float, uint32_t)
DEFINE_WALKS(double, uint64_t)
