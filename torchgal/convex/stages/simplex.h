/* The dual simplex method for bounded variables, on the explicit inverse of a small basis.
 *
 * It prices by exact steepest edge and flips bounds in the ratio test (Koberstein 2005, The dual simplex method,
 * techniques for a fast and stable implementation, chapter 3). */

/* A bound is broken if the excess is above this share of the terms that make up the variable. */
#define FEASIBLE 1e-11
/* An excess that no pivot can mend is taken for rounding in the given state, up to this share. */
#define FORGIVEN 1e-8
/* Entries of the pivot row below this share of the inverse's row are rounding. */
#define PIVOT 1e-10
/* Reduced costs below this share of a typical cost are ties, among which the largest pivot is safest. */
#define TIE 1e-12
/* A row counts as at least this share of a typical value, so that one of zeros has a tolerance too. */
#define LEAST_SIZE 1e-3

/* Invert the basis afresh, by Gauss-Jordan elimination with partial pivoting. Return 0 if it is singular. */
static int invert(Work *w) {
    int m = w->m;
    double *b = w->square, *inverse = w->inverse;
    for (int i = 0; i < m; i++)
        for (int k = 0; k < m; k++) {
            int j = w->basic[k];
            b[i * m + k] = j < w->n ? w->dense[(size_t)j * m + i] : j - w->n == i;
            inverse[i * m + k] = i == k;
        }
    for (int k = 0; k < m; k++) {
        int best = k;
        for (int i = k + 1; i < m; i++)
            if (fabs(b[i * m + k]) > fabs(b[best * m + k])) best = i;
        if (b[best * m + k] == 0) return 0;
        double scale = 1 / b[best * m + k];
        for (int c = 0; c < m; c++) {
            double left = b[best * m + c], right = inverse[best * m + c];
            b[best * m + c] = b[k * m + c];
            inverse[best * m + c] = inverse[k * m + c];
            b[k * m + c] = left * scale;
            inverse[k * m + c] = right * scale;
        }
        for (int i = 0; i < m; i++) {
            double factor = b[i * m + k];
            if (i == k || factor == 0) continue;
            for (int c = 0; c < m; c++) b[i * m + c] -= factor * b[k * m + c];
            for (int c = 0; c < m; c++) inverse[i * m + c] -= factor * inverse[k * m + c];
        }
    }
    w->pivots = 0;
    return 1;
}

/* Set out = weights . [matrix, identity]. */
static void combine_rows(const Work *w, const double *weights, double *restrict out) {
    memset(out, 0, w->n * sizeof(double));
    for (int i = 0; i < w->m; i++) {
        double weight = out[w->n + i] = weights[i];
        if (weight != 0)
            for (int k = w->start[i]; k < w->end[i]; k++) out[w->index[k]] += weight * w->entry[k];
    }
}

/* Set the duals of the basis for these costs. */
static void find_duals(Work *w, const double *cost) {
    int m = w->m;
    double *restrict dual = w->dual;
    memset(dual, 0, m * sizeof(double));
    for (int k = 0; k < m; k++) {
        double c = cost[w->basic[k]];
        if (c != 0)
            for (int i = 0; i < m; i++) dual[i] += c * w->inverse[k * m + i];
    }
    for (int i = 0; i < m; i++)
        if (w->place[w->n + i] >= 0) dual[i] = 0;
}

static void reduce_costs(Work *w) {
    find_duals(w, w->perturbed);
    combine_rows(w, w->dual, w->alpha);
    for (int j = 0; j < w->n + w->m; j++) w->reduced[j] = w->perturbed[j] - w->alpha[j];
}

/* Put each variable outside the basis at the bound that its reduced cost calls for, which makes the basis dual
 * feasible. Return how many had to be put far out, for want of such a bound. */
static int take_sides(Work *w) {
    int far = 0;
    double tie = TIE * w->typical_cost;
    for (int j = 0; j < w->n + w->m; j++) {
        if (w->place[j] >= 0) continue;
        double low = w->low[j], high = w->high[j], d = w->reduced[j];
        double side = d > tie ? 1 : d < -tie ? -1 : low > -INFINITY ? 1 : high < INFINITY ? -1 : 0;
        double value = side > 0 ? low : side < 0 ? high : 0;
        if (isinf(value)) {
            value = -side * w->far + (isinf(low) && isinf(high) ? 0 : side > 0 ? high : low);
            far++;
        }
        w->side[j] = side;
        w->movable[j] = low < high;
        w->x[j] = value;
    }
    return far;
}

