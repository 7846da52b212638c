/* Tiled kernels for a tall, column-major block of doubles. Loaded with ctypes; see fused.py.
 *
 * The block starts on a 64-byte boundary and its leading dimension is a multiple of 24, with zeros
 * below the last row. So there are no remainder loops, and `rows` is also the leading dimension.
 * Small matrices are row-major.
 *
 * The file includes itself once per instruction set, with a different vector length.
 */
#ifndef ISA
#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#define PASTE(a, b) a##_##b
#define EXPAND(a, b) PASTE(a, b)
#define NAME(f) EXPAND(f, ISA)
#define INLINE static inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 8")
#define FOR(i, n) UNROLL for (int i = 0; i < (n); i++)
#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define CEIL(a, b) (((a) + (b) - 1) / (b))
#if defined(__clang__)
#define SHUFFLE(a, b, order) __builtin_shufflevector(a, b, order)
#else
#define SHUFFLE(a, b, order) __builtin_shuffle(a, b, (NAME(lanes)){order})
#endif

/* Calls CALL(c) with the compile-time constant c == n, so that the accumulators are registers. */
#define CASE(c, most, CALL) case c: if (c <= most) CALL((c <= most ? c : 1)); break;
#define WITH_CONSTANT(n, most, CALL) switch (n) { \
    CASE(1, most, CALL) CASE(2, most, CALL) CASE(3, most, CALL) CASE(4, most, CALL) \
    CASE(5, most, CALL) CASE(6, most, CALL) CASE(7, most, CALL) CASE(8, most, CALL) }

typedef ptrdiff_t idx;

enum { STRIP = 24, LINE = 8, WHOLE = 1024, TILE_DOUBLES = 20000, MAX_TILE = 12 * STRIP };

/* Walks down the columns of the next tile, a few cache lines per step of the arithmetic on this
 * one. The hardware prefetcher cannot follow a hundred columns at once. */
typedef struct {
    const double *at, *end, *last;
    idx tile, rows, rate, credit; /* a strip is fetched for each WHOLE of credit */
} Ahead;

INLINE void fetch(Ahead *ahead) {
    for (ahead->credit += ahead->rate; ahead->credit >= 0; ahead->credit -= WHOLE) {
        FOR(line, STRIP / LINE) __builtin_prefetch(ahead->at + line * LINE, 0, 2);
        ahead->at += STRIP;
        if (__builtin_expect(ahead->at == ahead->end, 0)) {
            if (ahead->end == ahead->last) ahead->rate = ahead->credit = 0;
            else ahead->end += ahead->rows;
            ahead->at = ahead->end - ahead->tile;
        }
    }
}

/* The size of the next of the fewest equal groups, of at most `most`, that cover `left`. */
INLINE idx group(idx left, idx most) { return CEIL(left, CEIL(left, most)); }

static void *zeros(size_t bytes) {
    void *memory;
    return posix_memalign(&memory, 64, bytes + 64) ? NULL : memset(memory, 0, bytes);
}

/* LANES doubles to a vector; 3 x WIDE accumulators in the update, 4 x DOTS in inner products;
 * LOW and HIGH interleave two vectors. */
#define ISA portable
#define TARGET
#define LANES 2
#define WIDE 4
#define DOTS 3
#define LOW 0, 2
#define HIGH 1, 3
#include "kernels.c"

#if defined(__x86_64__)
#define ISA avx2
#define TARGET __attribute__((target("avx2,fma")))
#define LANES 4
#define WIDE 4
#define DOTS 3
#define LOW 0, 4, 1, 5
#define HIGH 2, 6, 3, 7
#include "kernels.c"

#define ISA avx512
#define TARGET __attribute__((target("avx512f,avx2,fma")))
#define LANES 8
#define WIDE 8
#define DOTS 6
#define LOW 0, 8, 1, 9, 2, 10, 3, 11
#define HIGH 4, 12, 5, 13, 6, 14, 7, 15
#include "kernels.c"
#endif

/* How many of portable, avx2 and avx512 this processor runs. */
int instruction_sets(void) {
#if defined(__x86_64__)
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
        return __builtin_cpu_supports("avx512f") ? 3 : 2;
#endif
    return 1;
}

#else
#define vec NAME(vec)
typedef double vec __attribute__((vector_size(8 * LANES), may_alias));
typedef int64_t NAME(lanes) __attribute__((vector_size(8 * LANES)));

