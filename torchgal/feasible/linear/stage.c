/* One date's affine functions at many points (state, decision, atoms), each in one call. compiled.py has the layouts. */

#include <math.h>
#include <stdint.h>
#include <string.h>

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

/* Numbers (strategies, scenarios, size) that lie these strides apart. */
typedef struct {
    const double *data;
    int64_t by_strategy, by_scenario, by_number;
} Part;

typedef struct {
    int64_t strategies, scenarios;
    Part state, decision;
} Pairs;

static inline void copy(Part part, int64_t strategy, int64_t scenario, int64_t size, double *out) {
    const double *first = part.data + strategy * part.by_strategy + scenario * part.by_scenario;
    for (int64_t j = 0; j < size; j++) out[j] = first[j * part.by_number];
}

/* Write one state and its decision at the start of a point. */
static inline void gather(const Limits *limits, const Pairs *pairs, int64_t strategy, int64_t scenario, double *point) {
    copy(pairs->state, strategy, scenario, limits->first, point);
    copy(pairs->decision, strategy, scenario, limits->decided, point + limits->first);
}

static inline double clipped(double value, double low, double high) {
    const double raised = value < low ? low : value;
    return raised > high ? high : raised;
}

/* Write the functions' values, with zeros for the atoms. One beyond a limit by no more than `rounding` is put on it. */
void snapped(const Limits *limits, const Pairs *pairs, double rounding, double *out) {
    const int64_t functions = limits->map.functions;
    double terms[functions + 1], point[limits->map.width];
    memset(point, 0, sizeof point);
    for (int64_t k = 0; k < pairs->strategies; k++)
        for (int64_t s = 0; s < pairs->scenarios; s++, out += functions) {
            const double *low = row_of(limits->low, s), *high = row_of(limits->high, s);
            gather(limits, pairs, k, s, point);
            evaluate(&limits->map, s, point, out, terms);
            for (int64_t f = 0; f < functions; f++) {
                const double inside = clipped(out[f], low[f], high[f]);
                if (fabs(inside - out[f]) <= rounding) out[f] = inside;
            }
        }
}

/* Return the largest share of its scale by which a point breaks a limit, or NaN if any is not a number. */
static inline double worst_share(const Limits *limits, int64_t s, const double *point, double *values, double *terms) {
    const int64_t functions = limits->map.functions, all = functions + limits->decided;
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
    return worst;
}

/* Write each point's `worst_share`. */
void breach(const Limits *limits, int64_t count, int64_t scenarios, const double *point, double *out) {
    const int64_t all = limits->map.functions + limits->decided;
    double values[all], terms[all];
    for (int64_t k = 0, s = 0; k < count; k++, s = s + 1 < scenarios ? s + 1 : 0, point += limits->map.width)
        out[k] = worst_share(limits, s, point, values, terms);
}

/* Write the decisions within their bounds. Return 0 at the first that is not finite, or has a share above the `tolerance`.
 * The points must have no atoms. */
int granted(const Limits *limits, const Pairs *pairs, double tolerance, double *out) {
    const int64_t functions = limits->map.functions, decided = limits->decided;
    double values[functions + decided], terms[functions + decided], point[limits->map.width], *decision = point + limits->first;
    for (int64_t k = 0; k < pairs->strategies; k++)
        for (int64_t s = 0; s < pairs->scenarios; s++, out += decided) {
            const double *low = row_of(limits->low, s) + functions, *high = row_of(limits->high, s) + functions;
            double sum = 0;
            gather(limits, pairs, k, s, point);
            for (int64_t d = 0; d < decided; d++) out[d] = decision[d] = clipped(decision[d], low[d], high[d]);
            for (int64_t j = 0; j < limits->first + decided; j++) sum += point[j];
            if (!isfinite(sum) || !(worst_share(limits, s, point, values, terms) <= tolerance)) return 0;
        }
    return 1;
}
