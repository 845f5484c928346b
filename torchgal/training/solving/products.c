/* Weighted products of rows, without temporaries. `second_moment` in products.py is their definition. */

#include <stdlib.h>

#include "../../vectors.h"

typedef int64_t count;

/* Scenarios are taken a block at a time, which stays in the cache, and their sums run in so many lanes. */
#define BLOCK 128
#define LANES 8
/* This many rows are multiplied by as many others at once. */
#define TILE 4

/* Each `part` of the scenarios gets its own sums in out (parts, size, size). The rows are (size, n). */
typedef struct {
    const double *rows, *centre, *roots;
    count size, n, part;
    double *out;
} Products;

typedef double Lanes __attribute__((vector_size(8 * LANES)));
typedef double Block[BLOCK];

static inline void add_tile(const Block *left, const Block *right, Lanes *restrict sums) {
    Lanes own[TILE * TILE];
    memcpy(own, sums, sizeof own);
    for (int at = 0; at < BLOCK / LANES; at++)
        for (int j = 0; j < TILE; j++)
            for (int k = 0; k < TILE; k++) own[j * TILE + k] += ((const Lanes *)left[j])[at] * ((const Lanes *)right[k])[at];
    memcpy(sums, own, sizeof own);
}

int products(const Products *job, count first, count last) {
    const count size = job->size, tiles = (size + TILE - 1) / TILE;
    const size_t bytes = tiles * TILE * sizeof(Block) + tiles * tiles * TILE * TILE * sizeof(Lanes);
    Block *const scaled = aligned_alloc(sizeof(Lanes), bytes);
    if (!scaled) return 0;
    memset(scaled, 0, bytes);
    Lanes *const sums = (Lanes *)(scaled + tiles * TILE);
    for (count start = first; start < last; start += BLOCK) {
        const count some = last - start < BLOCK ? last - start : BLOCK;
        for (count j = 0; j < size; j++) {
            const double *row = job->rows + j * job->n + start, *roots = job->roots + start, centre = job->centre[j];
            for (count i = 0; i < some; i++) scaled[j][i] = (row[i] - centre) * roots[i];
            for (count i = some; i < BLOCK; i++) scaled[j][i] = 0;
        }
        for (count j = 0; j < tiles; j++)
            for (count k = 0; k <= j; k++) add_tile(scaled + j * TILE, scaled + k * TILE, sums + (j * tiles + k) * TILE * TILE);
    }
    double *out = job->out + first / job->part * size * size;
    for (count j = 0; j < size; j++)
        for (count k = 0; k <= j; k++) {
            const Lanes *lanes = sums + ((j / TILE * tiles + k / TILE) * TILE + j % TILE) * TILE + k % TILE;
            double sum = 0;
            for (int i = 0; i < LANES; i++) sum += (*lanes)[i];
            out[j * size + k] = out[k * size + j] = sum;
        }
    free(scaled);
    return 1;
}
