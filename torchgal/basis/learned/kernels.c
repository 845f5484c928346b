/* The inner loops of tables and regressions. kernels.py states each one again in torch, which is its definition. */

#include <stdint.h>
#include <string.h>

typedef int64_t count;

/* Points are taken this many at a time: their searches overlap, and their arithmetic fills vector registers. */
#define BLOCK 64
#define MOST_INPUTS 64
/* As in surface.py. */
#define FAINTEST -40.0

static inline count least(count a, count b) { return a < b ? a : b; }

/* Keeps a place within 0 to `top`. NaN goes to 0, so that it can be an index. */
static inline double within(double place, double top) { return place > 0 ? (place < top ? place : top) : 0; }

/* Finds each point's cell among at least two rising knots, by bisection without branches. */
static void bracket(const double *knots, count size, const double *points, count n, count *cells) {
    for (count i = 0; i < n; i++) cells[i] = 0;
    for (count span = size - 1; span > 1; span -= span / 2) {
        const count half = span / 2;
        for (count i = 0; i < n; i++) cells[i] += knots[cells[i] + half] <= points[i] ? half : 0;
    }
}

/* Interpolates a table (knots, levels, depth) at n points and levels, into out (n, depth). It is flat outside. */
void read_table(const double *knots, count size, const float *table, count levels, count depth, double low,
                double scale, const double *points, const double *level, count n, double *out) {
    count cells[BLOCK];
    for (count start = 0; start < n; start += BLOCK) {
        const count some = least(BLOCK, n - start);
        bracket(knots, size, points + start, some, cells);
        for (count i = 0, at = start; i < some; i++, at++) {
            const double *ends = knots + cells[i];
            const double down = within((points[at] - ends[0]) / (ends[1] - ends[0]), 1);
            const double place = within((level[at] - low) * scale, levels - 1);
            const count column = least((count)place, levels - 2);
            const double across = place - column;
            const float *upper = table + (cells[i] * levels + column) * depth, *lower = upper + levels * depth;
            for (count k = 0; k < depth; k++) {
                const double first = upper[k] + across * ((double)upper[k + depth] - upper[k]);
                const double second = lower[k] + across * ((double)lower[k + depth] - lower[k]);
                out[at * depth + k] = first + down * (second - first);
            }
        }
    }
}

/* Adds up parabolas (3, cells, levels) at points (parents, branches) under weights (sums, branches), which lie `stride`
 * apart for each parent, into out (parents, sums, levels), which starts at zero. Neighbouring branches in one cell
 * share a pass over the levels. */
void sum_parabolas(const double *knots, count size, const double *parabolas, count levels, const double *points,
                   count parents, count branches, const double *weights, count sums, count stride,
                   double *restrict out) {
    const count plane = (size - 1) * levels;
    count cells[BLOCK];
    double places[BLOCK];
    for (count parent = 0; parent < parents; parent++)
        for (count start = 0; start < branches; start += BLOCK) {
            const count some = least(BLOCK, branches - start);
            const double *own = points + parent * branches + start;
            bracket(knots, size, own, some, cells);
            for (count i = 0; i < some; i++)
                places[i] = (own[i] - knots[cells[i]]) / (knots[cells[i] + 1] - knots[cells[i]]);
            for (count sum = 0; sum < sums; sum++) {
                double *total = out + (parent * sums + sum) * levels, constant = 0, linear = 0, square = 0;
                for (count i = 0; i < some; i++) {
                    const double weight = weights[parent * stride + sum * branches + start + i];
                    constant += weight, linear += weight * places[i], square += weight * places[i] * places[i];
                    if (i + 1 < some && cells[i + 1] == cells[i]) continue;
                    const double *row = parabolas + cells[i] * levels;
                    for (count l = 0; l < levels; l++)
                        total[l] += constant * row[l] + linear * row[plane + l] + square * row[2 * plane + l];
                    constant = linear = square = 0;
                }
            }
        }
}

