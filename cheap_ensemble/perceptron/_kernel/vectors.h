/* Vector arithmetic in the extensions of GCC and Clang. The compiler's flags decide the width. */

#include <stdint.h>

#if defined(__AVX512F__)
#define LANES 16
#define LOW_LANES 0, 16, 1, 17, 2, 18, 3, 19, 4, 20, 5, 21, 6, 22, 7, 23
#define HIGH_LANES 8, 24, 9, 25, 10, 26, 11, 27, 12, 28, 13, 29, 14, 30, 15, 31
#elif defined(__AVX2__)
#define LANES 8
#define LOW_LANES 0, 8, 1, 9, 2, 10, 3, 11
#define HIGH_LANES 4, 12, 5, 13, 6, 14, 7, 15
#else
#define LANES 4
#define LOW_LANES 0, 4, 1, 5
#define HIGH_LANES 2, 6, 3, 7
#endif

/* A tile of a product is 4 rows of TILE vectors, and stays in registers. */
#if defined(__AVX512F__) || defined(__aarch64__)
#define TILE 4
#else
#define TILE 2
#endif
#define DEPTH 128

#ifdef __clang__
#define INTERLEAVE(a, b, lanes) __builtin_shufflevector(a, b, lanes)
#else
#define INTERLEAVE(a, b, lanes) __builtin_shuffle(a, b, (Mask){lanes})
#endif
#define INLINE static inline __attribute__((always_inline))
#define UNROLLED _Pragma("GCC unroll 16")
#define EACH(i, n) for (int64_t i = 0; i < (n); i++)
/* For a count that the compiler knows, so that arrays of vectors stay in registers. */
#define ALL(i, n) UNROLLED EACH(i, n)
#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define MAX(a, b) ((a) > (b) ? (a) : (b))

typedef float Vec __attribute__((vector_size(4 * LANES), aligned(4)));
typedef int32_t Mask __attribute__((vector_size(4 * LANES)));

INLINE Vec splat(float x) { return x - (Vec){0}; }

INLINE Vec choose(Mask mask, Vec a, Vec b) { return (Vec)((mask & (Mask)a) | (~mask & (Mask)b)); }

static __attribute__((noinline, cold)) Vec load_part(const float *values, int64_t n) {
    Vec part = {0};
    EACH(i, n) part[i] = values[i];
    return part;
}

/* NaN stays NaN. */
INLINE Vec clamp(Vec x, float low, float high) {
    x = choose(x < low, splat(low), x);
    return choose(x > high, splat(high), x);
}

/* exp(x) is *scale * (1 + result), which keeps the digits of exp(x) - 1 as well. */
INLINE Vec exp_parts(Vec x, Vec *scale) {
    const float rounder = 12582912.0f + 127; /* leaves a biased exponent in the sum's low bits */
    x = clamp(x, -87.0f, 87.0f);
    Vec shifted = x * 1.44269504f + rounder, k = shifted - rounder;
    Vec r = x - k * 0.693359375f + k * 2.12194440e-4f;
    *scale = (Vec)(((Mask)shifted & 0xff) << 23);
    Vec tail = 1.0f / 24 + r * (1.0f / 120 + r * (1.0f / 720 + r * (1.0f / 5040)));
    return r + r * r * (0.5f + r * (1.0f / 6 + r * tail));
}

INLINE Vec exponential(Vec x) {
    Vec scale, rest = exp_parts(x, &scale);
    return scale + scale * rest;
}

/* The standard normal distribution and density, by formula 26.2.17 of Abramowitz and Stegun. */
INLINE Vec normal_cdf(Vec x, Vec *density) {
    Vec t = 1 / (1 + 0.2316419f * (Vec)((Mask)x & INT32_MAX));
    Vec series = 1.781477937f + t * (-1.821255978f + t * 1.330274429f);
    *density = 0.39894228f * exponential(-0.5f * x * x);
    Vec tail = *density * t * (0.319381530f + t * (-0.356563782f + t * series));
    return choose(x < 0, tail, 1 - tail);
}

