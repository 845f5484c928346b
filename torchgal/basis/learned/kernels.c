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

/* Fits parabolas (3, cells, levels) through values (knots, levels), with the harmonic mean of the curvatures at their ends. */
void parabolas(const double *knots, count size, const double *values, count levels, double *restrict out) {
    const count plane = (size - 1) * levels;
    memcpy(out, values, plane * sizeof *out);
    for (count cell = 0; cell < size - 1; cell++) {
        const double *row = values + cell * levels, *knot = knots + cell;
        double *restrict linear = out + plane + cell * levels, *restrict square = linear + plane;
        if (cell == 0 || cell == size - 2) {
            for (count l = 0; l < levels; l++) linear[l] = row[levels + l] - row[l], square[l] = 0;
            continue;
        }
        const double width = knot[1] - knot[0], before = width / (knot[0] - knot[-1]), after = width / (knot[2] - knot[1]);
        const double to_left = width / (knot[1] - knot[-1]), to_right = width / (knot[2] - knot[0]);
        for (count l = 0; l < levels; l++) {
            const double rise = row[levels + l] - row[l];
            const double left = (rise - before * (row[l] - row[l - levels])) * to_left;
            const double right = (after * (row[2 * levels + l] - row[levels + l]) - rise) * to_right;
            square[l] = left * right > 0 ? 2 * left * right / (left + right) : 0;
            linear[l] = rise - square[l];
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

/* Writes the transpose (columns, rows) of a matrix. */
static void transpose(const double *matrix, count rows, count columns, double *restrict out) {
    enum { TILE = 8 };
    for (count start = 0; start < rows; start += TILE)
        for (count column = 0; column < columns; column++)
            for (count row = start; row < least(rows, start + TILE); row++) out[column * rows + row] = matrix[row * columns + column];
}

/* Fits parabolas through values (levels, knots), and reads them at points (parents, branches). It writes their `mean`
 * (levels, parents) under `weights`, and their sums (parents, few, sums) under a `projection` (sums, branches) at a `few`
 * of the levels. It returns 0 if memory is lacking. */
int mean_and_exposures(const double *knots, count size, const double *values, count levels, const double *points,
                       count parents, count branches, const double *weights, const double *projection, count sums,
                       const count *chosen, count few, double *mean, float *exposures) {
    const count rows = 3 * (size - 1), longest = size > parents ? size : parents;
    double *const curves = malloc(((rows + longest) * levels + (rows + parents * sums) * few) * sizeof *curves);
    if (!curves) return 0;
    double *const turned = curves + rows * levels, *const picked = turned + longest * levels, *const found = picked + rows * few;
    transpose(values, levels, size, turned);
    parabolas(knots, size, turned, levels, curves);
    memset(turned, 0, parents * levels * sizeof *turned);
    sum_parabolas(knots, size, curves, levels, points, parents, branches, weights, 1, 0, turned);
    transpose(turned, parents, levels, mean);
    for (count row = 0; row < rows; row++)
        for (count k = 0; k < few; k++) picked[row * few + k] = curves[row * levels + chosen[k]];
    memset(found, 0, parents * sums * few * sizeof *found);
    sum_parabolas(knots, size, picked, few, points, parents, branches, projection, sums, 0, found);
    for (count parent = 0; parent < parents; parent++)
        for (count k = 0; k < few; k++)
            for (count sum = 0; sum < sums; sum++) {
                const float exposure = found[(parent * sums + sum) * few + k];
                exposures[(parent * few + k) * sums + sum] = isfinite(exposure) ? exposure : 0;
            }
    free(curves);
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
