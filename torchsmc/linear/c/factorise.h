/* Multifrontal Cholesky on weights, which are minus the entries off the diagonal.
 *
 * The diagonal is never updated: a pivot is the sum of its column's weights, the ground's included.
 * With positive weights nothing is subtracted, so no contrast costs a digit.
 */

#define TILE 3
/* So many bytes of a panel stay in the second-level cache while the other rows pass by. */
#define CACHED (128 * 1024)

/* sums[i][j] += left[i] . right[j] */
UNROLLED void products(vec sums[TILE][TILE], vec *const left[], int height, vec *const right[],
                       int width, int64_t length) {
    for (int64_t k = 0; k < length; k++)
        EACH(j, width) {
            vec factor = right[j][k];
            EACH(i, height) sums[i][j] += left[i][k] * factor;
        }
}

/* Bring `height` rows of the columns from `k` on up to date, and add them to `totals`. */
UNROLLED void update_rows(vec *panel, const vec *matrix, int64_t pivots, int64_t row, int height,
                          vec *const top[], int64_t k, int width, vec totals[]) {
    vec sums[TILE][TILE], *left[TILE];
    EACH(i, height) {
        left[i] = panel + panel_row(row + i, pivots);
        EACH(j, width) sums[i][j] = matrix[below(row + i) + k + j];
    }
    products(sums, left, height, top, width, k);
    EACH(i, height) EACH(j, width) totals[j] += left[i][k + j] = sums[i][j];
}

/* Eliminate the `width` pivots from `k` on. The result is zero, or NaN if one is not positive. */
UNROLLED vec eliminate(vec *panel, const vec *matrix, int64_t pivots, int64_t size, int64_t k,
                       int width) {
    vec *top[TILE], block[TILE][TILE], totals[TILE], check = all(0);
    EACH(j, width) {
        top[j] = panel + below(k + j + 1);
        totals[j] = all(0);
        EACH(i, j) block[j][i] = matrix[below(k + j) + k + i];
    }
    for (int64_t before = 0; before < k; before++)
        EACH(j, width) EACH(i, j) block[j][i] += top[j][before] * top[i][before];
    int64_t row = k + width;
    for (; k && row + TILE <= size; row += TILE)
        update_rows(panel, matrix, pivots, row, TILE, top, k, width, totals);
    for (; row < size; row++) update_rows(panel, matrix, pivots, row, 1, top, k, width, totals);

    /* The rows below the block act on its pivots only through their sum. */
    EACH(j, width) {
        vec pivot = totals[j];
        EACH(i, width) if (i > j) pivot += block[i][j];
        vec inverse = top[j][k + j] = block[j][j] = inverse_root(pivot);
        check += 0 * (pivot * inverse);
        EACH(i, width) if (i > j) {
            top[i][k + j] = block[i][j] *= inverse;
            totals[i] += totals[j] * inverse * block[i][j];
            EACH(l, i) if (l > j) block[i][l] += block[i][j] * block[l][j];
        }
    }
    for (row = k + width; row < size; row++) {
        vec *entries = panel + panel_row(row, pivots) + k, done[TILE];
        EACH(j, width) {
            done[j] = entries[j];
            EACH(i, j) done[j] += done[i] * block[j][i];
            entries[j] = done[j] *= block[j][j];
        }
    }
    return check;
}

/* What a front hands to its parent: its rim's weights, and those that elimination adds. */
typedef struct {
    vec *rim, *other_rim, *parent;
    const vec *matrix;
    const int32_t *slots;
    int64_t pivots, rows;
} Handover;

UNROLLED void hand_over_tile(Handover h, int64_t row, int height, int64_t column, int diagonal) {
    vec sums[TILE][TILE], *left[TILE], *right[TILE];
    const int width = diagonal ? height - 1 : TILE;
    EACH(j, width) right[j] = h.other_rim + (column + j) * h.pivots;
    EACH(i, height) {
        left[i] = h.rim + (row + i) * h.pivots;
        const vec *own = h.matrix + below(h.pivots + row + i) + h.pivots + column;
        EACH(j, width) sums[i][j] = !diagonal || j < i ? own[j] : all(0);
    }
    products(sums, left, height, right, width, h.pivots);
    EACH(i, height) {
        vec *target = h.parent + below(h.slots[row + i]);
        EACH(j, width) if (!diagonal || j < i) target[h.slots[column + j]] += sums[i][j];
    }
}

