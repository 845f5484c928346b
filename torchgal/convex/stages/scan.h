/* Finding the highest of many cuts at a point.
 *
 * Where there are many, a copy in single precision screens them, at a third of the time. Only the blocks that come within
 * its rounding error of the highest so far are worked out in full, so the answer is that of a full scan. */

/* Numbers between this and its inverse neither overflow in single precision, nor lose anything that counts to underflow. */
#define SCREEN_RANGE 1e15
/* The screen takes this many blocks at a time, so that their sums overlap in the processor. */
#define GROUP 4

typedef float Singles __attribute__((vector_size(4 * LANES), aligned(4), may_alias));
typedef int32_t Flags __attribute__((vector_size(4 * LANES)));

/* Return the number of the highest of `count` cuts at a point, and its value. */
static int64_t highest_cut(const double *cuts, int64_t count, int ahead, const double *point, double *value) {
    Top top = {.value = {(Half){0} - INFINITY, (Half){0} - INFINITY}};
    const Half *block = (const Half *)cuts;
    for (int64_t b = 0; b * LANES < count; b++, block += 2 * (ahead + 1)) {
        Half sum[2] = {block[0], block[1]};
        for (int d = 0; d < ahead; d++)
            for (int h = 0; h < 2; h++) sum[h] += block[2 * d + 2 + h] * point[d];
        for (int h = 0; h < 2; h++) raise_top(&top, h, sum + h, b);
    }
    return settle_top(&top, value);
}

static inline const double *cut_of(const double *cuts, int ahead, int64_t number) {
    return cuts + number / LANES * (ahead + 1) * LANES + number % LANES;
}

/* Fill the screen of a node, whose last group is padded: the largest size of each coefficient, and then the blocks. */
void fill_screens(const Cuts *cuts, int64_t nodes, int64_t width) {
    for (int64_t node = 0; node < nodes; node++) {
        const double *block = cuts->blocks + node * cuts->stride;
        float *sizes = cuts->screens + node * cuts->screen_stride, *copy = sizes + width + 1;
        int64_t count = cuts->counts[node], padded = (count + GROUP * LANES - 1) / (GROUP * LANES) * GROUP * LANES;
        for (int d = 0; d <= width; d++) {
            double size = 0;
            for (int64_t c = 0; c < padded; c++) {
                int64_t at = (c / LANES * (width + 1) + d) * LANES + c % LANES;
                copy[at] = c < count ? (float)block[at] : d ? 0 : -INFINITY;
                if (c < count) size = larger(size, fabs(block[at]));
            }
            sizes[d] = (float)smaller(size, 2 * SCREEN_RANGE);
        }
    }
}

static inline double height_of(const double *cut, int ahead, const double *point) {
    double sum = cut[0];
    for (int d = 0; d < ahead; d++) sum += cut[(d + 1) * LANES] * point[d];
    return sum;
}

static inline int any_flag(const Flags *flags) {
    Mask wide = (Mask)*flags;
    return (wide[0] | wide[1] | wide[2] | wide[3]) != 0;
}

/* Do as highest_cut does, for a node's cuts. The cut numbered `hint` should be a high one. */
static int64_t highest_of_node(const Cuts *all, int64_t node, int ahead, const double *point, int64_t hint,
                               double *value) {
    const double *cuts = all->blocks + node * all->stride;
    int64_t count = all->counts[node], best = 0;
    if (!all->screens || !count) return highest_cut(cuts, count, ahead, point, value);
    const float *sizes = all->screens + node * all->screen_stride;
    float single[ahead + 1];
    double terms = sizes[0], largest = sizes[0];
    for (int d = 0; d < ahead; d++) {
        single[d] = (float)point[d];
        terms += sizes[d + 1] * fabs(point[d]);
        largest = larger(largest, larger(sizes[d + 1], fabs(point[d])));
    }
    if (!(largest < SCREEN_RANGE && terms > 1 / SCREEN_RANGE)) return highest_cut(cuts, count, ahead, point, value);
    /* Each rounding to single precision is within 2^-24 of the terms, and a sum and its bar meet ahead + 4 of them. */
    double error = (ahead + 5) * 0x1p-24 * terms, top = -INFINITY;
    float bar = (float)(height_of(cut_of(cuts, ahead, hint < count ? hint : 0), ahead, point) - error);
    const Singles *block = (const Singles *)(sizes + ahead + 1);
    for (int64_t first = 0; first < count; first += GROUP * LANES, block += GROUP * (ahead + 1)) {
        Singles sum[GROUP];
        Flags near = {0};
        for (int g = 0; g < GROUP; g++) sum[g] = block[g * (ahead + 1)];
        for (int d = 0; d < ahead; d++)
            for (int g = 0; g < GROUP; g++) sum[g] += block[g * (ahead + 1) + d + 1] * single[d];
        for (int g = 0; g < GROUP; g++) near |= sum[g] >= bar;
        if (!any_flag(&near)) continue;
        Singles found[GROUP];
        for (int g = 0; g < GROUP; g++) found[g] = sum[g];
        for (int g = 0; g < GROUP; g++) {
            near = found[g] >= bar;
            for (int lane = 0, some = any_flag(&near); some && lane < LANES; lane++) {
                if (!near[lane]) continue;
                int64_t number = first + g * LANES + lane;
                double height = height_of(cut_of(cuts, ahead, number), ahead, point);
                if (height > top) top = height, best = number;
            }
        }
        bar = (float)larger(bar, top - error);
    }
    *value = top;
    return best;
}

/* Find each node's highest cut at each of `count` points: its value and its number, both (nodes, count). */
void highest(const Cuts *cuts, int64_t nodes, int64_t width, int64_t count, double *points, double *values,
             int64_t *numbers) {
    for (int64_t node = 0; node < nodes; node++)
        for (int64_t k = 0; k < count; k++, numbers++)
            *numbers = highest_of_node(cuts, node, width, points + k * width, k ? numbers[-1] : 0, values++);
}
