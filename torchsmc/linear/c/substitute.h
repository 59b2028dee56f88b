/* Forward and back substitution, for `width` loads at once: x is [places][width].
 *
 * It is included once for each type ENTRY of a factor's entries, and NAMED tells the copies apart.
 */

#define MOST_LOADS 4

/* A strip of `count` pivots, from `k` on, stays in registers while the rows below it pass by. */
UNROLLED void NAMED(forward_strip)(const Front *front, const ENTRY *panel, const int32_t *rim,
                                   vec *x, int64_t k, int count, int width) {
    const int64_t pivots = front->pivots;
    vec *own = x + front->first * width, y[TILE][MOST_LOADS];
    EACH(j, count) {
        const ENTRY *row = panel + below(k + j + 1) + k;
        EACH(r, width) {
            y[j][r] = own[(k + j) * width + r];
            EACH(i, j) y[j][r] += row[i] * y[i][r];
            own[(k + j) * width + r] = y[j][r] *= row[j];
        }
    }
    const ENTRY *row = panel + below(k + count + 1) + k;
    for (int64_t i = k + count; i < pivots; row += ++i) EACH(r, width) {
        vec sum = own[i * width + r];
        EACH(j, count) sum += row[j] * y[j][r];
        own[i * width + r] = sum;
    }
    for (int64_t i = 0; i < front->rows - 1; i++, row += pivots) {
        vec *target = x + (int64_t)rim[i] * width;
        ENTRY entries[TILE];
        EACH(j, count) entries[j] = row[j];
        EACH(r, width) {
            vec sum = target[r];
            EACH(j, count) sum += entries[j] * y[j][r];
            target[r] = sum;
        }
    }
}

UNROLLED void NAMED(back_strip)(const Front *front, const ENTRY *panel, const int32_t *rim,
                                vec *x, int64_t k, int count, int width) {
    const int64_t pivots = front->pivots;
    vec *own = x + front->first * width, y[TILE][MOST_LOADS];
    EACH(j, count) EACH(r, width) y[j][r] = own[(k + j) * width + r];
    const ENTRY *row = panel + below(pivots + 1) + k;
    for (int64_t i = 0; i < front->rows - 1; i++, row += pivots)
        EACH(r, width) EACH(j, count) y[j][r] += row[j] * x[(int64_t)rim[i] * width + r];
    for (int64_t i = pivots - 1; i >= k + count; i--) {
        row = panel + below(i + 1) + k;
        EACH(r, width) EACH(j, count) y[j][r] += row[j] * own[i * width + r];
    }
    EACH(step, count) {
        const int j = count - 1 - step;
        row = panel + below(k + j + 1) + k;
        EACH(r, width) {
            own[(k + j) * width + r] = y[j][r] *= row[j];
            EACH(i, j) y[i][r] += row[i] * y[j][r];
        }
    }
}

/* Only the fronts that are `wanted` are substituted back; null means all. */
UNROLLED void NAMED(substitute)(const Tree *tree, const ENTRY *lower, const ENTRY *upper, vec *x,
                                int width, const uint8_t *wanted, Stream *ahead) {
    for (int64_t number = 0; number < tree->fronts; number++) {
        const Front *front = tree->front + number;
        const ENTRY *panel = lower + front->panel;
        fetch(ahead, 3);
        const int32_t *rim = tree->rim_places + front->rim;
        int64_t k = front->pivots % TILE;
        if (k == 1) NAMED(forward_strip)(front, panel, rim, x, 0, 1, width);
        if (k == 2) NAMED(forward_strip)(front, panel, rim, x, 0, 2, width);
        for (; k < front->pivots; k += TILE) NAMED(forward_strip)(front, panel, rim, x, k, TILE, width);
    }
    for (int64_t number = tree->fronts - 1; number >= 0; number--) {
        if (wanted && !wanted[number]) continue;
        const Front *front = tree->front + number;
        const ENTRY *panel = upper + front->panel;
        const int32_t *rim = tree->rim_places + front->rim;
        fetch(ahead, 3);
        int64_t k = front->pivots;
        for (; k >= TILE; k -= TILE) NAMED(back_strip)(front, panel, rim, x, k - TILE, TILE, width);
        if (k == 2) NAMED(back_strip)(front, panel, rim, x, 0, 2, width);
        if (k == 1) NAMED(back_strip)(front, panel, rim, x, 0, 1, width);
    }
}

#undef ENTRY
#undef NAMED
