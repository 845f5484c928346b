/* A budget's holdings after trading, one row at a time. It does what Allocation.proportions and rebalance.invested do,
   whose sums over a few assets are slow in torch. Comparisons are written so that a NaN stays one. */

#include <math.h>
#include <stdint.h>

static const double TINY = 1e-300, NO_ROOM = 1e-12, ROUNDING = 1e-14;

static void proportions(int64_t assets, const double *wish, const double *low, const double *high, double *mix) {
    double total = 0, missing = 1, room = 0;
    for (int64_t a = 0; a < assets; a++) total += mix[a] = (wish[a] < 0 ? 0 : wish[a]) + TINY;
    for (int64_t a = 0; a < assets; a++) mix[a] /= total;
    if (!low) return;
    for (int64_t a = 0; a < assets; a++) missing -= mix[a] = mix[a] < low[a] ? low[a] : mix[a] > high[a] ? high[a] : mix[a];
    for (int64_t a = 0; a < assets; a++) room += missing > 0 ? high[a] - mix[a] : mix[a] - low[a];
    /* Below rounding there is nothing to mend, and products with TINY would be very slow. */
    if (fabs(missing) < ROUNDING / 10) return;
    double share = missing / (room < NO_ROOM ? NO_ROOM : room);
    for (int64_t a = 0; a < assets; a++) mix[a] += share * (missing > 0 ? high[a] - mix[a] : mix[a] - low[a]);
}

static double invested(int64_t assets, double funds, const double *held, const double *mix, const double *cost) {
    double total = funds;
    for (int64_t round = 0; round <= assets; round++) {
        double excess = total - funds, slope = 1, size = fabs(funds);
        for (int64_t a = 0; a < assets; a++) {
            double trade = mix[a] * total - held[a];
            excess += cost[a] * fabs(trade);
            slope += copysign(cost[a] * mix[a], trade);
            size += held[a];
        }
        if (excess <= ROUNDING * size) break;
        total -= excess / slope;
    }
    return total;
}

/* The wish of (strategy, scenario) starts at the given strides. Low and high are null if they cannot bind. */
void rebalance(int64_t strategies, int64_t scenarios, int64_t assets, int64_t by_strategy, int64_t by_scenario,
               const double *wish, const double *held, const double *funds, const double *cost, const double *low,
               const double *high, double *holdings) {
    for (int64_t k = 0, row = 0; k < strategies; k++)
        for (int64_t n = 0; n < scenarios; n++, row++) {
            double *mix = holdings + row * assets;
            proportions(assets, wish + k * by_strategy + n * by_scenario, low, high, mix);
            double total = invested(assets, funds[row], held + row * assets, mix, cost);
            for (int64_t a = 0; a < assets; a++) mix[a] *= total < 0 ? 0 : total;
        }
}