/* Returns exp(x) for x <= 0, to about 1e-14, in a form that compilers vectorise: 2^k exp(r), with |r| <= log(2) / 2. */
static inline double falling_exp(double x) {
    const double rounder = 0x1.8p52;
    x = x < FAINTEST ? FAINTEST : x;
    const double shifted = x * 1.4426950408889634 + rounder, k = shifted - rounder;
    const double r = x - k * 0.6931471803691238 - k * 1.9082149292705877e-10, r2 = r * r, r4 = r2 * r2;
    const double first = (1 + r) + r2 * (1. / 2 + r * (1. / 6));
    const double second = (1. / 24 + r * (1. / 120)) + r2 * (1. / 720 + r * (1. / 5040));
    const double third = (1. / 40320 + r * (1. / 362880)) + r2 * (1. / 3628800 + r * (1. / 39916800));
    uint64_t bits;
    double power;
    memcpy(&bits, &shifted, sizeof bits);
    bits = (bits + 1023) << 52;
    memcpy(&power, &bits, sizeof bits);
    return (first + r4 * (second + r4 * third)) * power;
}

/* Adds a term times its row of coefficients to a block's totals, and returns the next row. */
static inline const double *add_term(const double *term, const double *row, count columns, double *restrict totals) {
    for (count column = 0; column < columns; column++)
        for (int i = 0; i < BLOCK; i++) totals[column * BLOCK + i] += row[column] * term[i];
    return row + columns;
}

/* Values regressions with coefficients (terms, columns) at inputs (n, width), into out (n, columns). The terms are a
 * constant, the scaled inputs, hinges (width, bends), bumps (centres, width), and products of pairs (2, products). */
void regress(const double *inputs, count n, count width, const double *centre, const double *spread,
             const double *hinges, count bends, const double *bumps, count centres, double sharpness,
             const count *pairs, count products, const double *coefficients, count columns, double *out) {
    double x[MOST_INPUTS][BLOCK], term[BLOCK], totals[columns * BLOCK];
    for (count start = 0; start < n; start += BLOCK) {
        const count some = least(BLOCK, n - start);
        const double *row = coefficients + columns;
        for (count at = 0; at < columns * BLOCK; at++) totals[at] = coefficients[at / BLOCK];
        for (count j = 0; j < width; j++) {
            for (int i = 0; i < BLOCK; i++) term[i] = inputs[(start + least(i, some - 1)) * width + j];
            for (int i = 0; i < BLOCK; i++) x[j][i] = (term[i] - centre[j]) / spread[j];
            row = add_term(x[j], row, columns, totals);
        }
        for (count at = 0; at < width * bends; at++) {
            const double *own = x[at / bends], hinge = hinges[at];
            for (int i = 0; i < BLOCK; i++) term[i] = own[i] > hinge ? own[i] - hinge : 0;
            row = add_term(term, row, columns, totals);
        }
        for (const double *bump = bumps; bump < bumps + centres * width; bump += width) {
            for (int i = 0; i < BLOCK; i++) term[i] = (x[0][i] - bump[0]) * (x[0][i] - bump[0]);
            for (count j = 1; j < width; j++)
                for (int i = 0; i < BLOCK; i++) term[i] += (x[j][i] - bump[j]) * (x[j][i] - bump[j]);
            for (int i = 0; i < BLOCK; i++) term[i] = falling_exp(-sharpness * term[i]);
            row = add_term(term, row, columns, totals);
        }
        for (count at = 0; at < products; at++) {
            for (int i = 0; i < BLOCK; i++) term[i] = x[pairs[at]][i] * x[pairs[products + at]][i];
            row = add_term(term, row, columns, totals);
        }
        for (count i = 0; i < some; i++)
            for (count column = 0; column < columns; column++)
                out[(start + i) * columns + column] = totals[column * BLOCK + i];
    }
}
