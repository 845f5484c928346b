/* The inner loops of tables and regressions. kernels.py states each one again in torch, which is its definition. */

#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#include "../../vectors.h"

typedef int64_t count;

/* Points are taken this many at a time: their searches overlap, and their arithmetic fills vector registers. */
#define BLOCK 64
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
            const int unknown = isnan(points[at]) | isnan(level[at]);
            const double down = unknown ? NAN : within((points[at] - ends[0]) / (ends[1] - ends[0]), 1);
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

/* Writes the square term of a cell's parabola at each level: the harmonic mean of the curvatures at the cell's ends, or
 * none in an outer cell. The values of one knot lie `stride` after those of the last. */
static void bend(const double *knots, count size, count cell, const double *values, count stride, count levels,
                 double *restrict square) {
    if (cell == 0 || cell == size - 2) {
        memset(square, 0, levels * sizeof *square);
        return;
    }
    const double *row = values + cell * stride, *knot = knots + cell;
    const double width = knot[1] - knot[0], before = width / (knot[0] - knot[-1]), after = width / (knot[2] - knot[1]);
    const double to_left = width / (knot[1] - knot[-1]), to_right = width / (knot[2] - knot[0]);
    for (count l = 0; l < levels; l++) {
        const double rise = row[stride + l] - row[l];
        const double left = (rise - before * (row[l] - row[l - stride])) * to_left;
        const double right = (after * (row[2 * stride + l] - row[stride + l]) - rise) * to_right;
        square[l] = left * right > 0 ? 2 * left * right / (left + right) : 0;
    }
}

