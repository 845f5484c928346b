/* Upper bounds for concave functions, which are the columns of (points, n). concave.py states each again in torch. */

#include <stdint.h>

typedef int64_t count;

/* Columns are copied out this many at a time, which share a line of the cache. */
#define LANES 8

static inline double larger(double a, double b) { return a > b ? a : b; }

/* Raises values to their upper hull, by Andrew's monotone chain. NaN stays. `corners` is room for as many indices. */
static void hull(double *values, count points, int64_t *corners) {
    count top = 0;
    corners[0] = 0;
    for (count at = 1; at < points; at++) {
        for (; top; top--) {
            const count left = corners[top - 1], middle = corners[top];
            if (!((values[middle] - values[left]) * (at - middle) < (values[at] - values[middle]) * (middle - left))) break;
        }
        corners[++top] = at;
    }
    for (count corner = 0; corner < top; corner++) {
        const count left = corners[corner], width = corners[corner + 1] - left;
        if (width == 1) continue;
        const double slope = (values[left + width] - values[left]) / width;
        for (count i = 1; i < width; i++) values[left + i] = larger(values[left] + i * slope, values[left + i]);
    }
}

/* Writes the least concave functions above the columns. `room` holds (LANES, points), and `corners` (points). */
void envelope(const double *columns, count points, count n, double *room, int64_t *corners, double *out) {
    for (count start = 0; start < n; start += LANES) {
        const count some = n - start < LANES ? n - start : LANES;
        for (count at = 0; at < points; at++)
            for (count i = 0; i < some; i++) room[i * points + at] = columns[at * n + start + i];
        for (count i = 0; i < some; i++) hull(room + i * points, points, corners);
        for (count at = 0; at < points; at++)
            for (count i = 0; i < some; i++) out[at * n + start + i] = room[i * points + at];
    }
}

/* Writes the majorant (points, n) of functions that are known at the points and halfway between, (2 points − 1, n), and
 * each one's largest second difference into `bends` (n). */
void cover(const double *known, count points, count n, double *restrict bends, double *restrict out) {
    for (count i = 0; i < n; i++) out[i] = known[i], bends[i] = 0;
    for (count at = 0; at + 1 < points; at++) {
        const double *left = known + 2 * at * n, *middle = left + n, *right = middle + n;
        double *restrict own = out + at * n, *restrict next = own + n;
        for (count i = 0; i < n; i++) {
            const double rise = 2 * middle[i] - left[i] - right[i];
            own[i] = larger(left[i] + rise, own[i]), next[i] = right[i] + larger(rise, 0);
            bends[i] = larger(-rise, bends[i]);
        }
        for (count i = 0; at && i < n; i++) bends[i] = larger(middle[i - 2 * n] + middle[i] - 2 * left[i], bends[i]);
    }
}