/* Move the basic variables by minus the inverse times the residual. */
static void absorb_residual(Work *w) {
    for (int i = 0, m = w->m; i < m; i++)
        if (w->residual[i] != 0)
            for (int k = 0; k < m; k++) w->x[w->basic[k]] -= w->inverse[k * m + i] * w->residual[i];
}

/* Measure each row's residual and size. Return the largest share of one in the other. */
static double measure_rows(Work *w) {
    double worst = 0;
    for (int i = 0; i < w->m; i++) {
        double sum = w->constant[i] + w->x[w->n + i], size = fabs(w->constant[i]) + LEAST_SIZE * w->magnitude;
        for (int k = w->start[i]; k < w->end[i]; k++) {
            double term = w->entry[k] * w->x[w->index[k]];
            sum += term;
            size += fabs(term);
        }
        w->residual[i] = sum;
        w->size[i] = size;
        if (!(fabs(sum) <= worst * size)) worst = fabs(sum) / size;
    }
    return worst;
}

static double terms_of(const Work *w, int place) {
    double sum = 0;
    for (int i = 0; i < w->m; i++) sum += fabs(w->inverse[place * w->m + i]) * w->size[i];
    return sum;
}

static inline double excess_of(const Work *w, int j) { return larger(w->low[j] - w->x[j], w->x[j] - w->high[j]); }

/* Return the place of the basic variable that is furthest beyond a bound along its edge, or -1. */
static int choose_leaving(const Work *w) {
    int best = -1, m = w->m;
    double top = 0;
    for (int k = 0; k < m; k++) {
        double excess = excess_of(w, w->basic[k]), length = 0;
        if (excess <= 0 || excess <= FEASIBLE * terms_of(w, k)) continue;
        for (int i = 0; i < m; i++) length += w->inverse[k * m + i] * w->inverse[k * m + i];
        if (excess * excess > top * length) {
            top = excess * excess / length;
            best = k;
        }
    }
    return best;
}

static void add_column(const Work *w, int j, double times, double *restrict out) {
    if (j >= w->n) out[j - w->n] += times;
    else
        for (int i = 0; i < w->m; i++) out[i] += times * w->dense[(size_t)j * w->m + i];
}

/* The ratio test. Variables whose whole range does not mend the excess are flipped to their other bound, and the first
 * that does is returned. If there is none, nothing is changed and -1 is returned. */
static int choose_entering(Work *w, int place, double sign, double excess) {
    int flips = 0, entering = -1, halves = (w->n + w->m + LANES - 1) / LANES * 2;
    double least = 0, tie = TIE * w->typical_cost, slack = FEASIBLE * terms_of(w, place);
    for (int i = 0; i < w->m; i++) least = larger(least, PIVOT * fabs(w->inverse[place * w->m + i]));
    /* The ratios are held upside down, so that a variable that cannot enter has a zero. */
    Half *ratios = (Half *)w->ratio;
    for (int h = 0; h < halves; h++) {
        Half alpha = ((Half *)w->alpha)[h], side = ((Half *)w->side)[h], reduced = ((Half *)w->reduced)[h] * side;
        Half size = (Half)((Mask)alpha & INT64_MAX) * ((Half *)w->movable)[h];
        Mask fits = (Mask)(size > least) & (Mask)(alpha * side * sign >= 0);
        ratios[h] = (Half)(fits & (Mask)size) / ((Half)((Mask)(reduced > 0) & (Mask)reduced) + tie);
    }
    while (entering < 0) {
        Top top = {0};
        double best;
        for (int b = 0; 2 * b < halves; b++)
            for (int h = 0; h < 2; h++) raise_top(&top, h, ratios + 2 * b + h, b);
        int j = settle_top(&top, &best);
        if (!(best > 0)) return -1;
        excess -= fabs(w->alpha[j]) * (w->side[j] < 0 ? w->x[j] - w->low[j] : w->high[j] - w->x[j]);
        w->ratio[j] = 0;
        if (excess > slack) w->candidates[flips++] = j;
        else entering = j;
    }
    if (!flips) return entering;
    memset(w->residual, 0, w->m * sizeof(double));
    for (int c = 0; c < flips; c++) {
        int j = w->candidates[c];
        double other = w->side[j] > 0 ? w->high[j] : w->low[j];
        add_column(w, j, other - w->x[j], w->residual);
        w->x[j] = other;
        w->side[j] = -w->side[j];
    }
    absorb_residual(w);
    return entering;
}

