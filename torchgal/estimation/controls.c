/* The sums of martingale increments under hats. `_increments` in controls.py is their definition. */

#include <stdint.h>
#include <string.h>

typedef int64_t count;

#define BLOCK 256
#define KINDS 11

/* The sums go to out (kinds, hats, factors, n), given what is `known` (3 or 3 + factors, steps, n), the bent level
 * (steps, n), the shocks (steps, n, stride) and the `weights` (hats, steps). Any leads in `known` are bent already. */
typedef struct {
    const float *known;
    count leads;
    const float *bent;
    const double *shocks;
    count stride;
    const float *weights;
    count kinds, hats, steps, factors, n;
    double *out;
} Sums;

int hat_sums(const Sums *job, count first, count last) {
    const count leads = job->leads, stride = job->stride, kinds = job->kinds, hats = job->hats, steps = job->steps;
    const count factors = job->factors, n = job->n;
    const float *known = job->known, *bent = job->bent, *weights = job->weights;
    const double *shocks = job->shocks;
    _Alignas(64) float terms[KINDS][BLOCK], z[BLOCK], totals[kinds * hats][BLOCK];
    for (count start = first; start < last; start += BLOCK)
        for (count factor = 0; factor < factors; factor++) {
            const count some = last - start < BLOCK ? last - start : BLOCK, plane = steps * n;
            memset(totals, 0, sizeof totals);
            for (count t = 0; t < steps; t++) {
                const count at = t * n + start;
                const float *x = known + at, *now = x + plane, *so_far = now + plane, *curve = bent + at;
                float(*rest)[BLOCK] = terms + (leads ? 6 : 4);
                for (count i = 0; i < some; i++) z[i] = shocks[(at + i) * stride + factor];
                for (count i = 0; i < some; i++) {
                    terms[0][i] = z[i], terms[1][i] = z[i] * x[i];
                    terms[2][i] = z[i] * so_far[i], terms[3][i] = terms[2][i] * x[i];
                }
                for (count i = 0; leads && i < some; i++)
                    terms[4][i] = z[i] * so_far[(1 + factor) * plane + i], terms[5][i] = terms[4][i] * so_far[i];
                for (count i = 0; i < some; i++) rest[0][i] = z[i] * curve[i], rest[1][i] = rest[0][i] * so_far[i];
                for (count i = 0; i < some; i++)
                    rest[2][i] = terms[1][i] * x[i], rest[3][i] = z[i] * z[i] - 1, rest[4][i] = z[i] * now[i];
                for (count hat = 0; hat < hats; hat++) {
                    const float weight = weights[hat * steps + t];
                    for (count kind = 0; weight && kind < kinds; kind++)
                        for (count i = 0; i < some; i++) totals[kind * hats + hat][i] += weight * terms[kind][i];
                }
            }
            for (count row = 0; row < kinds * hats; row++)
                for (count i = 0; i < some; i++) job->out[(row * factors + factor) * n + start + i] = totals[row][i];
        }
    return 1;
}
