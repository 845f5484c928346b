/* The best of straight moves. `Moves.best` in moves.py and `overshoot` in straight.py are its definition. */

#include <float.h>
#include <math.h>
#include <stdint.h>
#include <stdlib.h>

typedef int64_t count;

/* As in moves.py and straight.py. */
#define NEAR 1e-9
#define NUDGE 1e-3
#define LEAST_FALL 1e-4

/* The actions that are given for each level: the limits, doing nothing, and halfway between them. */
enum { LOW, REST, HIGH, LOWER, UPPER };

/* One level's actions and their landings, which lie `levels` apart, and their cash in n scenarios. */
typedef struct {
    const double *actions, *landings, *cash, *ahead, *squares;
    count levels, points, n;
    double sign;
} Level;

/* An action that lies a `share` of the way from doing nothing to the limit `end`, and its `place` on the next grid. */
typedef struct {
    int end;
    double share, place;
} Move;

static inline double larger(double a, double b) { return a > b ? a : b; }
static inline double smaller(double a, double b) { return a < b ? a : b; }
static inline double between(double a, double b, double share) { return share == 1 ? b : a + share * (b - a); }

static inline double action_of(Level at, Move move) {
    return between(at.actions[REST * at.levels], at.actions[move.end * at.levels], move.share);
}

/* Returns the move that takes an action between the limits. */
static inline Move move_to(Level at, double action) {
    const double rest = at.actions[REST * at.levels];
    const int end = action < rest ? LOW : HIGH;
    const double share = action == rest ? 0 : (action - rest) / (at.actions[end * at.levels] - rest);
    return (Move){end, share, between(at.landings[REST * at.levels], at.landings[end * at.levels], share)};
}

/* Writes a move's gain plus the value ahead where it lands. */
static inline void worth_of(Level at, Move move, double *restrict out) {
    const count cell = (count)smaller(larger(move.place, 0), at.points - 2);
    const double across = move.place - cell, own = at.sign * move.share, idle = at.sign - own;
    const double *rest = at.cash + REST * at.levels * at.n, *end = at.cash + move.end * at.levels * at.n;
    const double *below = at.ahead + cell * at.n, *above = below + at.n;
    for (count i = 0; i < at.n; i++)
        out[i] = (below[i] + across * (above[i] - below[i])) + (idle * rest[i] + own * end[i]);
    for (count i = 0; at.squares && i < at.n; i++) out[i] += across * (across - 1) * at.squares[cell * at.n + i];
}

/* Takes a move in the scenarios where it is better than the best so far. */
static inline void try_move(Level at, Move move, double *restrict worth, double *restrict top, double *restrict wish) {
    const double action = action_of(at, move);
    worth_of(at, move, worth);
    if (wish)
        for (count i = 0; i < at.n; i++) wish[i] = worth[i] > top[i] ? action : wish[i];
    for (count i = 0; i < at.n; i++) top[i] = larger(worth[i], top[i]);
}

static int is_finite(const double *values, count size) {
    count faults = 0;
    for (count i = 0; i < size; i++) faults += !(fabs(values[i]) <= DBL_MAX);
    return !faults;
}

/* Says whether values (5, size) are finite and straight on either side of doing nothing, up to rounding. */
static int is_straight(const double *values, count size, double scale) {
    enum { LANES = 32 };
    double largest[LANES] = {0}, bulge[LANES] = {0}, total[LANES] = {0}, worst = 0, sum = 0;
    for (count start = 0; start < size; start += LANES) {
        const count some = size - start < LANES ? size - start : LANES;
        const double *own = values + start;
        for (count i = 0; i < some; i++) {
            const double low = own[LOW * size + i], rest = own[REST * size + i], high = own[HIGH * size + i];
            const double lower = fabs(low + rest - 2 * own[LOWER * size + i]);
            const double upper = fabs(rest + high - 2 * own[UPPER * size + i]);
            largest[i] = larger(largest[i], larger(fabs(rest), larger(fabs(low), fabs(high))));
            bulge[i] = larger(bulge[i], larger(lower, upper));
            total[i] += lower + upper;
        }
    }
    for (int i = 0; i < LANES; i++) scale = larger(scale, largest[i]), worst = larger(worst, bulge[i]), sum += total[i];
    return isfinite(sum) && worst <= NEAR * scale;
}

/* Writes each `level` five times, and then its five actions, as (2, 5, levels). A limit that is the same for all levels
 * has the step 0. At a dead end the limits meet. */
