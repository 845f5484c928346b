/* Exponentials of random walks, in one pass. `_in_torch` in walks.py is their definition. */

#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#include "../vectors.h"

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

#define ABS(x) _Generic(x, float: __builtin_fabsf, double: __builtin_fabs)(x)

/* Repeats the first `period` numbers until there are `length`. */
static inline void repeat(char *out, const void *first, count period, count length, size_t size) {
    memcpy(out, first, period * size);
    for (count done = period; done < length; done *= 2) memcpy(out + done * size, out, (2 * done < length ? done : length - done) * size);
}

#define DEFINE_WALKS(real, whole)                                                                         \
    int walks_in_##real(const Walks *job, count first, count last) {                                      \
        const count assets = job->assets, width = (last - first) * assets;                                \
        real *walk = calloc(3 * width, sizeof(real)), *median = walk + width, *reach = median + width;    \
        if (!walk) return 0;                                                                              \
        const real size = job->size, longest = job->longest;                                              \
        whole strayed = 0;                                                                                \
        repeat((char *)reach, job->reach, assets, width, sizeof(real));                                   \
        repeat((char *)((real *)job->paths + first * assets), job->medians, assets, width, sizeof(real)); \
        for (count t = 1; t < job->dates; t++) {                                                          \
            const real *steps = (const real *)job->steps + (t - 1) * job->stride + first * assets;        \
            real *paths = (real *)job->paths + (t * job->scenarios + first) * assets;                     \
            repeat((char *)median, (const real *)job->medians + t * assets, assets, width, sizeof(real)); \
            for (count i = 0; i < width; i++) {                                                           \
                walk[i] = MAD(steps[i], size, walk[i]);                                                   \
                strayed += ABS(steps[i]) > longest ? 1 : 0;                                               \
                strayed += ABS(walk[i]) <= reach[i] ? 0 : 1; /* or NaN */                                 \
            }                                                                                             \
            for (count i = 0; i < width; i++) paths[i] = exp_of_##real(walk[i]) * median[i];              \
        }                                                                                                 \
        if (strayed) __atomic_store_n(job->strayed, 1, __ATOMIC_RELAXED);                                 \
        free(walk);                                                                                       \
        return 1;                                                                                         \
    }

DEFINE_WALKS(float, uint32_t)
DEFINE_WALKS(double, uint64_t)
