/* Solve many small programs in a row, each from the basis of the last, and check each answer.
 *
 * Cuts on the value to go and tangents of squares are rows only while they matter: the program is solved with the few
 * that are in its slots, the most broken of the rest is swapped in, and so on until none is broken. */

#include "work.h"

#include "scan.h"
#include "simplex.h"

/* The share of a typical cost by which ties are broken: far above rounding, and far below any cost that is meant. */
#define NUDGE 1e-9
/* An infinite bound is stood in for at this many times the largest number of the program. */
#define FAR 1e7
/* A number below this share of the largest says nothing about the program's scale. */
#define NOISE 1e-13
/* An answer is accepted if its cost is within this share of its dual bound, relative to the terms of the cost. */
#define GAP 1e-7
/* A point is accepted if it misses no row by more than this share of its terms. */
#define MISSED 1e-7
/* A reduced cost below this share of its own terms is rounding. */
#define DUAL_ROUNDING 1e-10
/* Squares are touched at numbers of this many binary digits, which leaves an error of 4^-14 of their value. */
#define TANGENT_DIGITS 14
/* Rounding adds up in the inverse, so it is renewed after this many pivots. */
#define RENEWAL 100

/* Swap in an inequality if it is broken by more than the simplex method would let pass. Return whether it was. */
static int enforce(Work *w, int count, const int *columns, const double *entries, double constant) {
    double sum = constant, size = fabs(constant) + LEAST_SIZE * w->magnitude;
    for (int c = 0; c < count; c++) {
        sum += entries[c] * w->x[columns[c]];
        size += fabs(entries[c] * w->x[columns[c]]);
    }
    return sum > 10 * FEASIBLE * size && swap_in(w, count, columns, entries, constant) && choose_leaving(w) >= 0;
}

static int enforce_cut(Work *w, const double *cut) {
    int ahead = w->program->ahead, last = w->n - 1;
    const int64_t *next = w->program->next;
    double *entries = w->ratio;
    for (int d = 0; d < ahead; d++) entries[d] = cut[(d + 1) * LANES] * w->unit[next[d]] / w->unit[last];
    entries[ahead] = -1;
    for (int d = 0; d <= ahead; d++) w->candidates[d] = d < ahead ? next[d] : last;
    return enforce(w, ahead + 1, w->candidates, entries, cut[0] / w->unit[last]);
}

/* Enforce the highest of the recent cuts if it is broken, and else the highest of all. */
static int enforce_cuts(Work *w) {
    if (!w->cut_count) return 0;
    int ahead = w->program->ahead, moved = !w->finds;
    const int64_t *next = w->program->next;
    double value;
    for (int d = 0; d < ahead; d++) {
        w->point[d] = w->x[next[d]] * w->unit[next[d]];
        moved |= fabs(w->point[d] - w->scanned[d]) > NOISE * (fabs(w->point[d]) + w->magnitude * w->unit[next[d]]);
    }
    if (!moved) return enforce_cut(w, cut_of(w->cuts, ahead, w->found));
    if (w->finds && w->cut_count > 4 * RECENT) {
        int64_t best = highest_cut(w->recent, w->finds < RECENT ? w->finds : RECENT, ahead, w->point, &value);
        if (enforce_cut(w, cut_of(w->recent, ahead, best))) return 1;
    }
    memcpy(w->scanned, w->point, ahead * sizeof(double));
    w->found = highest_of_node(w->pool, w->node, ahead, w->point, w->found, &value);
    const double *cut = cut_of(w->cuts, ahead, w->found);
    int broken = enforce_cut(w, cut);
    if (broken || !w->finds) { /* the first fills its whole block, so that no lane is left from another node */
        int place = w->finds++ % RECENT, copies = w->finds <= RECENT && place % LANES == 0 ? LANES : 1;
        double *copy = (double *)cut_of(w->recent, ahead, place);
        for (int d = 0; d <= ahead; d++)
            for (int lane = 0; lane < copies; lane++) copy[d * LANES + lane] = cut[d * LANES];
    }
    return broken;
}

