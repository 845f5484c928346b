/* The best of straight moves. `Moves.best` in moves.py is its definition. */

#include <math.h>
#include <stdint.h>

typedef int64_t count;

/* As in moves.py. */
#define NEAR 1e-9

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

/* Finds the best worth `top` and any `wish`, each (levels, n), given actions and landings (5, levels), cash
 * (5, levels, n), the value ahead (points, n) and any `squares` in its cells. Any `slopes` (2, levels, n) are the rises in
 * worth over the first and the last share `nudge` of the actions. It returns 0 unless the moves are straight. */
int best_straight(const double *actions, const double *landings, const double *cash, double sign, count levels, count n,
                  const double *ahead, const double *squares, count points, double nudge, double *worth, double *top,
                  double *wish, double *slopes) {
    if (!is_straight(landings, levels, 1) || !is_straight(cash, levels * n, 0)) return 0;
    for (count level = 0; level < levels; level++) {
        const Level at = {actions + level, landings + level, cash + level * n, ahead, squares, levels, points, n, sign};
        const double rest = at.actions[REST * levels], from = at.landings[REST * levels];
        double *best = top + level * n, *own = wish ? wish + level * n : 0;
        worth_of(at, (Move){HIGH, 0, from}, best);
        for (count i = 0; own && i < n; i++) own[i] = rest;
        for (int end = LOW; end <= HIGH; end += HIGH - LOW)
            if (at.actions[end * levels] != rest) try_move(at, (Move){end, 1, at.landings[end * levels]}, worth, best, own);
        for (int end = LOW; end <= HIGH; end += HIGH - LOW) {
            const double to = at.landings[end * levels], last = smaller(larger(from, to) - NEAR, points - 1);
            for (double node = larger(floor(smaller(from, to) + NEAR) + 1, 0); node <= last; node++)
                try_move(at, (Move){end, (node - from) / (to - from), node}, worth, best, own);
        }
        if (!slopes) continue;
        const double low = at.actions[LOW * levels], high = at.actions[HIGH * levels], step = nudge * (high - low);
        const double pairs[2][2] = {{low, low + step}, {high - step, high}};
        for (int side = 0; side < 2; side++) {
            double *rise = slopes + (side * levels + level) * n;
            worth_of(at, move_to(at, pairs[side][0]), worth);
            worth_of(at, move_to(at, pairs[side][1]), rise);
            for (count i = 0; i < n; i++) rise[i] -= worth[i];
        }
    }
    return 1;
}

/* Returns how hard an action presses against a limit, given the `slopes` (2, size). */
static inline double pressure(const double *slopes, count size, count at) {
    return larger(slopes[size + at], 0) + smaller(slopes[at], 0);
}

/* Writes the wishes (levels, n) as a table (n, levels), each carried past the limit against which it presses.
 * `overshoot` in straight.py is its definition. */
void overshoot(const double *wish, const double *slopes, count levels, count n, double range, double least_fall,
               float *table) {
    enum { LANES = 8 };
    const count size = levels * n;
    double falls[LANES] = {0}, sizes[LANES] = {0}, fall = 0, scale = 0;
    for (count start = 0; start < size; start += LANES)
        for (count i = 0, some = size - start < LANES ? size - start : LANES; i < some; i++)
            falls[i] += slopes[start + i] - slopes[size + start + i], sizes[i] += fabs(slopes[size + start + i]);
    for (int i = 0; i < LANES; i++) fall += falls[i], scale += sizes[i];
    const double reach = range / larger(larger(fall, least_fall * scale) / size, 1e-300);
    for (count start = 0; start < levels; start += 2 * LANES)
        for (count i = 0; i < n; i++)
            for (count level = start; level < levels && level < start + 2 * LANES; level++)
                table[i * levels + level] = wish[level * n + i] + reach * pressure(slopes, size, level * n + i);
}
