/* One date's affine functions at many points (strategies, scenarios, width), each in one call. compiled.py has the layouts. */

#include <math.h>
#include <stdint.h>

/* A row of numbers for each scenario. With a stride of zero, all share one. */
typedef struct {
    const double *data;
    int64_t stride;
} Table;

/* The functions of an AffineMap, with its fixed part as a list of entries. */
typedef struct {
    int64_t functions, width, entries, places;
    const int64_t *entry_rows, *entry_columns, *rows, *columns;
    const double *fixed;
    Table constant, varying;
} Map;

/* The functions, and then the `decided` numbers of a point from `first` on, lie between low and high. */
typedef struct {
    Map map;
    int64_t first, decided;
    Table low, high, room;
} Limits;

static inline const double *row_of(Table table, int64_t scenario) { return table.data + table.stride * scenario; }

/* Set the functions' values at a point, and the sums of their absolute terms but the constant. */
static inline void evaluate(const Map *map, int64_t scenario, const double *point, double *values, double *terms) {
    const double *constant = row_of(map->constant, scenario), *varying = row_of(map->varying, scenario);
    for (int64_t f = 0; f < map->functions; f++) values[f] = terms[f] = 0;
    for (int64_t k = 0; k < map->entries; k++) {
        double term = map->fixed[k] * point[map->entry_columns[k]];
        values[map->entry_rows[k]] += term;
        terms[map->entry_rows[k]] += fabs(term);
    }
    for (int64_t f = 0; f < map->functions; f++) values[f] += constant[f];
    for (int64_t k = 0; k < map->places; k++) {
        double term = varying[k] * point[map->columns[k]];
        values[map->rows[k]] += term;
        terms[map->rows[k]] += fabs(term);
    }
}

/* Write the functions' values. One that is beyond a limit by no more than `rounding` is put on it. */
void snapped(const Limits *limits, double rounding, int64_t count, int64_t scenarios, const double *point, double *out) {
    int64_t functions = limits->map.functions;
    double terms[functions];
    for (int64_t k = 0, s = 0; k < count; k++, s = s + 1 < scenarios ? s + 1 : 0, out += functions) {
        const double *low = row_of(limits->low, s), *high = row_of(limits->high, s);
        evaluate(&limits->map, s, point + k * limits->map.width, out, terms);
        for (int64_t f = 0; f < functions; f++) {
            double inside = out[f] < low[f] ? low[f] : out[f] > high[f] ? high[f] : out[f];
            if (fabs(inside - out[f]) <= rounding) out[f] = inside;
        }
    }
}

/* Write the largest share of its scale by which a limit is broken, or NaN if any is not a number. */
void breach(const Limits *limits, int64_t count, int64_t scenarios, const double *point, double *out) {
    int64_t functions = limits->map.functions, all = functions + limits->decided;
    double values[all], terms[all];
    for (int64_t k = 0, s = 0; k < count; k++, s = s + 1 < scenarios ? s + 1 : 0, point += limits->map.width) {
        const double *low = row_of(limits->low, s), *high = row_of(limits->high, s), *room = row_of(limits->room, s);
        double worst = 0;
        evaluate(&limits->map, s, point, values, terms);
        for (int64_t d = 0; d < limits->decided; d++) terms[functions + d] = fabs(values[functions + d] = point[limits->first + d]);
        for (int64_t f = 0; f < all; f++) {
            double excess = low[f] - values[f] > values[f] - high[f] ? low[f] - values[f] : values[f] - high[f];
            if (excess <= 0) continue;
            double share = excess / (terms[f] + room[f]);
            if (share > worst || isnan(share)) worst = share;
        }
        out[k] = worst;
    }
}