/* Enforce square >= 2 p root - p^2, at the point p of the lattice that is nearest to the root. */
static int enforce_tangents(Work *w) {
    for (int s = 0; s < w->program->squares; s++) {
        int columns[2] = {w->program->squared[2 * s], w->program->squared[2 * s + 1]}, exponent;
        double root_unit = w->unit[columns[0]], square_unit = w->unit[columns[1]];
        double digits = frexp(w->x[columns[0]] * root_unit, &exponent);
        double p = ldexp(rint(ldexp(digits, TANGENT_DIGITS)), exponent - TANGENT_DIGITS);
        double entries[2] = {2 * p * root_unit / square_unit, -1};
        if (enforce(w, 2, columns, entries, -p * p / square_unit)) return 1;
    }
    return 0;
}

/* Set the typical value: that of the constants and bounds that are not mere rounding, or else the state's largest.
 * Return the largest of them all. */
static double measure_limits(Work *w, int fixed) {
    double *sizes = w->ratio, largest = 0, state = 0;
    int count = 0;
    Exponents values = {0, 0};
    for (int j = 0; j < fixed; j++) state = larger(state, fabs(w->low[j]));
    for (int i = 0; i < w->program->rows; i++) sizes[count++] = fabs(w->constant[i]);
    for (int j = fixed; j < w->n - 1; j++)
        sizes[count++] = larger(isinf(w->low[j]) ? 0 : fabs(w->low[j]), isinf(w->high[j]) ? 0 : fabs(w->high[j]));
    for (int k = 0; k < count; k++) largest = larger(largest, sizes[k]);
    largest = larger(largest, state);
    /* A huge bound may just mean "none", so it must not make the other numbers look like rounding. */
    double meant = INFINITY;
    for (int k = w->program->rows; k < count; k++)
        if (sizes[k] > 0) meant = smaller(meant, sizes[k]);
    meant = larger(isinf(meant) ? 0 : meant, state);
    for (int i = 0; i < w->program->rows; i++) meant = larger(meant, sizes[i]);
    for (int k = 0; k < count; k++)
        if (sizes[k] > NOISE * meant) note(&values, sizes[k]);
    if (!values.count) note(&values, state);
    w->magnitude = typical(values, 1);
    return largest;
}

/* Choose the units that the matrix does not fix, and start from the basis of slacks. */
static void start_cold(Work *w, int64_t outcome, const double *state, int fixed, double nudge) {
    const Program *p = w->program;
    int n = w->n, m = w->m;
    Exponents slopes = {0, 0};
    load_limits(w, outcome, state, fixed);
    double largest = measure_limits(w, fixed), intercept = 0;
    for (int s = 0; s < p->squares; s++) {
        int root = p->squared[2 * s], square = p->squared[2 * s + 1], in_rows = 0;
        for (int i = 0; i < p->rows; i++) in_rows |= w->dense[(size_t)square * m + i] != 0;
        if (!in_rows) w->unit[square] = w->unit[root] * w->unit[root] * w->magnitude;
    }
    for (int64_t c = w->cut_count - 1; c >= 0 && c >= w->cut_count - LANES; c--) {
        const double *cut = cut_of(w->cuts, p->ahead, c);
        double steepest = 0;
        for (int d = 0; d < p->ahead; d++) steepest = larger(steepest, fabs(cut[(d + 1) * LANES]) * w->unit[p->next[d]]);
        note(&slopes, larger(steepest, LEAST_SIZE * fabs(cut[0]) / w->magnitude));
        intercept = larger(intercept, fabs(cut[0]));
    }
    w->unit[n - 1] = typical(slopes, 0);
    if (w->unit[n - 1] == 0) {
        load_cost(w, outcome, nudge);
        w->unit[n - 1] = w->typical_cost;
    }
    w->far = FAR * larger(larger(largest, w->magnitude), intercept / w->unit[n - 1]);
    load_cost(w, outcome, nudge);
    for (int i = p->rows; i < m; i++) empty_slot(w, i);
    memset(w->inverse, 0, (size_t)m * m * sizeof(double));
    for (int j = 0; j < n; j++) w->place[j] = -1;
    for (int i = 0; i < m; i++) {
        w->inverse[i * m + i] = 1;
        w->basic[i] = n + i;
        w->place[n + i] = i;
        w->x[n + i] = w->side[n + i] = w->movable[n + i] = 0;
    }
    memcpy(w->reduced, w->perturbed, (n + m) * sizeof(double));
    w->pivots = w->finds = 0;
    take_sides(w);
}

