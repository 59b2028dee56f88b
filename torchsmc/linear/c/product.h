/* The product of a directed matrix, or of its transpose, with some columns. It is added to `sum`. */

typedef struct {
    int64_t links, samples, columns, transposed, shared;
    const int64_t *ends; /* [link][side] */
    const double *forth, *back; /* [link][sample] */
    const double *x;            /* [node][column][sample], or without samples if `shared`. */
    double *sum, sign;
    int64_t next_group;
} ProductJob;

UNROLLED void product_group(const ProductJob *job, int64_t first, int count, int shared) {
    const int64_t samples = job->samples, columns = job->columns;
    for (int64_t link = 0; link < job->links; link++) {
        const vec forth = load(job->forth + link * samples + first, count) * (REAL)job->sign;
        const vec back = load(job->back + link * samples + first, count) * (REAL)job->sign;
        for (int64_t column = 0; column < columns; column++) {
            const int64_t i = job->ends[2 * link] * columns + column, j = job->ends[2 * link + 1] * columns + column;
            const vec a = shared ? all((REAL)job->x[i]) : load(job->x + i * samples + first, count);
            const vec b = shared ? all((REAL)job->x[j]) : load(job->x + j * samples + first, count);
            const vec out = job->transposed ? forth * (a - b) : forth * a - back * b;
            double *one = job->sum + i * samples + first, *other = job->sum + j * samples + first;
            store(one, load(one, count) + out, count);
            store(other, load(other, count) - (job->transposed ? back * (a - b) : out), count);
        }
    }
}

EXPORTED void product_work(ProductJob *job) {
    for (;;) {
        const int64_t first = LANES * __atomic_fetch_add(&job->next_group, 1, __ATOMIC_RELAXED);
        const int64_t left = job->samples - first;
        if (left <= 0) break;
        if (left < LANES) product_group(job, first, (int)left, (int)job->shared);
        else if (job->shared) product_group(job, first, LANES, 1);
        else product_group(job, first, LANES, 0);
    }
}
