/* One matrix and many columns, with a column in each SIMD lane. Arrays are [row][column]. */

#define ENTRY REAL
#define NAMED(name) name##_columns
#include "substitute.h"

/* The columns that a thread takes at once. */
#define STRIP (MOST_LOADS * LANES)

typedef REAL unaligned __attribute__((vector_size(WIDTH), aligned(sizeof(REAL)), may_alias));

typedef struct {
    const Tree *tree;
    int64_t columns;
    const REAL *lower, *upper;
    REAL *x; /* The loads, then the solutions. */
    vec *scratch;
    int64_t next_group, next_thread;
} ColumnsJob;

UNROLLED void copy_strip(REAL *to, const REAL *from, int64_t count) {
    if (count >= STRIP) EACH(r, MOST_LOADS) ((unaligned *)to)[r] = ((const unaligned *)from)[r];
    else for (int64_t column = 0; column < count; column++) to[column] = from[column];
}

/* In vectors, for each thread. */
EXPORTED int64_t columns_scratch_size(const ColumnsJob *job) { return MOST_LOADS * job->tree->nodes; }

/* Take strips until none is left. Any number of threads may do so at once. */
EXPORTED void columns_work(ColumnsJob *job) {
    const Tree *tree = job->tree;
    const int64_t thread = __atomic_fetch_add(&job->next_thread, 1, __ATOMIC_RELAXED);
    vec *x = job->scratch + thread * columns_scratch_size(job);
    const unsigned rounding = flush_subnormals();
    for (;;) {
        const int64_t first = STRIP * __atomic_fetch_add(&job->next_group, 1, __ATOMIC_RELAXED);
        const int64_t left = job->columns - first;
        if (left <= 0) break;
        Stream nothing = stream(x, 0);
        if (left < STRIP) clear(x, MOST_LOADS * tree->nodes);
        for (int64_t i = 0; i < tree->nodes; i++)
            copy_strip((REAL *)(x + tree->place_of[i] * MOST_LOADS), job->x + i * job->columns + first, left);
        substitute_columns(tree, job->lower, job->upper, x, MOST_LOADS, 0, &nothing);
        for (int64_t i = 0; i < tree->nodes; i++)
            copy_strip(job->x + i * job->columns + first, (REAL *)(x + tree->place_of[i] * MOST_LOADS), left);
    }
    restore_rounding(rounding);
}

/* sum[into[i]] += values[i] x[from[i]], for each entry i of a sparse matrix. */
typedef struct {
    int64_t entries, columns;
    const int64_t *into, *from;
    const REAL *values, *x;
    REAL *sum;
    int64_t next_group;
} SparseJob;

EXPORTED void sparse_work(SparseJob *job) {
    const int64_t columns = job->columns, entries = job->entries, *into = job->into, *from = job->from;
    const REAL *values = job->values;
    const unsigned rounding = flush_subnormals();
    for (;;) {
        const int64_t first = STRIP * __atomic_fetch_add(&job->next_group, 1, __ATOMIC_RELAXED);
        const int64_t left = columns - first;
        if (left <= 0) break;
        REAL *sums = job->sum + first;
        const REAL *xs = job->x + first;
        for (int64_t i = 0; i < entries; i++) {
            REAL *sum = sums + into[i] * columns;
            const REAL value = values[i], *x = xs + from[i] * columns;
            if (left >= STRIP) EACH(r, MOST_LOADS) ((unaligned *)sum)[r] += value * ((const unaligned *)x)[r];
            else for (int64_t column = 0; column < left; column++) sum[column] += value * x[column];
        }
    }
    restore_rounding(rounding);
}

/* The same for a directed matrix, as in product.h. */
typedef struct {
    int64_t links, columns, transposed;
    const int64_t *ends; /* [link][side] */
    const double *forth, *back;
    const REAL *x;
    REAL *sum;
    double sign;
    int64_t next_group;
} LinksJob;

#define ALONG_LINK(type, at) { \
    const type a = ((const type *)first)[at], b = ((const type *)second)[at]; \
    const type out = transposed ? forth * (a - b) : forth * a - back * b; \
    const type in = transposed ? back * (a - b) : forth * a - back * b; \
    ((type *)one)[at] += out, ((type *)other)[at] -= in; }

EXPORTED void links_work(LinksJob *shared) {
    const LinksJob job = *shared;
    const int64_t transposed = job.transposed;
    const unsigned rounding = flush_subnormals();
    for (;;) {
        const int64_t start = STRIP * __atomic_fetch_add(&shared->next_group, 1, __ATOMIC_RELAXED);
        const int64_t left = job.columns - start;
        if (left <= 0) break;
        for (int64_t link = 0; link < job.links; link++) {
            const REAL forth = (REAL)(job.sign * job.forth[link]), back = (REAL)(job.sign * job.back[link]);
            const int64_t i = job.ends[2 * link] * job.columns + start, j = job.ends[2 * link + 1] * job.columns + start;
            const REAL *first = job.x + i, *second = job.x + j;
            REAL *one = job.sum + i, *other = job.sum + j;
            if (left >= STRIP) EACH(r, MOST_LOADS) ALONG_LINK(unaligned, r)
            else for (int64_t column = 0; column < left; column++) ALONG_LINK(REAL, column)
        }
    }
    restore_rounding(rounding);
}