/* Start from the last program's basis. Return 0 if that cannot be made dual feasible. */
static int start_warm(Work *w, int64_t outcome, const double *state, int fixed) {
    const Program *p = w->program;
    int renew = w->pivots > RENEWAL, new_cost = p->cost.stride || p->low.stride || p->high.stride;
    load_limits(w, outcome, state, fixed);
    if (renew && !invert(w)) return 0;
    if (new_cost) load_cost(w, outcome, NUDGE);
    if (renew || new_cost) reduce_costs(w);
    return !take_sides(w);
}

/* Pivot until no bound, cut or tangent is broken, and the rows' residuals are rounding. */
static int iterate(Work *w) {
    enum { REFINEMENTS = 12 };
    int budget = 200 + 20 * (w->n + w->m) + 200 * (w->program->squares + w->program->ahead);
    measure_rows(w);
    for (int round = 0; round < REFINEMENTS; round++) {
        absorb_residual(w);
        int stuck = -1;
        double before = 0, after = 0;
        while (stuck < 0) {
            if (!budget--) return FAILED;
            int place = choose_leaving(w);
            if (place < 0 && !enforce_tangents(w) && !enforce_cuts(w)) break;
            if (place >= 0 && !pivot(w, place)) stuck = place;
        }
        /* Tolerances grow with the rows' sizes, so an answer stands only if those were not overstated. */
        memcpy(w->column, w->size, w->m * sizeof(double));
        double residual = measure_rows(w);
        for (int i = 0; i < w->m; i++)
            if (w->column[i] * after >= w->size[i] * before) {
                before = w->column[i];
                after = w->size[i];
            }
        if (!(residual <= FEASIBLE) || before > 16 * after) {
            if (round % 3 == 2) {
                if (!invert(w)) return FAILED;
                reduce_costs(w);
            }
            continue;
        }
        if (stuck < 0) return SOLVED;
        int j = w->basic[stuck];
        if (excess_of(w, j) > FORGIVEN * terms_of(w, stuck)) return INFEASIBLE;
        w->low[j] = smaller(w->low[j], w->x[j]);
        w->high[j] = larger(w->high[j], w->x[j]);
    }
    return FAILED;
}

/* Bound the optimum from below by weak duality. For any duals y that are at most zero on the inequalities,
 *
 *     optimum >= -y . constant + sum over j of the least (cost - y . matrix)[j] * x[j] between the bounds of x[j].
 *
 * This holds however inexact y is. The answer is accepted only if its own cost comes close to that bound. */
static int certify(Work *w, double *bound) {
    double sum = 0, cost = 0, size = w->typical_cost * w->magnitude * LEAST_SIZE, largest = 0;
    find_duals(w, w->cost);
    for (int i = 0; i < w->m; i++) {
        if (i >= w->program->rows || !w->program->equal[i]) w->dual[i] = smaller(w->dual[i], 0);
        sum -= w->dual[i] * w->constant[i];
        size += fabs(w->dual[i] * w->constant[i]);
        largest = larger(largest, fabs(w->dual[i]));
    }
    combine_rows(w, w->dual, w->alpha);
    for (int j = 0; j < w->n; j++) {
        double d = w->alpha[j] = w->cost[j] - w->alpha[j], at = d > 0 ? w->low[j] : w->high[j];
        if (fabs(at) > 1e3 * (fabs(w->x[j]) + w->magnitude)) { /* rounding in d, times a remote bound, is no loss */
            double terms = fabs(w->cost[j]) + LEAST_SIZE * largest;
            for (int i = 0; i < w->m; i++) terms += fabs(w->dual[i] * w->dense[(size_t)j * w->m + i]);
            if (fabs(d) <= DUAL_ROUNDING * terms) at = w->x[j];
        }
        sum += d * at;
        cost += w->cost[j] * w->x[j];
        size += fabs(w->cost[j] * w->x[j]);
    }
    for (int j = 0; j < w->n + w->m; j++)
        if (w->side[j] != 0 && isinf(w->side[j] > 0 ? w->low[j] : w->high[j])) return UNBOUNDED;
    *bound = sum;
    return isfinite(sum) && cost - sum <= GAP * size ? SOLVED : FAILED;
}

