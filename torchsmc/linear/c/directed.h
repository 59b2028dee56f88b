/* LU without pivoting, for links that weigh differently in their two directions.
 *
 * Everything exists twice: side 0 holds the weights out of each pivot, and side 1 those into it.
 * A pivot is the sum of side 0's column, the ground's included. That column is then divided by it.
 */

typedef struct {
    const Tree *tree;
    int64_t samples, columns, transposed, factorised;
    const uint8_t *flipped;             /* Whether a link's second end is eliminated first. */
    const double *forth, *back, *leaks; /* [entry][sample] */
    double *x;                          /* [node][column][sample]: the loads, then the solutions. */
    vec *factors, *scratch;
    int64_t next_group, next_thread;
} DirectedJob;

/* The last group repeats its last sample. */
UNROLLED vec load(const double *row, int count) {
    vec entry;
    if (count == LANES) EACH(lane, LANES) entry[lane] = (REAL)row[lane];
    else EACH(lane, LANES) entry[lane] = (REAL)row[lane < count ? lane : count - 1];
    return entry;
}

UNROLLED void store(double *row, vec entry, int count) {
    if (count == LANES) EACH(lane, LANES) row[lane] = entry[lane];
    else for (int lane = 0; lane < count; lane++) row[lane] = entry[lane];
}

UNROLLED void eliminate_sides(vec *const panel[2], vec *const matrix[2], int64_t pivots,
                              int64_t size, int64_t k, int width) {
    vec *top[2][TILE], totals[2][TILE], inverse[TILE];
    EACH(s, 2) EACH(j, width) top[s][j] = panel[s] + below(k + j + 1), totals[s][j] = all(0);
    EACH(s, 2) {
        EACH(j, width) EACH(i, j) {
            vec sum = matrix[s][below(k + j) + k + i];
            for (int64_t l = 0; l < k; l++) sum += top[s][j][l] * top[!s][i][l];
            top[s][j][k + i] = sum;
        }
        int64_t row = k + width;
        for (; k && row + TILE <= size; row += TILE)
            update_rows(panel[s], matrix[s], pivots, row, TILE, top[!s], k, width, totals[s]);
        for (; row < size; row++)
            update_rows(panel[s], matrix[s], pivots, row, 1, top[!s], k, width, totals[s]);
    }
    EACH(j, width) {
        vec pivot = totals[0][j];
        EACH(i, width) if (i > j) pivot += top[0][i][k + j];
        top[0][j][k + j] = all(1);
        top[1][j][k + j] = inverse[j] = 1 / pivot;
        EACH(i, width) if (i > j) {
            top[0][i][k + j] *= inverse[j];
            totals[0][i] += totals[0][j] * inverse[j] * top[1][i][k + j];
            EACH(s, 2) EACH(l, i) if (l > j) top[s][i][k + l] += top[s][i][k + j] * top[!s][l][k + j];
        }
    }
    for (int64_t row = k + width; row < size; row++) EACH(s, 2) {
        vec *entries = panel[s] + panel_row(row, pivots) + k, done[TILE];
        EACH(j, width) {
            done[j] = entries[j];
            EACH(i, j) done[j] += done[i] * top[!s][j][k + i];
            entries[j] = done[j] = s ? done[j] : done[j] * inverse[j];
        }
    }
}