/* acc -= Q C, for three vectors of rows, k columns of Q and W columns of C. */
TARGET INLINE void NAME(subtract)(const int W, vec acc[][3], const double *q, idx rows, idx k,
                                  const double *c, idx w, Ahead *ahead) {
    for (idx j = 0; j < k; j++, q += rows, c += w) {
        const vec *column = (const vec *)q;
        const vec q0 = column[0], q1 = column[1], q2 = column[2];
        FOR(b, W) {
            acc[b][0] -= q0 * c[b];
            acc[b][1] -= q1 * c[b];
            acc[b][2] -= q2 * c[b];
        }
        fetch(ahead);
    }
}

/* Columns g to g + W of V <- (V - QC) inv(R), on one tile. The columns before g are done. */
TARGET INLINE void NAME(update_group)(const int W, idx tile, idx rows, const double *q, idx k,
                                      double *v, idx w, idx g, const double *c, const double *r,
                                      Ahead *shared) {
    Ahead ahead = *shared;
    double reciprocal[WIDE];
    FOR(b, W) reciprocal[b] = r ? 1 / r[(g + b) * (w + 1)] : 1;
    for (idx i = 0; i < tile; i += 3 * LANES) {
        vec acc[WIDE][3];
        FOR(b, W) FOR(a, 3) acc[b][a] = ((vec *)(v + (g + b) * rows + i))[a];
        NAME(subtract)(W, acc, q + i, rows, k, c + g, w, &ahead);
        if (r) {
            NAME(subtract)(W, acc, v + i, rows, g, r + g, w, &ahead);
            FOR(b, W) {
                FOR(a, 3) acc[b][a] *= reciprocal[b];
                FOR(e, W) if (e > b) FOR(a, 3) acc[e][a] -= acc[b][a] * r[(g + b) * w + g + e];
                fetch(&ahead);
            }
        }
        FOR(b, W) FOR(a, 3) ((vec *)(v + (g + b) * rows + i))[a] = acc[b][a];
    }
    *shared = ahead;
}

/* sums += P^T V lane by lane, on one tile, for k columns of P and W of V. */
TARGET INLINE void NAME(inner_group)(const int W, idx tile, idx rows, const double *p, idx k,
                                     const double *v, vec *sums, idx w, Ahead *shared) {
    Ahead ahead = *shared;
    for (idx j = 0; j < k; j += 4, sums += 4 * w) {
        const double *column[4];
        vec acc[4][DOTS];
        FOR(a, 4) column[a] = p + MIN(j + a, k - 1) * rows; /* sums has spare rows for repeats */
        FOR(a, 4) FOR(b, W) acc[a][b] = sums[a * w + b];
        for (idx i = 0; i < tile; i += LANES) {
            vec right[DOTS];
            FOR(b, W) right[b] = *(const vec *)(v + b * rows + i);
            FOR(a, 4) {
                const vec left = *(const vec *)(column[a] + i);
                FOR(b, W) acc[a][b] += left * right[b];
            }
            fetch(&ahead);
        }
        FOR(a, 4) FOR(b, W) sums[a * w + b] = acc[a][b];
    }
    *shared = ahead;
}

/* One pass over the block X. With V = X[:, v0 : v0 + w], Q = X[:, q0 : q0 + k] and
 * P = X[:, p0 : p0 + l], first V <- (V - QC) inv(R), then G = P^T V while the tile is in cache.
 * k and l may be 0, and R may be NULL. Returns nonzero if out of memory. */