/* Take the variable at `place` out of the basis, to the bound that it breaks. Return 0 if no other can replace it. */
static int pivot(Work *w, int place) {
    int m = w->m, leaving = w->basic[place];
    double sign = w->x[leaving] > w->high[leaving] ? 1 : -1, bound = sign > 0 ? w->high[leaving] : w->low[leaving];
    double *row = w->inverse + place * m, *column = w->column;
    combine_rows(w, row, w->alpha);
    int entering = choose_entering(w, place, sign, excess_of(w, leaving));
    if (entering < 0) return 0;
    memset(column, 0, m * sizeof(double));
    for (int i = 0; i < m; i++) {
        double entry = entering < w->n ? w->dense[(size_t)entering * m + i] : entering - w->n == i;
        if (entry != 0)
            for (int k = 0; k < m; k++) column[k] += w->inverse[k * m + i] * entry;
    }
    double scale = 1 / column[place], step = (w->x[leaving] - bound) * scale, dual_step = w->reduced[entering] * scale;
    for (int j = 0; j < w->n + m; j++) w->reduced[j] -= dual_step * w->alpha[j];
    for (int i = 0; i < m; i++) row[i] *= scale;
    for (int k = 0; k < m; k++) {
        double factor = column[k], *other = w->inverse + k * m;
        if (k == place || factor == 0) continue;
        w->x[w->basic[k]] -= step * factor;
        for (int i = 0; i < m; i++) other[i] -= factor * row[i];
    }
    w->x[entering] += step;
    w->x[leaving] = bound;
    w->reduced[leaving] = -dual_step;
    w->side[leaving] = -sign;
    w->movable[leaving] = w->low[leaving] < w->high[leaving];
    w->reduced[entering] = w->side[entering] = w->movable[entering] = 0;
    w->place[leaving] = -1;
    w->place[entering] = place;
    w->basic[place] = entering;
    w->pivots++;
    return 1;
}

static void empty_slot(Work *w, int slot) {
    for (int k = w->start[slot]; k < w->end[slot]; k++) w->dense[(size_t)w->index[k] * w->m + slot] = 0;
    w->end[slot] = w->start[slot];
    w->constant[slot] = 0;
}

/* Put the inequality entries . x[columns] + constant <= 0 in the slot with the most slack, or an empty one. That slack
 * is basic, so only its own row of the inverse changes, and the basis stays dual feasible. Return 0 if none is free. */
static int swap_in(Work *w, int count, const int *columns, const double *entries, double constant) {
    int m = w->m, slot = -1;
    double most = -INFINITY;
    for (int i = w->program->rows; i < m; i++) {
        double slack = w->end[i] == w->start[i] ? INFINITY : w->x[w->n + i];
        if (w->place[w->n + i] >= 0 && slack > most) {
            most = slack;
            slot = i;
        }
    }
    if (slot < 0) return 0;
    empty_slot(w, slot);
    double *row = w->inverse + w->place[w->n + slot] * m, sum = constant, size = fabs(constant);
    for (int k = 0; k < m; k++) row[k] = w->inverse[k * m + slot] = 0;
    for (int c = 0; c < count; c++) {
        int j = columns[c], k = w->end[slot]++;
        w->index[k] = j;
        w->dense[(size_t)j * m + slot] = w->entry[k] = entries[c];
        sum += entries[c] * w->x[j];
        size += fabs(entries[c] * w->x[j]);
        if (w->place[j] >= 0)
            for (int i = 0; i < m; i++) row[i] -= entries[c] * w->inverse[w->place[j] * m + i];
    }
    row[slot] = 1;
    w->constant[slot] = constant;
    w->x[w->n + slot] = -sum;
    w->size[slot] = size + LEAST_SIZE * w->magnitude;
    return 1;
}