/* Fits parabolas (3, cells, levels) through values (knots, levels). */
void parabolas(const double *knots, count size, const double *values, count levels, double *restrict out) {
    const count plane = (size - 1) * levels;
    memcpy(out, values, plane * sizeof *out);
    for (count cell = 0; cell < size - 1; cell++) {
        const double *row = values + cell * levels;
        double *restrict linear = out + plane + cell * levels, *square = linear + plane;
        bend(knots, size, cell, values, levels, levels, square);
        for (count l = 0; l < levels; l++) linear[l] = row[levels + l] - row[l] - square[l];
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

/* Writes the transpose of a matrix (rows, columns). The rows of each lie their own stride apart. */
static void transpose(const double *matrix, count stride, count rows, count columns, double *restrict out, count out_stride) {
    enum { TILE = 8 };
    for (count start = 0; start < rows; start += TILE)
        for (count column = 0; column < columns; column++)
            for (count row = start; row < least(rows, start + TILE); row++) out[column * out_stride + row] = matrix[row * stride + column];
}

/* Four numbers in one register: four levels, or a weight in the mean and in each of the exposures. */
typedef double Quad __attribute__((vector_size(32), may_alias));
enum { QUAD = 4, EXPOSURES = QUAD - 1 };

/* Sums of parabolas, as `length` rows of a table and their shares. The table has each knot's values, and then the square
 * terms of the cell above it. */
typedef struct {
    count length, *rows;
    Quad *shares;
} Blend;

/* Blends the parabolas at n points under their `weights`. Neighbours in one cell, or in two that meet, share rows. */
static void blend_at(Blend *blend, const double *knots, count size, const double *points, count n, const Quad *weights) {
    count cells[BLOCK], length = 0, last = -2, *restrict rows = blend->rows;
    Quad *restrict shares = blend->shares;
    memset(shares, 0, blend->length * sizeof *shares);
    for (count start = 0; start < n; start += BLOCK) {
        const count some = least(BLOCK, n - start);
        bracket(knots, size, points + start, some, cells);
        for (count i = 0; i < some; i++) {
            const count cell = cells[i];
            const double place = (points[start + i] - knots[cell]) / (knots[cell + 1] - knots[cell]);
            const Quad weight = weights[start + i], above = weight * place;
            length += 3 * (cell != last) - (cell == last + 1), last = cell;
            for (int k = 0; k < 3; k++) rows[length - 3 + k] = 2 * cell + k;
            shares[length - 3] += weight - above, shares[length - 2] += above * (place - 1), shares[length - 1] += above;
        }
    }
    blend->length = length;
}

/* Rows are padded to whole strips of this many quads. The sums of two strips fit in registers. */
enum { STRIP = 5 };

static inline count quads_for(count levels) { return (levels + QUAD * STRIP - 1) / (QUAD * STRIP) * STRIP; }

static inline __attribute__((always_inline)) void blend_strip(const Blend *blend, int law, const Quad *table, count stride,
                                                              int width, Quad *out) {
    Quad sums[2 * STRIP] = {0};
    for (count at = 0; at < blend->length; at++) {
        const Quad *row = table + blend->rows[at] * stride;
        const double share = blend->shares[at][law];
#pragma GCC unroll 16
        for (int k = 0; k < width; k++) sums[k] += share * row[k];
    }
#pragma GCC unroll 16
    for (int k = 0; k < width; k++) out[k] = sums[k];
}

/* Writes the blend of a table's rows, each of `stride` quads, under one of the four laws. */
static void blend_rows(const Blend *blend, int law, const Quad *table, count stride, Quad *out) {
    count at = 0;
    for (; at + 2 * STRIP <= stride; at += 2 * STRIP) blend_strip(blend, law, table + at, stride, 2 * STRIP, out + at);
    if (at < stride) blend_strip(blend, law, table + at, stride, STRIP, out + at);
}

/* Fits parabolas through values (levels, knots), and reads them at points (parents, branches). It writes their `mean`
 * (levels, parents) under `weights`, and their sums (parents, few, 3) under a `projection` (3, branches) at a `few` of
 * the levels. It returns 0 if memory is lacking. */
int mean_and_exposures(const double *knots, count size, const double *values, count levels, const double *points,
                       count parents, count branches, const double *weights, const double *projection,
                       const count *chosen, count few, double *mean, float *exposures) {
    const count rows = 2 * size - 1, wide = quads_for(levels), narrow = quads_for(few);
    Quad *const table = aligned_alloc(sizeof(Quad), ((rows + parents) * wide + (rows + 1) * narrow + 5 * branches) * sizeof(Quad));
    if (!table) return 0;
    Quad *const means = table + rows * wide, *const picked = means + parents * wide, *const found = picked + rows * narrow;
    Quad *const laws = found + narrow, *const shares = laws + branches;
    Blend blend = {3 * branches, (count *)(shares + 3 * branches), shares};
    transpose(weights, 0, 1, branches, (double *)laws, QUAD);
    transpose(projection, branches, EXPOSURES, branches, (double *)laws + 1, QUAD);
    transpose(values, size, levels, size, (double *)table, 2 * QUAD * wide);
    for (count row = 0; row < rows; row++) {
        double *own = (double *)(table + row * wide), *some = (double *)(picked + row * narrow);
        if (row % 2) bend(knots, size, row / 2, (double *)table, 2 * QUAD * wide, levels, own);
        memset(own + levels, 0, (QUAD * wide - levels) * sizeof *own);
        for (count k = 0; k < QUAD * narrow; k++) some[k] = k < few ? own[chosen[k]] : 0;
    }
    for (count parent = 0; parent < parents; parent++) {
        blend_at(&blend, knots, size, points + parent * branches, branches, laws);
        blend_rows(&blend, 0, table, wide, means + parent * wide);
        for (int sum = 0; sum < EXPOSURES; sum++) {
            blend_rows(&blend, 1 + sum, picked, narrow, found);
            for (count k = 0; k < few; k++) {
                const float exposure = ((double *)found)[k];
                exposures[(parent * few + k) * EXPOSURES + sum] = isfinite(exposure) ? exposure : 0;
            }
        }
    }
    transpose((double *)means, QUAD * wide, parents, levels, mean, parents);
    free(table);
    return 1;
}

/* Regressions take this many points at a time, which stay in registers. */
#define LANES 32

/* Regressions with coefficients (terms, columns) at inputs (n, width), into out (n, columns). The terms are a
 * constant, the scaled inputs, hinges (width, bends), bumps (centres, width), and products of pairs (2, products).
 * Given a mask of the `wanted` points, the others get zeros. */
typedef struct {
    const double *inputs;
    const uint8_t *wanted;
    count width;
    const double *centre, *spread, *hinges;
    count bends;
    const double *bumps;
    count centres;
    double sharpness;
    const count *pairs;
    count products;
    const double *coefficients;
    count columns;
    double *out;
} Regression;

int regress(const Regression *job, count first, count last) {
    const count width = job->width, bends = job->bends, centres = job->centres, products = job->products;
    const count columns = job->columns, *pairs = job->pairs;
    const double *inputs = job->inputs, *centre = job->centre, *spread = job->spread, *hinges = job->hinges;
    const double *bumps = job->bumps, *coefficients = job->coefficients, sharpness = job->sharpness;
    const count size = width * (1 + bends) + centres + products;
    _Alignas(64) double terms[size][LANES];
    double offsets[centres + 1], pulls[centres + 1][width];
    double(*const x)[LANES] = terms, (*const bent)[LANES] = x + width;
    double(*const humps)[LANES] = bent + width * bends, (*const paired)[LANES] = humps + centres;
    /* A bump's exponent is its offset, plus its pulls times x, less the sharpness times the square of x. */
    for (count bump = 0; bump < centres; bump++) {
        offsets[bump] = 0;
        for (count j = 0; j < width; j++) {
            pulls[bump][j] = 2 * sharpness * bumps[bump * width + j];
            offsets[bump] -= pulls[bump][j] * bumps[bump * width + j] / 2;
        }
    }
    memset(job->out + first * columns, 0, (last - first) * columns * sizeof(double));
    while (first < last) {
        count rows[LANES], some = 0;
        for (; first < last && some < LANES; first++) rows[some] = first, some += !job->wanted || job->wanted[first];
        if (!some) break;
        double squares[LANES] = {0};
        for (count j = 0; j < width; j++) {
            for (int i = 0; i < LANES; i++) x[j][i] = inputs[rows[least(i, some - 1)] * width + j];
            for (int i = 0; i < LANES; i++) x[j][i] = (x[j][i] - centre[j]) / spread[j];
            for (int i = 0; i < LANES; i++) squares[i] -= sharpness * x[j][i] * x[j][i];
            for (count at = j * bends; at < (j + 1) * bends; at++) {
                const double hinge = hinges[at], *restrict own = x[j];
                double *restrict term = bent[at];
                for (int i = 0; i < LANES; i++) term[i] = own[i] > hinge ? own[i] - hinge : 0;
            }
        }
        for (count bump = 0; bump < centres; bump++) {
            double exponent[LANES];
            for (int i = 0; i < LANES; i++) exponent[i] = squares[i] + offsets[bump];
            for (count j = 0; j < width; j++)
                for (int i = 0; i < LANES; i++) exponent[i] = MAD(pulls[bump][j], x[j][i], exponent[i]);
            memcpy(humps[bump], exponent, sizeof exponent);
        }
        for (double *term = *humps; term < *paired; term++) *term = exp_of_double(*term < FAINTEST ? FAINTEST : *term);
        for (count at = 0; at < products; at++) {
            const double *restrict one = x[pairs[at]], *restrict other = x[pairs[products + at]];
            double *restrict term = paired[at];
            for (int i = 0; i < LANES; i++) term[i] = one[i] * other[i];
        }
        for (count column = 0; column < columns; column++) {
            double total[LANES];
            for (int i = 0; i < LANES; i++) total[i] = coefficients[column];
            for (count at = 0; at < size; at++)
                for (int i = 0; i < LANES; i++) total[i] = MAD(coefficients[(1 + at) * columns + column], terms[at][i], total[i]);
            for (count i = 0; i < some; i++) job->out[rows[i] * columns + column] = total[i];
        }
    }
    return 1;
}