static void factorise_sides(const DirectedJob *job, int64_t first, int count, vec *factor,
                            vec *stack) {
    const Tree *tree = job->tree;
    const double *weights[2] = {job->forth + first, job->back + first};
    /* The stack is followed by room for the leaks, in the order of the places. */
    vec *leaks = stack + 2 * tree->stack_size;
    for (int64_t i = 0; i < tree->nodes; i++)
        leaks[tree->place_of[i]] = load(job->leaks + i * job->samples + first, count);
    int64_t link = 0;
    for (const Front *front = tree->front; front < tree->front + tree->fronts; front++) {
        const int64_t pivots = front->pivots, size = pivots + front->rows;
        vec *const matrix[2] = {stack + front->work, stack + tree->stack_size + front->work};
        vec *const panel[2] = {factor + front->panel, factor + tree->factor_size + front->panel};
        const int64_t opened = front->work + below(size) - front->clear;
        if (front->clear >= 0) EACH(s, 2)
            clear(stack + s * tree->stack_size + front->clear, opened);
        for (; link < front->links; link++) EACH(s, 2)
            matrix[s][tree->link_entries[link]] +=
                load(weights[s ^ job->flipped[link]] + tree->link_number[link] * job->samples, count);
        for (int64_t k = 0; k < pivots; k++) matrix[0][below(size - 1) + k] += leaks[front->first + k];

        int64_t k = pivots % TILE;
        if (k == 1) eliminate_sides(panel, matrix, pivots, size, 0, 1);
        if (k == 2) eliminate_sides(panel, matrix, pivots, size, 0, 2);
        for (; k < pivots; k += TILE) eliminate_sides(panel, matrix, pivots, size, k, TILE);

        for (int s = 0; s < 2 && front->parent >= 0; s++) {
            /* Nothing comes out of the ground, so side 1 has no row for it. */
            Handover h = {panel[s] + below(pivots + 1), panel[!s] + below(pivots + 1),
                          stack + s * tree->stack_size + front->parent, matrix[s],
                          tree->rim_slots + front->rim, pivots, front->rows - s};
            if (pivots == 1) hand_over(h, 1);
            else hand_over(h, pivots);
        }
    }
}

UNROLLED void solve_sides(const DirectedJob *job, int64_t first, int count, int64_t column,
                          int width, const vec *factor, vec *x) {
    const Tree *tree = job->tree;
    const vec *sides[2] = {factor, factor + tree->factor_size};
    double *data = job->x + column * job->samples + first;
    Stream nothing = stream(factor, 0);
    for (int64_t i = 0; i < tree->nodes; i++) EACH(r, width)
        x[tree->place_of[i] * width + r] = load(data + (i * job->columns + r) * job->samples, count);
    substitute(tree, sides[job->transposed], sides[!job->transposed], x, width, 0, &nothing);
    for (int64_t i = 0; i < tree->nodes; i++) EACH(r, width)
        store(data + (i * job->columns + r) * job->samples, x[tree->place_of[i] * width + r], count);
}

/* In vectors, for each thread. */
EXPORTED int64_t directed_scratch_size(const DirectedJob *job) {
    const Tree *tree = job->tree;
    return 2 * tree->stack_size + MOST_LOADS * tree->nodes + (job->factors ? 0 : 2 * tree->factor_size);
}

/* Take groups until none is left. Any number of threads may do so at once. */
EXPORTED void directed_work(DirectedJob *job) {
    const Tree *tree = job->tree;
    const int64_t thread = __atomic_fetch_add(&job->next_thread, 1, __ATOMIC_RELAXED);
    vec *stack = job->scratch + thread * directed_scratch_size(job), *x = stack + 2 * tree->stack_size;
    const unsigned rounding = flush_subnormals();
    for (;;) {
        const int64_t number = __atomic_fetch_add(&job->next_group, 1, __ATOMIC_RELAXED);
        const int64_t first = number * LANES, left = job->samples - first;
        if (left <= 0) break;
        const int count = left < LANES ? (int)left : LANES;
        vec *factor = job->factors ? job->factors + 2 * number * tree->factor_size
                                   : x + MOST_LOADS * tree->nodes;
        if (!job->factorised) factorise_sides(job, first, count, factor, stack);
        int64_t column = 0;
        for (; column + MOST_LOADS <= job->columns; column += MOST_LOADS)
            solve_sides(job, first, count, column, MOST_LOADS, factor, x);
        for (; column < job->columns; column++) solve_sides(job, first, count, column, 1, factor, x);
    }
    restore_rounding(rounding);
}
