/* The programs that the kernel is given, and the scaled copy of one of them on which it works. */

#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

/* Cuts are stored in blocks of this many, coefficient by coefficient, so that a scan runs in vector registers. */
#define LANES 8

/* This many of the cuts that were broken last are tried before all the others. */
#define RECENT 32

enum { SOLVED, INFEASIBLE, UNBOUNDED, FAILED };

typedef double Half __attribute__((vector_size(4 * LANES), aligned(8), may_alias));
typedef int64_t Mask __attribute__((vector_size(4 * LANES)));

/* The running maximum in each lane, and the block in which it was found. */
typedef struct {
    Half value[2];
    Mask block[2];
} Top;

static inline void raise_top(Top *top, int half, const Half *value, int64_t block) {
    Mask higher = (Mask)(*value > top->value[half]);
    top->value[half] = (Half)((higher & (Mask)*value) | (~higher & (Mask)top->value[half]));
    top->block[half] = (higher & block) | (~higher & top->block[half]);
}

/* Return the number of the highest lane of all, and set its value. */
static inline int64_t settle_top(const Top *top, double *value) {
    int64_t best = 0;
    *value = -INFINITY;
    for (int lane = 0; lane < LANES; lane++) {
        int half = lane / (LANES / 2), at = lane % (LANES / 2);
        if (top->value[half][at] > *value) {
            *value = top->value[half][at];
            best = top->block[half][at] * LANES + lane;
        }
    }
    return best;
}

/* A row of numbers for each outcome. With a stride of zero, all outcomes share one. */
typedef struct {
    const double *data;
    int64_t stride;
} Table;

/* program.py and scaling.py describe the fields; compiled.py mirrors their layout. */
typedef struct {
    int64_t columns, rows, ahead, squares;
    const int64_t *starts, *indices, *equal, *next, *squared;
    Table entries, telling, constant, low, high, cost;
} Program;

typedef struct {
    const double *blocks; /* (nodes, blocks, 1 + ahead, LANES): intercepts, then slopes */
    const int64_t *counts;
    int64_t stride;
    float *screens; /* NULL, or for each node what scan.h describes */
    int64_t screen_stride;
} Cuts;

/* Variables are the n columns (the last is the value to go), then a slack for each of the m rows, so that
 * row . x + constant + slack = 0. The rows after the program's own are slots for cuts and tangents. */
typedef struct {
    const Program *program;
    int n, m, pivots;
    int *start, *end, *index;    /* the rows, sparse... */
    double *entry, *dense;       /* ...and column by column */
    double *constant, *cost, *perturbed, *low, *high;
    double *unit, *row_unit;     /* powers of two, so that scaling is exact */
    double magnitude, far;       /* a typical value, and the stand-in for an infinite bound */
    double typical_cost;
    int *basic, *place;          /* the variable at each place of the basis, and each variable's place or -1 */
    double *inverse;             /* of the basis, (m, m) */
    double *x, *reduced;
    double *side;                /* 1 at the lower bound, -1 at the upper, 0 if basic or free */
    double *movable;             /* 1 outside the basis and not fixed, else 0 */
    double *size;                /* the sum of each row's absolute terms, against which rounding is judged */
    double *alpha, *ratio, *column, *residual, *dual, *square, *point;
    int *candidates;
    const Cuts *pool;
    const double *cuts;          /* those of the item's node */
    int64_t node, cut_count;
    double *scanned, *recent;    /* the point of the last scan of all cuts, and copies of the cuts that scans found */
    int64_t found, finds;        /* the last scan's cut, and how many scans there have been */
} Work;

static inline double larger(double a, double b) { return a > b ? a : b; }
static inline double smaller(double a, double b) { return a < b ? a : b; }
static inline const double *row_of(Table table, int64_t outcome) { return table.data + table.stride * outcome; }

/* The geometric mean of the finite numbers other than zero, to a power of two. */
typedef struct {
    int64_t sum, count;
} Exponents;

static inline void note(Exponents *seen, double value) {
    uint64_t bits;
    memcpy(&bits, &value, sizeof bits);
    int64_t exponent = (bits >> 52) & 2047;
    if (exponent != 0 && exponent != 2047) {
        seen->sum += exponent;
        seen->count++;
    }
}

static inline double typical(Exponents seen, double otherwise) {
    if (!seen.count) return otherwise;
    uint64_t bits = (uint64_t)((2 * seen.sum + seen.count) / (2 * seen.count)) << 52;
    memcpy(&otherwise, &bits, sizeof bits);
    return otherwise;
}

