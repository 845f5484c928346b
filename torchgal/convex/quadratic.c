/* A small, strictly convex quadratic program with lower bounds and at most one equality, by the primal active-set method
 * (Nocedal and Wright, chapter 16). quadratic.py states the program, and checks the answer. */

#include <math.h>
#include <stdint.h>
#include <stdlib.h>

typedef int64_t count;

/* Factors the part of `hessian` in the `size` variables that are `loose` as L L'. Returns 0 unless it is positive definite. */
static int factor(const double *hessian, count n, const count *loose, count size, double *lower) {
    for (count i = 0; i < size; i++)
        for (count j = 0; j <= i; j++) {
            double sum = hessian[loose[i] * n + loose[j]];
            for (count k = 0; k < j; k++) sum -= lower[i * n + k] * lower[j * n + k];
            if (j == i && !(sum > 0)) return 0;
            lower[i * n + j] = j < i ? sum / lower[j * n + j] : sqrt(sum);
        }
    return 1;
}

/* Replaces x by the solution of L L' y = x. */
static void substitute(const double *lower, count n, count size, double *x) {
    for (count i = 0; i < size; i++) {
        for (count k = 0; k < i; k++) x[i] -= lower[i * n + k] * x[k];
        x[i] /= lower[i * n + i];
    }
    for (count i = size - 1; i >= 0; i--) {
        x[i] /= lower[i * n + i];
        for (count k = 0; k < i; k++) x[k] -= lower[i * n + k] * x[i];
    }
}

/* Starts from d = 0, and writes d and the equality's `price`. A `row` of zeros is no equality. It stops once no variable
 * at its floor has a reduced cost below -tolerance, or when it cannot go on. */
void minimise(count n, const double *hessian, const double *slopes, const double *floor, const double *row,
              double tolerance, double *d, double *price) {
    double *lower = malloc((n + 3) * n * sizeof *lower + n * sizeof(count));
    if (!lower) return;
    double *costs = lower + n * n, *step = costs + n, *turn = step + n;
    count *loose = (count *)(turn + n), size = 0;
    for (count i = 0; i < n; i++)
        if (floor[i] < 0) loose[size++] = i;
    /* A whole Newton step is taken twice, since the second mends the rounding of the first. */
    for (count round = 0, whole = 0; round < 12 * n + 12; round++) {
        for (count i = 0; i < n; i++) {
            costs[i] = slopes[i] + *price * row[i];
            for (count j = 0; j < n; j++) costs[i] += hessian[i * n + j] * d[j];
        }
        if (whole == 2) {
            count best = -1;
            for (count k = 0; k < size; k++) costs[loose[k]] = 0;
            for (count i = 0; i < n; i++)
                if (costs[i] < (best < 0 ? -tolerance : costs[best])) best = i;
            if (best < 0) break;
            loose[size++] = best, whole = 0;
            continue;
        }
        if (!whole && !factor(hessian, n, loose, size, lower)) break;
        double missed = 0, reach = 0, share = 1;
        for (count k = 0; k < size; k++) step[k] = -costs[loose[k]], turn[k] = row[loose[k]];
        substitute(lower, n, size, step), substitute(lower, n, size, turn);
        for (count i = 0; i < n; i++) missed += row[i] * d[i];
        for (count k = 0; k < size; k++) missed += row[loose[k]] * step[k], reach += row[loose[k]] * turn[k];
        const double rise = reach > 0 ? missed / reach : 0;
        count blocking = -1;
        for (count k = 0; k < size; k++) {
            step[k] -= rise * turn[k];
            const double room = floor[loose[k]] - d[loose[k]];
            if (step[k] < 0 && share * step[k] < room) share = room / step[k], blocking = k;
        }
        *price += rise;
        for (count k = 0; k < size; k++) d[loose[k]] = fmax(d[loose[k]] + share * step[k], floor[loose[k]]);
        whole = blocking < 0 ? whole + 1 : 0;
        if (blocking >= 0) d[loose[blocking]] = floor[loose[blocking]], loose[blocking] = loose[--size];
    }
    free(lower);
}