/* Say whether a point that was moved into its bounds still meets the program's own rows. The tolerances of the search
 * grow with the inverse, so a nearly singular basis can pass one that does not. */
static int meets_rows(const Work *w, const double *point) {
    for (int i = 0; i < w->program->rows; i++) {
        double sum = w->constant[i], size = fabs(sum) + LEAST_SIZE * w->magnitude;
        for (int k = w->start[i]; k < w->end[i]; k++) {
            double term = w->entry[k] * point[w->index[k]] / w->unit[w->index[k]];
            sum += term;
            size += fabs(term);
        }
        if ((w->program->equal[i] ? fabs(sum) : sum) > MISSED * size) return 0;
    }
    return 1;
}

/* Item k is the program of outcomes[k], with the cuts of nodes[k], in states[k]. `points` may be NULL. */
typedef struct {
    Program program;
    Cuts cuts;
    int64_t has_cuts, run, fixed;
    const int64_t *outcomes, *nodes;
    const double *states;
    double *points, *bounds, *slopes;
    int64_t *status;
} Items;

/* Solve the items `first` to `last`. Return 0 if memory is short. */
int solve(const Items *items, int64_t first, int64_t last) {
    const Program *p = &items->program;
    const Cuts *cuts = items->has_cuts ? &items->cuts : NULL;
    const int64_t run = items->run, fixed = items->fixed, *outcomes = items->outcomes, *nodes = items->nodes;
    const double *states = items->states;
    double *points = items->points, *bounds = items->bounds, *slopes = items->slopes;
    int64_t *status = items->status;
    Work work, *w = &work;
    void *memory = allocate(w, p, cuts != NULL);
    if (!memory) return 0;
    for (int64_t k = first; k < last; k++) {
        const double *state = states + k * fixed;
        int new_matrix = k == first || (p->entries.stride && outcomes[k] != outcomes[k - 1]);
        if (new_matrix) load_matrix(w, outcomes[k]);
        if (cuts) {
            w->pool = cuts;
            w->node = nodes[k];
            w->cuts = cuts->blocks + nodes[k] * cuts->stride;
            w->cut_count = cuts->counts[nodes[k]];
        }
        int warm = !new_matrix && k % run && status[k - 1] == SOLVED && nodes[k] == nodes[k - 1];
        status[k] = FAILED;
        /* From the last basis, then from none, and at last with the ties unbroken. */
        for (int attempt = !warm; attempt < 3 && status[k] != SOLVED; attempt++) {
            if (attempt) start_cold(w, outcomes[k], state, fixed, attempt == 1 ? NUDGE : 0);
            else if (!start_warm(w, outcomes[k], state, fixed)) continue;
            status[k] = iterate(w);
            if (status[k] == SOLVED) {
                status[k] = certify(w, bounds + k);
                /* The way in from far-out values can leave more rounding in the inverse than the duals may have. */
                if (status[k] == FAILED && invert(w)) status[k] = certify(w, bounds + k);
            }
            if (attempt == 2) {
                load_cost(w, outcomes[k], NUDGE);
                w->pivots = RENEWAL + 1;
            }
        }
        for (int j = 0; j < fixed; j++) slopes[k * fixed + j] = w->alpha[j] / w->unit[j];
        const double *low = row_of(p->low, outcomes[k]), *high = row_of(p->high, outcomes[k]);
        for (int j = 0; j < p->columns; j++) {
            double value = j < fixed ? state[j] : larger(low[j], smaller(w->x[j] * w->unit[j], high[j]));
            if (j >= fixed && low[j] > high[j] && low[j] - high[j] > FORGIVEN * fabs(low[j])) status[k] = INFEASIBLE;
            if (points) points[k * p->columns + j] = value;
        }
        if (points && status[k] == SOLVED && !meets_rows(w, points + k * p->columns)) status[k] = FAILED;
    }
    free(memory);
    return 1;
}