/* Carve the arrays out of one allocation, which is returned for the caller to free. */
static void *allocate(Work *w, const Program *p, int has_cuts) {
    /* At most ahead + 1 cuts, and two tangents of a square, are independent; one more slot takes the newcomer. */
    size_t slots = (has_cuts ? p->ahead + 1 : 0) + 2 * p->squares + (has_cuts || p->squares);
    size_t n = p->columns + 1, m = p->rows + slots, all = (n + m + LANES) / LANES * LANES, width = p->ahead + 2;
    size_t entries = p->starts[p->rows] + slots * width;
    size_t doubles = entries + n * m + 2 * m * m + 11 * all + 6 * m + (2 + RECENT) * width, ints = entries + 3 * m + 2 * all + width;
    double *memory = calloc(doubles * sizeof(double) + ints * sizeof(int), 1), *next = memory;
    if (!memory) return NULL;
    *w = (Work){.program = p, .n = n, .m = m};
    double **long_ones[] = {&w->cost, &w->perturbed, &w->low,  &w->high,  &w->unit,
                            &w->x,    &w->reduced,   &w->side, &w->alpha, &w->ratio, &w->movable};
    double **short_ones[] = {&w->constant, &w->row_unit, &w->size, &w->column, &w->residual, &w->dual};
    for (int k = 0; k < 11; k++, next += all) *long_ones[k] = next;
    for (int k = 0; k < 6; k++, next += m) *short_ones[k] = next;
    w->entry = next;
    w->dense = w->entry + entries;
    w->inverse = w->dense + n * m;
    w->square = w->inverse + m * m;
    w->point = w->square + m * m;
    w->scanned = w->point + width;
    w->recent = w->scanned + width;
    w->index = (int *)(memory + doubles);
    w->start = w->index + entries;
    w->end = w->start + m;
    w->basic = w->end + m;
    w->place = w->basic + m;
    w->candidates = w->place + all;
    for (size_t i = 0; i < m; i++) {
        int own = i < (size_t)p->rows;
        w->start[i] = own ? (size_t)p->starts[i] : p->starts[p->rows] + (i - p->rows) * width;
        w->end[i] = own ? p->starts[i + 1] : w->start[i];
    }
    for (int k = 0; k < p->starts[p->rows]; k++) w->index[k] = p->indices[k];
    return memory;
}

/* Scale rows and columns in turn to a geometric mean of one (Curtis and Reid 1972). */
static void load_matrix(Work *w, int64_t outcome) {
    enum { PASSES = 4 }; /* more change little */
    const double *entries = row_of(w->program->entries, outcome), *telling = row_of(w->program->telling, outcome);
    int rows = w->program->rows, n = w->n;
    double *sum = w->alpha, *count = w->ratio;
    for (int j = 0; j < n; j++) w->unit[j] = 1;
    for (int pass = 0, moved = 1; pass < PASSES && moved; pass++) {
        moved = 0;
        for (int j = 0; j < n; j++) sum[j] = count[j] = 0;
        for (int i = 0; i < rows; i++) {
            Exponents row = {0, 0};
            for (int k = w->start[i]; k < w->end[i]; k++) note(&row, telling[k] * w->unit[w->index[k]]);
            w->row_unit[i] = typical(row, 1);
            for (int k = w->start[i]; k < w->end[i]; k++) {
                Exponents one = {0, 0};
                note(&one, telling[k] / w->row_unit[i]);
                sum[w->index[k]] += one.sum;
                count[w->index[k]] += one.count;
            }
        }
        for (int j = 0; j < n; j++) {
            double unit = 1 / typical((Exponents){sum[j], count[j]}, 1);
            moved |= unit != w->unit[j];
            w->unit[j] = unit;
        }
    }
    for (int i = 0; i < rows; i++)
        for (int k = w->start[i]; k < w->end[i]; k++) {
            int j = w->index[k];
            w->dense[(size_t)j * w->m + i] = w->entry[k] = entries[k] * w->unit[j] / w->row_unit[i];
        }
}

/* Load the constants and bounds. The first `fixed` columns are held at `state`. */
static void load_limits(Work *w, int64_t outcome, const double *state, int fixed) {
    const Program *p = w->program;
    const double *low = row_of(p->low, outcome), *high = row_of(p->high, outcome);
    const double *constant = row_of(p->constant, outcome);
    for (int j = 0; j < fixed; j++) w->low[j] = w->high[j] = state[j] / w->unit[j];
    for (int j = fixed; j < p->columns; j++) {
        w->low[j] = low[j] / w->unit[j];
        w->high[j] = high[j] / w->unit[j];
    }
    w->low[w->n - 1] = w->cut_count ? -INFINITY : 0;
    w->high[w->n - 1] = w->cut_count ? INFINITY : 0;
    for (int i = 0; i < p->rows; i++) w->constant[i] = constant[i] / w->row_unit[i];
    for (int i = 0; i < w->m; i++) {
        w->low[w->n + i] = 0;
        w->high[w->n + i] = i < p->rows && p->equal[i] ? 0 : INFINITY;
    }
}

/* Load the costs. A share `nudge` of noise, the same for every program, breaks ties: the optimum is then unique, so it
 * does not depend on the basis from which the search starts, and the search cannot cycle. */
static void load_cost(Work *w, int64_t outcome, double nudge) {
    const double *cost = row_of(w->program->cost, outcome);
    int last = w->n - 1;
    Exponents seen = {0, 0};
    for (int j = 0; j < last; j++) note(&seen, w->cost[j] = cost[j] * w->unit[j]);
    w->perturbed[last] = w->cost[last] = w->cut_count ? w->unit[last] : 0;
    note(&seen, w->cost[last]);
    w->typical_cost = typical(seen, 1);
    for (int j = 0; j < last; j++) {
        uint32_t hash = (uint32_t)(j + 1) * 2654435761u;
        hash = (hash ^ (hash >> 15)) * 2246822519u;
        double toward = w->low[j] > -INFINITY ? 1 : w->high[j] < INFINITY ? -1 : 0; /* a finite bound */
        w->perturbed[j] = w->cost[j] + toward * nudge * (1 + hash * 0x1p-32) * (w->typical_cost + fabs(w->cost[j]));
    }
}
