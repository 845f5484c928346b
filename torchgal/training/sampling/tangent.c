/* A weighted sum of strategies. `combine` in tangent.py is its definition. */

#include <stdint.h>

typedef int64_t count;

/* The columns are (strategies, n). */
typedef struct {
    const double *weights, *columns;
    count strategies, n;
    double *total;
} Mix;

int combine(const Mix *job, count first, count last) {
    double *restrict total = job->total;
    for (count i = first; i < last; i++) total[i] = 0;
    for (count k = 0; k < job->strategies; k++) {
        const double weight = job->weights[k], *column = job->columns + k * job->n;
        if (weight != 0)
            for (count i = first; i < last; i++) total[i] += weight * column[i];
    }
    return 1;
}
