/* Trading into no-trade bands, one row at a time. It does what bands.py does in torch, where sums over a few assets are slow. */

#include <stdint.h>
#include <stdlib.h>

enum { ROWS = 16 };
enum { AT_LIMIT, KEPT, BOUGHT, SOLD };

static inline float cut(float x, float low, float high) {
    x = x < low ? low : x;
    return x > high ? high : x;
}

/* The common shifts of some rows, by bisection. The rows run along the inner loop, so that it is vectorised. */
static void shifts(int64_t rows, int64_t assets, int64_t bisections, const double *held, const double *lower,
                   const double *upper, const double *low, const double *high, float *work, float *restrict shift) {
    for (int64_t n = 0; n < ROWS; n++) {
        shift[n] = 0;
        for (int64_t a = 0, at = (n < rows ? n : 0) * assets; a < assets; a++, at++) {
            float *own = work + 3 * a * ROWS + n;
            own[0] = held[at], own[ROWS] = lower[at], own[2 * ROWS] = upper[at];
        }
    }
    float step = 1;
    for (int64_t round = 0; round < bisections; round++, step /= 2) {
        float total[ROWS] = {0};
        for (int64_t a = 0; a < assets; a++) {
            const float *own = work + 3 * a * ROWS, least = low[a], most = high[a];
#pragma GCC unroll 1
            for (int n = 0; n < ROWS; n++)
                total[n] += cut(cut(own[n] - shift[n], own[ROWS + n], own[2 * ROWS + n]) + shift[n], least, most);
        }
        for (int n = 0; n < ROWS; n++) shift[n] -= total[n] > 1 ? step : total[n] < 1 ? -step : 0;
    }
}

/* The tables are (rows, assets), and the limits (assets,). Sides get what happened to each asset. */
typedef struct {
    int64_t assets, bisections;
    const double *held, *lower, *upper, *low, *high;
    double *mix;
    int8_t *sides;
} Bands;

int nearest(const Bands *job, int64_t first, int64_t last) {
    const int64_t assets = job->assets, rows = last - first, at = first * assets;
    const double *held = job->held + at, *lower = job->lower + at, *upper = job->upper + at, *low = job->low, *high = job->high;
    double *mix = job->mix + at;
    int8_t *sides = job->sides + at;
    float shift[ROWS], *work = malloc(3 * ROWS * assets * sizeof *work);
    if (!work) return 0;
    for (int64_t n = 0; n < rows; n++, held += assets, lower += assets, upper += assets, mix += assets, sides += assets) {
        if (n % ROWS == 0) shifts(rows - n, assets, job->bisections, held, lower, upper, low, high, work, shift);
        double missing = 1, moving = 0;
        for (int64_t a = 0; a < assets; a++) {
            double least = lower[a] + shift[n % ROWS], most = upper[a] + shift[n % ROWS];
            int buying = held[a] < least, selling = !buying & (held[a] > most);
            double free = held[a] > most ? most : held[a];
            free = held[a] < least ? least : free;
            double within = free < low[a] ? low[a] : free;
            missing -= mix[a] = within > high[a] ? high[a] : within;
            sides[a] = (mix[a] == free) * (KEPT + buying + 2 * selling);
            moving += sides[a] >= BOUGHT;
        }
        missing /= moving < 1 ? 1 : moving;
        for (int64_t a = 0; a < assets; a++) mix[a] += missing * (sides[a] >= BOUGHT);
    }
    free(work);
    return 1;
}

/* The gradients in held, lower and upper, from that in the mix. */
void backward(int64_t rows, int64_t assets, const int8_t *sides, const double *given, double *held, double *lower,
              double *upper) {
    for (int64_t first = 0; first < rows * assets; first += assets) {
        double shared = 0, moving = 0;
        for (int64_t at = first; at < first + assets; at++) {
            shared += given[at] * (sides[at] >= BOUGHT);
            moving += sides[at] >= BOUGHT;
        }
        shared /= moving < 1 ? 1 : moving;
        for (int64_t at = first; at < first + assets; at++) {
            double own = given[at] - shared;
            held[at] = own * (sides[at] == KEPT), lower[at] = own * (sides[at] == BOUGHT), upper[at] = own * (sides[at] == SOLD);
        }
    }
}