UNROLLED void hand_over_strip(Handover h, int64_t row, int height, int64_t from, int64_t to) {
    for (int64_t column = from; column < row && column < to; column += TILE)
        hand_over_tile(h, row, height, column, 0);
    if (row < to && height > 1) hand_over_tile(h, row, height, row, 1);
}

UNROLLED void hand_over(Handover h, int64_t pivots) {
    h.pivots = pivots;
    const int64_t span = TILE * (1 + CACHED / (TILE * WIDTH) / pivots);
    for (int64_t from = 0; from < h.rows; from += span) {
        int64_t row = from;
        for (; row + TILE <= h.rows; row += TILE) hand_over_strip(h, row, TILE, from, from + span);
        if (h.rows - row == 2) hand_over_strip(h, row, 2, from, from + span);
        if (h.rows - row == 1) hand_over_strip(h, row, 1, from, from + span);
    }
}

/* Half of a grid's nodes are leaves with one pivot, and need no matrix but their column. */
UNROLLED vec lone_leaf(const Tree *tree, const Front *front, int64_t link, int64_t rows,
                       const vec *weights, const vec *leaks, vec *panel, vec *parent) {
    const int32_t *slots = tree->rim_slots + front->rim;
    vec *column = panel + 1, pivot = leaks ? leaks[front->first] : all(0);
    for (int64_t i = 0; i < rows; i++) column[i] = i == rows - 1 ? pivot : all(0);
    for (; link < front->links; link++) {
        column[tree->link_rows[link] - 1] += weights[link];
        pivot += weights[link];
    }
    vec inverse = panel[0] = inverse_root(pivot);
    for (int64_t i = 0; i < rows; i++) {
        vec own = column[i] *= inverse, *target = parent + below(slots[i]);
        for (int64_t j = 0; j < i; j++) target[slots[j]] += own * column[j];
    }
    return 0 * (pivot * inverse);
}

/* Fill `factor`. The result is zero in the lanes where that worked, and NaN in the others. */
static vec factorise(const Tree *tree, const vec *weights, const vec *leaks, vec *factor,
                     vec *stack, Stream *ahead) {
    vec check = all(0);
    int64_t link = 0;
    for (const Front *front = tree->front; front < tree->front + tree->fronts; front++) {
        const int64_t pivots = front->pivots, size = pivots + front->rows;
        vec *matrix = stack + front->work, *panel = factor + front->panel;
        fetch(ahead, 12);
        const int lone = front->clear >= 0 && pivots == 1 && front->parent >= 0;
        const int64_t opened = front->work + (lone ? 0 : below(size));
        if (front->clear >= 0 && opened > front->clear)
            clear(stack + front->clear, opened - front->clear);
        if (lone) {
            vec *parent = stack + front->parent;
            check += front->rows == 5
                         ? lone_leaf(tree, front, link, 5, weights, leaks, panel, parent)
                         : lone_leaf(tree, front, link, front->rows, weights, leaks, panel, parent);
            link = front->links;
            continue;
        }
        for (; link < front->links; link++) matrix[tree->link_entries[link]] += weights[link];
        for (int64_t k = 0; leaks && k < pivots; k++)
            matrix[below(size - 1) + k] += leaks[front->first + k];

        int64_t k = pivots % TILE;
        if (k == 1) check += eliminate(panel, matrix, pivots, size, 0, 1);
        if (k == 2) check += eliminate(panel, matrix, pivots, size, 0, 2);
        for (; k < pivots; k += TILE) check += eliminate(panel, matrix, pivots, size, k, TILE);

        if (front->parent < 0) continue;
        vec *rim = panel + below(pivots + 1);
        Handover h = {rim, rim, stack + front->parent, matrix,
                      tree->rim_slots + front->rim, pivots, front->rows};
        if (pivots == 1) hand_over(h, 1);
        else if (pivots == 2) hand_over(h, 2);
        else hand_over(h, pivots);
    }
    return check;
}
