/* The logarithm of a weighted sum of exponentials, without temporaries. `Entropic.threshold` is its definition. */

#include <math.h>

#include "../../vectors.h"

typedef int64_t count;

/* Sums and maxima are taken side by side for this many scenarios. */
#define BLOCK 256
/* A term with a lower exponent is taken at this one, which is still nothing beside the largest term. */
#define FAINTEST -700.0

/* Each row of `losses` (rows, n) gives log sum exp(log_prob + aversion * loss), or NaN if torch must decide. */
typedef struct {
    const double *losses, *log_prob;
    double aversion;
    count n;
    double *out;
} Sums;

int log_sums(const Sums *job, count first, count last) {
    const count n = job->n;
    const double aversion = job->aversion, *log_prob = job->log_prob;
    for (count row = first; row < last; row++) {
        const double *loss = job->losses + row * n;
        double tops[BLOCK], sums[BLOCK] = {0}, top = -INFINITY;
        for (int i = 0; i < BLOCK; i++) tops[i] = -INFINITY;
        for (count at = 0; at < n; at += BLOCK)
            for (count i = 0; i < (n - at < BLOCK ? n - at : BLOCK); i++) {
                const double x = MAD(loss[at + i], aversion, log_prob[at + i]);
                tops[i] = x > tops[i] ? x : tops[i];
            }
        for (int i = 0; i < BLOCK; i++) top = tops[i] > top ? tops[i] : top;
        for (count at = 0; at < n; at += BLOCK) {
            const count some = n - at < BLOCK ? n - at : BLOCK;
            double exponents[BLOCK];
            for (count i = 0; i < some; i++) {
                const double x = MAD(loss[at + i], aversion, log_prob[at + i]) - top;
                exponents[i] = x < FAINTEST ? FAINTEST : x;
            }
            for (count i = 0; i < some; i++) sums[i] += exp_of_double(exponents[i]);
        }
        double sum = 0;
        for (int i = 0; i < BLOCK; i++) sum += sums[i];
        job->out[row] = top + log(sum);
    }
    return 1;
}