INLINE void transpose(Vec square[LANES]) {
    UNROLLED for (int width = 1; width < LANES; width *= 2) {
        Vec next[LANES];
        ALL(i, LANES / 2) {
            next[2 * i] = INTERLEAVE(square[i], square[i + LANES / 2], LOW_LANES);
            next[2 * i + 1] = INTERLEAVE(square[i], square[i + LANES / 2], HIGH_LANES);
        }
        ALL(i, LANES) square[i] = next[i];
    }
}

/* totals[i] += the sum of the lanes of parts[i]. Both arrays need room for LANES more entries. */
static void add_sums(float *totals, Vec *parts, int64_t n) {
    EACH(i, LANES) parts[n + i] = splat(0);
    for (int64_t first = 0; first < n; first += LANES) {
        Vec v[LANES];
        ALL(i, LANES) v[i] = parts[first + i];
        UNROLLED for (int half = LANES / 2; half; half /= 2)
            ALL(i, half)
                v[i] = INTERLEAVE(v[i], v[i + half], LOW_LANES) +
                       INTERLEAVE(v[i], v[i + half], HIGH_LANES);
        *(Vec *)(totals + first) += v[0];
    }
}

/* c = a b. b has `depth` rows of `width` vectors. a is read one number at a time, so either of its
 * axes may be the contiguous one. */
typedef struct {
    float *c;
    const float *a;
    const Vec *b;
    int64_t height, depth, width, c_step, a_row_step, a_column_step;
    int add;            /* whether to add to what c holds */
    const float *start; /* if given, start[i] is added in row i */
    int relu;           /* whether negative results become 0 */
    const Vec *active;  /* if given, results become 0 where this matrix is not positive */
} Product;

INLINE void multiply_tile(const Product *p, int rows, int vectors, int64_t i, int64_t v,
                          int64_t k) {
    const int64_t end = MIN(k + DEPTH, p->depth), width = p->width, row_step = p->a_row_step;
    const float *a = p->a + i * row_step + k * p->a_column_step;
    const Vec *b = p->b + k * width + v;
    float *c = p->c + i * p->c_step + v * LANES;
    Vec sums[4][TILE];
#define IN_TILE(r, w) \
    ALL(r, rows)      \
        ALL(w, vectors)
#define TARGET ((Vec *)(c + r * p->c_step))[w]
    IN_TILE(r, w) sums[r][w] = splat(p->start && !k ? p->start[i + r] : 0);
    for (int64_t left = end - k; left; left--, a += p->a_column_step, b += width)
        IN_TILE(r, w) sums[r][w] += a[r * row_step] * b[w];
    if (p->relu && end == p->depth) {
        if (k)
            IN_TILE(r, w) sums[r][w] += TARGET;
        IN_TILE(r, w) TARGET = choose(sums[r][w] < 0, splat(0), sums[r][w]);
        return;
    }
    if (p->active)
        IN_TILE(r, w)
            sums[r][w] = choose(p->active[(i + r) * width + v + w] <= 0, splat(0), sums[r][w]);
    if (p->add || k)
        IN_TILE(r, w) TARGET += sums[r][w];
    else
        IN_TILE(r, w) TARGET = sums[r][w];
}

INLINE void multiply_columns(const Product *p, int vectors, int64_t v, int64_t k) {
    int64_t i = 0;
    for (; i + 4 <= p->height; i += 4) multiply_tile(p, 4, vectors, i, v, k);
    for (; i < p->height; i++) multiply_tile(p, 1, vectors, i, v, k);
}

static void multiply(Product p) {
    for (int64_t k = 0; k < p.depth; k += DEPTH)
        for (int64_t v = 0; v < p.width; v += TILE)
            ALL(n, TILE)
                if (n + 1 == MIN(p.width - v, TILE)) multiply_columns(&p, n + 1, v, k);
}
