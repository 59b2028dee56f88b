/* One sample in each SIMD lane. The build sets REAL and WIDTH, the vector's size in bytes. */

#include "system.h"

#define NAN __builtin_nanf("")
#define LOG2_E 1.4426950408889634
#define LANES ((int)(WIDTH / sizeof(REAL)))
/* Callers pass constants for the sizes of tiles, which then live in registers. */
#define UNROLLED static inline __attribute__((always_inline))
#define EACH(i, count) _Pragma("GCC unroll 16") for (int i = 0; i < (count); i++)

typedef REAL vec __attribute__((vector_size(WIDTH)));
typedef __typeof__((vec){0} < (vec){0}) mask;

UNROLLED vec all(REAL value) { return value - (vec){0}; }

UNROLLED void clear(vec *start, int64_t count) {
#if defined(_WIN32) /* Its memset is slow to start, and most of these are short. */
    for (int64_t i = 0; i < count; i++) ((volatile vec *)start)[i] = all(0);
#else
    __builtin_memset(start, 0, (size_t)count * WIDTH);
#endif
}

UNROLLED vec choose(mask which, vec yes, vec no) {
    return (vec)((which & (mask)yes) | (~which & (mask)no));
}

UNROLLED vec inverse_root(vec value) {
    EACH(lane, LANES)
    value[lane] = sizeof(REAL) == 8 ? (REAL)__builtin_sqrt(value[lane])
                                    : __builtin_sqrtf((float)value[lane]);
    return 1 / value;
}

/* exp(x) = 2^n exp(r) with |r| <= ln 2 / 2, to the last digit or two. NaN if 2^n would overflow. */
UNROLLED vec exponential(vec x) {
    const int wide = sizeof(REAL) == 8, digits = wide ? 52 : 23, bias = wide ? 1023 : 127;
    const REAL rounder = wide ? 0x1.8p52 : 0x1.8p23, limit = wide ? 708 : 87;
    const REAL inverse_factorials[] = {
        1, 1, 1. / 2, 1. / 6, 1. / 24, 1. / 120, 1. / 720, 1. / 5040, 1. / 40320, 1. / 362880,
        1. / 3628800, 1. / 39916800, 1. / 479001600, 1. / 6227020800};
    const int pairs = wide ? 7 : 4;
    mask usual = (x > -limit) & (x < limit);
    vec shifted = choose(usual, x, all(0)) * (REAL)LOG2_E + rounder, n = shifted - rounder;
    /* ln 2 comes in two parts, of which the first times n is exact. */
    vec r = x - n * (REAL)0.693359375 + n * (REAL)2.121944400546905827679e-4;
    vec square = r * r, sum = all(0);
    EACH(step, pairs) {
        const REAL *terms = inverse_factorials + 2 * (pairs - 1 - step);
        sum = sum * square + (terms[0] + terms[1] * r);
    }
    vec power = (vec)(((mask)shifted - (mask)all(rounder) + bias) << digits);
    return choose(usual, sum * power, choose(x < 0, all(0), all(NAN)));
}

/* Memory that will soon be needed is fetched a little at a time, while there is arithmetic to do. */
typedef struct {
    const char *next, *end;
} Stream;

UNROLLED Stream stream(const vec *start, int64_t vectors) {
    return (Stream){(const char *)start, (const char *)(start + vectors)};
}

UNROLLED void fetch(Stream *ahead, int lines) {
    if (ahead->end - ahead->next < 64 * lines) return;
    EACH(line, lines) __builtin_prefetch(ahead->next + 64 * line, 0, 1);
    ahead->next += 64 * lines;
}
