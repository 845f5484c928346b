/* A budget's step. It does what Budget.decide, Allocation.proportions and rebalance.invested do in torch, whose sums over
   a few assets are slow. Comparisons are written so that a NaN stays one. */

#include <math.h>
#include <stdint.h>
#include <stdlib.h>

typedef int64_t count;

/* This many rows are worked on side by side, in vector registers. */
#define LANES 32
#define EACH_LANE _Pragma("GCC unroll 1") for (int i = 0; i < LANES; i++)
typedef double Lanes[LANES];

static const double TINY = 1e-300, NO_ROOM = 1e-12, ROUNDING = 1e-14;

static inline double positive(double x) { return x < 0 ? 0 : x; }

static void normalise(count assets, Lanes *restrict mix) {
    Lanes total = {0};
    for (count a = 0; a < assets; a++) EACH_LANE total[i] += mix[a][i] = positive(mix[a][i]) + TINY;
    for (count a = 0; a < assets; a++) EACH_LANE mix[a][i] /= total[i];
}

static void limit(count assets, const double *low, const double *high, Lanes *restrict mix) {
    Lanes missing, room = {0}, share;
    EACH_LANE missing[i] = 1;
    for (count a = 0; a < assets; a++) {
        const double least = low[a], most = high[a];
        EACH_LANE {
            const double raised = mix[a][i] < least ? least : mix[a][i];
            missing[i] -= mix[a][i] = raised > most ? most : raised;
        }
    }
    for (count a = 0; a < assets; a++) {
        const double least = low[a], most = high[a];
        EACH_LANE room[i] += missing[i] > 0 ? most - mix[a][i] : mix[a][i] - least;
    }
    /* Below rounding there is nothing to mend, and products with TINY would be very slow. */
    EACH_LANE share[i] = fabs(missing[i]) < ROUNDING / 10 ? 0 : missing[i] / (room[i] < NO_ROOM ? NO_ROOM : room[i]);
    for (count a = 0; a < assets; a++) {
        const double least = low[a], most = high[a];
        EACH_LANE mix[a][i] += share[i] * (missing[i] > 0 ? most - mix[a][i] : mix[a][i] - least);
    }
}

/* A row that has settled takes no more steps, so its answer does not depend on its neighbours. */
static void invested(count assets, const Lanes funds, const Lanes *held, const Lanes *mix, const double *cost,
                     double *restrict total) {
    Lanes rounding, excess, slope;
    EACH_LANE total[i] = funds[i], rounding[i] = fabs(funds[i]);
    for (count a = 0; a < assets; a++) EACH_LANE rounding[i] += held[a][i];
    for (count round = 0, open = 1; open && round <= assets; round++) {
        EACH_LANE excess[i] = total[i] - funds[i], slope[i] = 1;
        for (count a = 0; a < assets; a++) EACH_LANE {
            const double trade = mix[a][i] * total[i] - held[a][i];
            excess[i] += cost[a] * fabs(trade);
            slope[i] += copysign(cost[a] * mix[a][i], trade);
        }
        open = 0;
        EACH_LANE {
            const count settled = excess[i] <= ROUNDING * rounding[i];
            total[i] -= (settled ? 0 : excess[i]) / slope[i];
            open |= 1 - settled;
        }
    }
}

/* Rows run through the scenarios of one strategy after another. The wish of each starts at the given strides. `paid` is
 * null without contributions, and `low` and `high` are if they cannot bind. */
typedef struct {
    count scenarios, assets, spends, owes, by_strategy, by_scenario;
    const double *wish, *held, *income, *paid, *cost, *low, *high;
    double *decisions;
} Trades;

int decide(const Trades *job, count first, count last) {
    const count assets = job->assets, size = assets + job->spends + (job->paid != 0) + job->owes;
    Lanes *const mix = aligned_alloc(sizeof(Lanes), 2 * assets * sizeof(Lanes)), *const held = mix + assets;
    if (!mix) return 0;
    count strategy = first / job->scenarios, scenario = first % job->scenarios;
    for (count start = first; start < last; start += LANES) {
        const int some = last - start < LANES ? last - start : LANES;
        Lanes funds = {0}, net = {0}, income = {0}, paid = {0}, spent = {0}, total;
        for (count a = 0; some < LANES && a < assets; a++) EACH_LANE mix[a][i] = 1, held[a][i] = 0;
        for (int i = 0; i < some; i++) {
            const double *wish = job->wish + strategy * job->by_strategy + scenario * job->by_scenario;
            for (count a = 0; a < assets; a++) mix[a][i] = wish[a], held[a][i] = job->held[(start + i) * assets + a];
            income[i] = job->income[start + i];
            if (job->paid) paid[i] = job->paid[start + i];
            if (job->spends) spent[i] = wish[assets] > 1 ? 1 : positive(wish[assets]);
            if (++scenario == job->scenarios) scenario = 0, strategy++;
        }
        for (count a = 0; a < assets; a++) EACH_LANE funds[i] += held[a][i], net[i] += held[a][i] * (1 - job->cost[a]);
        EACH_LANE {
            net[i] = net[i] + income[i] + paid[i];
            spent[i] *= positive(net[i]);
            funds[i] = funds[i] + income[i] + paid[i] - spent[i];
        }
        normalise(assets, mix);
        if (job->low) limit(assets, job->low, job->high, mix);
        invested(assets, funds, held, mix, job->cost, total);
        for (count a = 0; a < assets; a++) EACH_LANE mix[a][i] *= positive(total[i]);
        EACH_LANE net[i] = positive(-net[i]);
        for (int i = 0; i < some; i++) {
            double *decision = job->decisions + (start + i) * size;
            for (count a = 0; a < assets; a++) *decision++ = mix[a][i];
            if (job->spends) *decision++ = spent[i];
            if (job->paid) *decision++ = paid[i];
            if (job->owes) *decision = net[i];
        }
    }
    free(mix);
    return 1;
}

/* The first `assets` of each row's `size` numbers, times or over their scenario's growth, and maybe the row's last. */
typedef struct {
    count scenarios, assets, size, divides, keeps_last;
    const double *rows, *growth;
    double *out;
} Scaling;

int scale(const Scaling *job, count first, count last) {
    const count scenarios = job->scenarios, assets = job->assets, size = job->size, keeps_last = job->keeps_last;
    const double *row = job->rows + first * size;
    double *restrict out = job->out + first * (assets + keeps_last);
    for (count scenario = first % scenarios; first < last; first++, row += size) {
        const double *growth = job->growth + scenario * assets;
        if (job->divides)
            for (count a = 0; a < assets; a++) *out++ = row[a] / growth[a];
        else
            for (count a = 0; a < assets; a++) *out++ = row[a] * growth[a];
        if (keeps_last) *out++ = row[size - 1];
        if (++scenario == scenarios) scenario = 0;
    }
    return 1;
}