void five_actions(const double *level, const double *lows, count low_step, const double *highs, count high_step,
                  const double *rests, count levels, double *out) {
    for (count at = 0; at < levels; at++) {
        const double high = highs[at * high_step], given = lows[at * low_step], low = given > high ? high : given;
        const double rest = smaller(larger(rests[at], low), high);
        const double actions[] = {low, rest, high, (low + rest) / 2, (rest + high) / 2};
        for (int k = LOW; k <= UPPER; k++) out[k * levels + at] = level[at], out[(5 + k) * levels + at] = actions[k];
    }
}

/* Finds one level's best worth `top` and any `wish`, each (n). `worth` is room for as many numbers. */
static inline void search(Level at, double *worth, double *top, double *wish) {
    const double rest = at.actions[REST * at.levels], from = at.landings[REST * at.levels];
    worth_of(at, (Move){HIGH, 0, from}, top);
    for (count i = 0; wish && i < at.n; i++) wish[i] = rest;
    for (int end = LOW; end <= HIGH; end += HIGH - LOW)
        if (at.actions[end * at.levels] != rest) try_move(at, (Move){end, 1, at.landings[end * at.levels]}, worth, top, wish);
    for (int end = LOW; end <= HIGH; end += HIGH - LOW) {
        const double to = at.landings[end * at.levels], last = smaller(larger(from, to) - NEAR, at.points - 1);
        for (double node = larger(floor(smaller(from, to) + NEAR) + 1, 0); node <= last; node++)
            try_move(at, (Move){end, (node - from) / (to - from), node}, worth, top, wish);
    }
}

/* Finds how hard one level's actions press against their limits, (n). It adds the fall in the slope between the limits
 * to `falls`, and its size to `sizes`. `room` holds (4, n). */
static inline void press(Level at, double *room, double *restrict pressure, double *restrict falls, double *restrict sizes) {
    const double low = at.actions[LOW * at.levels], high = at.actions[HIGH * at.levels], step = NUDGE * (high - low);
    const double actions[] = {low, low + step, high - step, high};
    for (int k = 0; k < 4; k++) worth_of(at, move_to(at, actions[k]), room + k * at.n);
    for (count i = 0; i < at.n; i++) {
        const double at_low = room[at.n + i] - room[i], at_high = room[3 * at.n + i] - room[2 * at.n + i];
        pressure[i] = larger(at_high, 0) + smaller(at_low, 0), falls[i] += at_low - at_high, sizes[i] += fabs(at_high);
    }
}

/* Finds the best worth `top` (levels, n) and any `table` (n, levels) of wishes, which may go `beyond` the limits. It is
 * given actions and the levels `after` them (5, levels), which `first` and `scale` place on the next grid, their cash
 * (5, levels, n), the value ahead (points, n) and any `squares` in its cells. It returns 0 unless the moves are straight
 * and the value ahead is finite, since a comparison would pass over NaN. */
int best_straight(const double *actions, const double *after, double first, double scale, const double *cash, double sign,
                  count levels, count n, const double *ahead, const double *squares, count points, float *table,
                  count beyond, double *top) {
    enum { TILE = 16 };
    const count size = levels * n;
    double *const landings = malloc((5 * levels + 6 * n + (table ? 2 * size : 0)) * sizeof *landings);
    if (!landings) return 0;
    double *const falls = landings + 5 * levels, *const sizes = falls + n, *const room = sizes + n;
    double *const wish = room + 4 * n, *const pressure = table ? wish + size : wish, range = 0, fall = 0, slope = 0;
    for (count at = 0; at < 5 * levels; at++) landings[at] = (after[at] - first) * scale;
    for (count i = 0; i < n; i++) falls[i] = sizes[i] = 0;
    const int straight = is_straight(landings, levels, 1) && is_straight(cash, size, 0) && is_finite(ahead, points * n);
    for (count level = 0; straight && level < levels; level++) {
        const Level at = {actions + level, landings + level, cash + level * n, ahead, squares, levels, points, n, sign};
        search(at, room, top + level * n, table ? wish + level * n : 0);
        if (table && beyond) press(at, room, pressure + level * n, falls, sizes);
        range += (actions[HIGH * levels + level] - actions[LOW * levels + level]) / levels;
    }
    if (straight && table) {
        for (count i = 0; i < n; i++) fall += falls[i] / size, slope += sizes[i] / size;
        const double reach = range / larger(larger(fall, LEAST_FALL * slope), 1e-300);
        for (count at = 0; beyond && at < size; at++) wish[at] += reach * pressure[at];
        for (count start = 0; start < levels; start += TILE)
            for (count i = 0; i < n; i++)
                for (count level = start; level < levels && level < start + TILE; level++)
                    table[i * levels + level] = wish[level * n + i];
    }
    free(landings);
    return straight;
}