TARGET int NAME(sweep)(double *x, idx rows, idx v0, idx w, idx q0, idx k, const double *c,
                       const double *r, idx p0, idx l, double *gram) {
    const idx first = MIN(v0, MIN(k ? q0 : v0, l ? p0 : v0)), columns = v0 + w - first;
    const idx most = MIN(MAX_TILE, (TILE_DOUBLES / (columns * STRIP) + 2) * STRIP);
    const int updates = k || r, symmetric = l >= w && p0 + l == v0 + w;
    /* Calls of fetch() per strip, to spread one tile's loads over the whole of its arithmetic. */
    idx calls = 0;
    for (idx g = 0, size; g < w; g += size) {
        size = group(w - g, WIDE);
        calls += (k + (r ? g + size : 0)) * (STRIP / (3 * LANES));
    }
    for (idx g = 0, size; g < w; g += size) {
        size = group(w - g, DOTS);
        calls += CEIL(symmetric ? l - w + g + size : l, 4) * (STRIP / LANES);
    }
    vec *sums = zeros((size_t)((l + 3) * w) * sizeof(vec));
    if (!sums) return 1;
    for (idx i = 0; i < rows && calls; i += most) {
        const idx tile = MIN(most, rows - i), next = MIN(most, rows - i - tile);
        const double *start = x + first * rows + i + tile;
        Ahead ahead = {start, start + next, start + (columns - 1) * rows + next, next, rows,
                       next ? CEIL(columns * WHOLE, calls) : 0, -1};
        double *v = x + v0 * rows + i;
        for (idx g = 0, size; updates && g < w; g += size) {
#define CALL(W) NAME(update_group)(W, tile, rows, x + q0 * rows + i, k, v, w, g, c, r, &ahead)
            WITH_CONSTANT(size = group(w - g, WIDE), WIDE, CALL)
#undef CALL
        }
        for (idx g = 0, size; l && g < w; g += size) {
#define CALL(W) NAME(inner_group)(W, tile, rows, x + p0 * rows + i, symmetric ? l - w + g + W : l, \
                                  v + g * rows, sums + g, w, &ahead)
            WITH_CONSTANT(size = group(w - g, DOTS), DOTS, CALL)
#undef CALL
        }
    }
    for (idx a = 0; a < l; a++)
        for (idx b = 0; b < w; b++) {
            const idx below = symmetric && a - (l - w) > b; /* take it from above the diagonal */
            const vec sum = below ? sums[(l - w + b) * w + a - (l - w)] : sums[a * w + b];
            gram[a * w + b] = 0;
            FOR(lane, LANES) gram[a * w + b] += sum[lane];
        }
    free(sums);
    return 0;
}

/* Adds each row of up to LANES columns of V to the Z buckets that its codes name. */
TARGET INLINE void NAME(scatter_group)(const int Z, idx rows, const double *v, idx w,
                                       const uint32_t *code, vec *buckets) {
    const double *column[LANES];
    FOR(b, LANES) column[b] = v + MIN(b, w - 1) * rows;
    for (idx i = 0; i < rows; i += LANES, code += Z * LANES) {
        vec square[LANES], mixed[LANES];
        FOR(b, LANES) {
            square[b] = *(const vec *)(column[b] + i);
            __builtin_prefetch(column[b] + i + 8 * LINE);
        }
        __builtin_prefetch(code + 256);
        /* Interleaving log2(LANES) times transposes the square: columns become rows. */
        FOR(round, __builtin_ctz(LANES)) {
            FOR(b, LANES / 2) {
                mixed[2 * b] = SHUFFLE(square[b], square[b + LANES / 2], LOW);
                mixed[2 * b + 1] = SHUFFLE(square[b], square[b + LANES / 2], HIGH);
            }
            FOR(b, LANES) square[b] = mixed[b];
        }
        FOR(b, LANES) FOR(e, Z) buckets[code[b * Z + e]] += square[b];
    }
}

/* out = Theta^T V, column-major and d x w. Row i of Theta has per_row <= 8 entries; code 2j is
 * +scale in column j, and 2j + 1 is -scale. Separate sums for the signs save a multiplication. */
TARGET int NAME(sketch)(const double *v, idx rows, idx w, const uint32_t *code, idx per_row,
                        double scale, idx d, double *out) {
    for (idx g = 0, size; g < w; g += size) {
        vec *buckets = zeros((size_t)(2 * d) * sizeof(vec));
        if (!buckets) return 1;
        size = group(w - g, LANES);
#define CALL(Z) NAME(scatter_group)(Z, rows, v + g * rows, size, code, buckets)
        WITH_CONSTANT(per_row, 8, CALL)
#undef CALL
        for (idx j = 0; j < d; j++) {
            const vec sum = scale * (buckets[2 * j] - buckets[2 * j + 1]);
            for (idx b = 0; b < size; b++) out[(g + b) * d + j] = sum[b];
        }
        free(buckets);
    }
    return 0;
}

/* With z the column at `column`: z <- a z + b (the one before) + c (the one before that). */
TARGET void NAME(recur)(double *column, idx rows, double a, double b, double c) {
    vec *z = (vec *)column;
    const idx count = rows / LANES;
    for (idx i = 0; i < count; i++) z[i] = a * z[i] + b * z[i - count] + c * z[i - 2 * count];
}

#undef vec
#undef ISA
#undef TARGET
#undef LANES
#undef WIDE
#undef DOTS
#undef LOW
#undef HIGH
#endif
