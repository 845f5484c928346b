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

/* The polynomial with these coefficients, the constant one first, by Horner's rule. */
#define POLYNOMIAL(x, ...)                                                                                    \
    ({                                                                                                        \
        const __typeof__(x) coefficients[] = {__VA_ARGS__};                                                   \
        enum { TERMS = sizeof coefficients / sizeof *coefficients };                                          \
        __typeof__(x + 0) sum = coefficients[TERMS - 1];                                                      \
        _Pragma("GCC unroll 24") for (int at = TERMS - 2; at >= 0; at--) sum = MAD(sum, x, coefficients[at]); \
        sum;                                                                                                  \
    })

/* Both exponentials are 2^k exp(r), with |r| <= log(2) / 2, and hold while that neither overflows nor underflows. Adding
 * the rounder leaves k's exponent in the low bits. The first part of log(2) is so short that its multiples are exact (Cody
 * and Waite 1980). */
static inline float exp_of_float(float x) {
    const float rounder = 0x1.8p23f + 127, shifted = MAD(x, 1.44269504f, rounder), k = shifted - rounder;
    const float r = MAD(k, 2.12194440e-4f, MAD(k, -0.693359375f, x));
    const float sum = POLYNOMIAL(r, 1, 1, 1. / 2, 1. / 6, 1. / 24, 1. / 120, 1. / 720, 1. / 5040);
    float power;
    uint32_t bits;
    memcpy(&bits, &shifted, sizeof bits);
    bits <<= 23;
    memcpy(&power, &bits, sizeof bits);
    return sum * power;
}

static inline double exp_of_double(double x) {
    const double rounder = 0x1.8p52 + 1023, shifted = MAD(x, 1.4426950408889634, rounder), k = shifted - rounder;
    const double r = MAD(k, -1.9082149292705877e-10, MAD(k, -0x1.62e42feep-1, x));
    const double sum = POLYNOMIAL(r, 1, 1, 1. / 2, 1. / 6, 1. / 24, 1. / 120, 1. / 720, 1. / 5040, 1. / 40320, 1. / 362880,
                                  1. / 3628800, 1. / 39916800, 1. / 479001600, 1. / 6227020800);
    double power;
    uint64_t bits;
    memcpy(&bits, &shifted, sizeof bits);
    bits <<= 52;
    memcpy(&power, &bits, sizeof bits);
    return sum * power;
}

/* Both logarithms hold for finite normal numbers above zero. With x = 2^k (1 + f), 1 + f within a factor sqrt(2) of 1, and
 * s = f / (2 + f), log(1 + f) = 2 atanh(s) = f - s (f - s^2 (2/3 + 2/5 s^2 + ...)). The leading f is exact. */
static inline float log_of_float(float x) {
    const uint32_t one = 0x3f800000, root_of_half = 0x3f3504f3;
    uint32_t bits;
    memcpy(&bits, &x, sizeof bits);
    bits += one - root_of_half;
    const float k = (int32_t)(bits >> 23) - 127;
    bits = (bits & 0x7fffff) + root_of_half;
    memcpy(&x, &bits, sizeof bits);
    const float f = x - 1, s = f / (2 + f), z = s * s, rest = z * POLYNOMIAL(z, 2. / 3, 2. / 5, 2. / 7, 2. / 9);
    return MAD(k, 0.693359375f, MAD(k, -2.12194440e-4f, MAD(s, rest - f, f)));
}

static inline double log_of_double(double x) {
    const uint64_t one = 0x3ff0000000000000, root_of_half = 0x3fe6a09e667f3bcd, two_to_52 = 0x4330000000000000;
    uint64_t bits;
    memcpy(&bits, &x, sizeof bits);
    bits += one - root_of_half;
    const uint64_t exponent = bits >> 52 | two_to_52; /* few processors convert vectors of long integers */
    double k;
    memcpy(&k, &exponent, sizeof k);
    k -= 0x1p52 + 1023;
    bits = (bits & 0xfffffffffffff) + root_of_half;
    memcpy(&x, &bits, sizeof bits);
    const double f = x - 1, s = f / (2 + f), z = s * s;
    const double rest = z * POLYNOMIAL(z, 2. / 3, 2. / 5, 2. / 7, 2. / 9, 2. / 11, 2. / 13, 2. / 15, 2. / 17, 2. / 19, 2. / 21);
    return MAD(k, 0x1.62e42feep-1, MAD(k, 1.9082149292705877e-10, MAD(s, rest - f, f)));
}

/* Below 1, erf(x) = x + x P(x^2). From there to where it rounds to 1, erf(x) = 1 - Q(x - 1)^4. P and Q are fits by least
 * squares on Chebyshev nodes, weighted for the error of erf, which is below a third of the last place. */
static inline float erf_of_float(float x) {
    const float size = __builtin_fabsf(x), z = x * x, u = (size > 4 ? 4 : size) - 1;
    const float near = POLYNOMIAL(z, 0.128379166, -0.376126269, 0.112835975, -0.0268543288, 0.00518931194, -0.000801885499,
                                  7.88249711e-05);
    const float far = POLYNOMIAL(u, 0.629769525, -0.415486591, 0.00433878629, 0.050738638, -0.00355822037, -0.00570887971,
                                 0.00147657767, -2.95647969e-05, -1.79990902e-05);
    return size >= 1 ? __builtin_copysignf(MAD(-far * far, far * far, 1), x) : MAD(x, near, x);
}

static inline double erf_of_double(double x) {
    const double size = __builtin_fabs(x), z = x * x, u = (size > 6 ? 6 : size) - 1;
    const double near = POLYNOMIAL(z, 0.12837916709551256, -0.37612638903183543, 0.1128379167094513, -0.026866170643256995,
                                   0.0052239776072699456, -0.00085483259825432252, 0.00012055295112667001,
                                   -1.4924740785377576e-05, 1.6447471190594618e-06, -1.6208829856810202e-07,
                                   1.3721520406351094e-08, -7.7985438505499473e-10);
    const double far = POLYNOMIAL(u, 0.62976951390340985, -0.41548532216163042, 0.0043157217267216792, 0.05089054942690114,
                                  -0.0040309795045262069, -0.0049308296842549967, 0.00077679462019229057,
                                  0.00029611685420838179, -7.3406779659160022e-05, -9.4951682976942162e-06,
                                  3.6167531717549362e-06, 2.7251430485613261e-07, -1.4477035191040676e-07,
                                  -4.5935061089442173e-09, 1.2258152305383753e-09, 2.601705128149693e-09,
                                  -1.0290542691484828e-09, 1.8548232461783421e-10, -1.8840429961456481e-11,
                                  1.0549565549859154e-12, -2.5594550507853122e-14);
    return size >= 1 ? __builtin_copysign(MAD(-far * far, far * far, 1), x) : MAD(x, near, x);
}
