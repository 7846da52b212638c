/* The kernels that are compiled for each instruction set, for doubles. Included by module.c.
 *
 * The block is column-major and starts on a 64-byte boundary. Its leading dimension is a multiple
 * of 24, with zeros below the last row. So there are no remainder loops, and `rows` is also the
 * leading dimension.
 *
 * The file includes itself once per instruction set, with a different vector length.
 */
#ifndef ISA
#include <Python.h>
#include <float.h>

#define PASTE(a, b) a##_##b
#define EXPAND(a, b) PASTE(a, b)
#define NAME(f) EXPAND(f, ISA)
#define INLINE static inline __attribute__((always_inline))
#define APART static __attribute__((noinline)) /* keeps the caller's variables out of registers */
#define FOR(i, n) UNROLL for (int i = 0; i < (n); i++)
/* Moves a pointer on, unseen: the compiler would work out every address at once, and spill them. */
#define STEP(pointer, n) __asm__("" : "=r"(pointer) : "0"(pointer + n))
#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define CEIL(a, b) (((a) + (b) - 1) / (b))
#if defined(__clang__)
#define UNROLL _Pragma("clang loop unroll(full)")
#define SHUFFLE(a, b, order) __builtin_shufflevector(a, b, order)
#else
#define UNROLL _Pragma("GCC unroll 8")
#define SHUFFLE(a, b, order) __builtin_shuffle(a, b, (NAME(lanes)){order})
#endif

/* Calls CALL(c) with the compile-time constant c == n, so that the accumulators are registers. */
#define CASE(c, most, CALL) case c: if (c <= most) CALL((c <= most ? c : 1)); break;
#define WITH_CONSTANT(n, most, CALL) switch (n) { \
    CASE(1, most, CALL) CASE(2, most, CALL) CASE(3, most, CALL) CASE(4, most, CALL) \
    CASE(5, most, CALL) CASE(6, most, CALL) CASE(7, most, CALL) CASE(8, most, CALL) }

typedef Py_ssize_t idx;

/* A view of a NumPy array, with strides in doubles. None is empty, and a vector is a column. */
typedef struct {
    double *at;
    idx rows, columns, down, across;
} Matrix;
#define AT(A, i, j) (A).at[(i) * (A).down + (j) * (A).across]

enum { STRIP = 24, LINE = 8, ABREAST = 4, TILE_DOUBLES = 16000, MAX_TILE = 12 * STRIP };

/* Prefetches the next tile, a few cache lines per step of the arithmetic on this one. The hardware
 * cannot follow a hundred columns at once. A table of offsets spares the loops any bookkeeping. */
typedef struct {
    const double *tile;
    const uint32_t *offset;
    idx per_step;
} Ahead;

/* BUSY is 0, or `per_step` as a constant: where arithmetic is the limit, instructions count. */
INLINE void fetch(const int BUSY, Ahead *ahead) {
    __builtin_prefetch(ahead->tile + *ahead->offset++, 0, 2);
    for (idx e = 1; e < (BUSY ? BUSY : ahead->per_step); e++)
        __builtin_prefetch(ahead->tile + *ahead->offset++, 0, 2);
}

/* Spreads the lines of a tile evenly over `count` offsets, no fewer than the lines. It goes down
 * several columns abreast, which draws more bandwidth. An offset that wraps is only wasted. */
static void schedule(uint32_t *offset, idx count, idx columns, idx tile, idx rows) {
    const idx lines = columns * (tile / LINE);
    idx credit = 0;
    for (idx first = 0; first < columns; first += ABREAST)
        for (idx i = 0; i < tile; i += LINE)
            for (idx j = first; j < MIN(first + ABREAST, columns); j++)
                for (credit += count; credit > 0; credit -= lines)
                    *offset++ = (uint32_t)(j * rows + i);
}

/* The size of the next of the fewest equal groups, of at most `most`, that cover `left`. */
INLINE idx group(idx left, idx most) { return CEIL(left, CEIL(left, most)); }

/* Puts C above R in the row-major m, each column divided by its pivot, and the pivot's reciprocal
 * in its place. So the substitution has no division, nor a scaling to wait for. */
static void stack(Matrix C, Matrix R, idx w, double *m) {
    for (idx b = 0; b < w; b++) {
        const double factor = m[(C.rows + b) * w + b] = R.rows ? 1 / AT(R, b, b) : 1;
        for (idx i = 0; i < C.rows; i++) m[i * w + b] = factor * AT(C, i, b);
        for (idx i = 0; i < MIN(b, R.rows); i++) m[(C.rows + i) * w + b] = factor * AT(R, i, b);
    }
}

static void *zeros(size_t bytes) {
    void *memory;
    return posix_memalign(&memory, 64, bytes + 64) ? NULL : memset(memory, 0, bytes);
}

/* Finds the I - tau v v^T that maps n strided entries to (norm, 0, ...), and returns that norm. */
static double reflector(const double *x, idx stride, idx n, double *v, double *tau) {
    double most = DBL_MIN, tail = 0;
    for (idx i = 0; i < n; i++) most = fabs(x[i * stride]) > most ? fabs(x[i * stride]) : most;
    const double scale = 1 / most, head = scale * x[0];
    for (idx i = 1; i < n; i++) v[i] = scale * x[i * stride], tail += v[i] * v[i];
    const double norm = sqrt(head * head + tail);
    v[0] = head > 0 ? -tail / (head + norm) : head - norm; /* head - norm, without cancellation */
    const double square = v[0] * v[0] + tail;
    *tau = square > DBL_EPSILON * DBL_EPSILON ? 2 / square : 0; /* else x is there already */
    return norm * most;
}

/* LANES doubles to a vector; 3 x WIDE accumulators in the update, DEEP x DOTS in inner products;
 * four shuffles of two vectors, each a single instruction. */
#define ISA portable
#define TARGET
#define LANES 2
#define WIDE 4
#define DEEP 4
#define DOTS 3
#define EVEN 0, 2
#define ODD 1, 3
#define EVEN_PAIRS 0, 1
#define ODD_PAIRS 2, 3
#include "kernels.c"

#if defined(__x86_64__)
#define ISA avx2
#define TARGET __attribute__((target("avx2,fma")))
#define LANES 4
#define WIDE 4
#define DEEP 4
#define DOTS 3
#define EVEN 0, 4, 2, 6
#define ODD 1, 5, 3, 7
#define EVEN_PAIRS 0, 1, 4, 5
#define ODD_PAIRS 2, 3, 6, 7
#include "kernels.c"

#define ISA avx512
#define TARGET __attribute__((target("avx512f,avx2,fma")))
#define LANES 8
#define WIDE 8
#define DEEP 5
#define DOTS 5
#define EVEN 0, 8, 2, 10, 4, 12, 6, 14
#define ODD 1, 9, 3, 11, 5, 13, 7, 15
#define EVEN_PAIRS 0, 1, 4, 5, 8, 9, 12, 13
#define ODD_PAIRS 2, 3, 6, 7, 10, 11, 14, 15
#include "kernels.c"
#endif

#else
#define vec NAME(vec)
typedef double vec __attribute__((vector_size(8 * LANES), may_alias));
typedef int64_t NAME(lanes) __attribute__((vector_size(8 * LANES)));

/* acc -= Q C, for three vectors of rows, k columns of Q and W columns of C. */
TARGET INLINE void NAME(subtract)(const int W, const int BUSY, vec acc[][3], const double *q,
                                  idx rows, idx k, const double *c, idx w, Ahead *ahead) {
    for (; k; k--, q += rows, c += w) {
        const vec *column = (const vec *)q;
        const vec q0 = column[0], q1 = column[1], q2 = column[2];
        if (BUSY) FOR(line, CEIL(3 * LANES, LINE)) __builtin_prefetch(q + 3 * rows + line * LINE);
        FOR(b, W) {
            acc[b][0] -= q0 * c[b];
            acc[b][1] -= q1 * c[b];
            acc[b][2] -= q2 * c[b];
        }
        fetch(BUSY, ahead);
    }
}

/* Columns g to g + W of V <- (V - QC) inv(R), on three vectors of rows. Those before g are done. */
TARGET INLINE void NAME(update_group)(const int W, const int BUSY, idx rows, const double *q, idx k,
                                      double *v, idx w, idx g, const double *m, int solve,
                                      Ahead *ahead) {
    vec acc[WIDE][3];
    const double *r = m + (k + g) * w + g;
    double *column = v + g * rows;
    FOR(b, W) {
        FOR(a, 3) acc[b][a] = ((vec *)column)[a] * r[b * (w + 1)];
        STEP(column, rows);
    }
    const idx done = solve ? g : 0, joined = q + k * rows == v ? done : 0; /* one loop is faster */
    NAME(subtract)(W, BUSY, acc, q, rows, k + joined, m + g, w, ahead);
    NAME(subtract)(W, BUSY, acc, v, rows, done - joined, m + k * w + g, w, ahead);
    if (solve) FOR(b, W) {
        FOR(e, W) if (e > b) FOR(a, 3) acc[e][a] -= acc[b][a] * r[e];
        STEP(r, w);
        fetch(BUSY, ahead);
    }
    column = v + g * rows;
    FOR(b, W) {
        FOR(a, 3) ((vec *)column)[a] = acc[b][a];
        STEP(column, rows);
    }
}

TARGET APART void NAME(update_tile)(idx tile, idx rows, const double *q, idx k, double *v, idx w,
                                    const double *m, int solve, Ahead *shared) {
    Ahead ahead = *shared;
    const idx most = group(w, WIDE);
    for (idx i = 0; i < tile; i += 3 * LANES)
        for (idx g = 0; g < w; g += most) {
#define GROUP(W, B) NAME(update_group)(W, B, rows, q + i, k, v + i, w, g, m, solve, &ahead)
#define CALL(W) (2 * W > WIDE && ahead.per_step == 1 ? GROUP(W, 1) : GROUP(W, 0))
            WITH_CONSTANT(MIN(most, w - g), WIDE, CALL)
#undef CALL
#undef GROUP
        }
    *shared = ahead;
}

/* The update of one column, for k > 0. It has nothing to reuse, so it goes down Q, not across. */
TARGET APART void NAME(update_column)(idx tile, idx rows, const double *q, idx k, double *v,
                                      const double *m, Ahead *shared) {
    Ahead ahead = *shared;
    for (idx j = 0; j < k; j += ABREAST) {
        const double *column[ABREAST], scale = j ? 1 : m[k];
        double c[ABREAST];
        FOR(b, ABREAST) column[b] = q + MIN(j + b, k - 1) * rows, c[b] = j + b < k ? m[j + b] : 0;
        for (idx i = 0; i < tile; i += 3 * LANES) {
            FOR(a, 3) {
                vec sum = scale * ((vec *)(v + i))[a];
                FOR(b, ABREAST) sum -= c[b] * ((const vec *)(column[b] + i))[a];
                ((vec *)(v + i))[a] = sum;
            }
            fetch(0, &ahead);
        }
    }
    *shared = ahead;
}

/* sums += P^T V lane by lane, on one tile, for K columns of P and W of V. If P is V itself, the
 * UPPER triangle is enough. */
TARGET INLINE void NAME(inner_group)(const int K, const int W, const int UPPER, const int BUSY,
                                     idx tile, idx rows, const double *p, const double *v,
                                     vec *sums, Ahead *ahead) {
    vec acc[DEEP][DOTS];
    FOR(a, K) FOR(b, W) acc[a][b] = (vec){0}; /* to start from the sums would wait for them */
    for (const double *end = p + tile; p < end; p += LANES, v += LANES) {
        vec right[DOTS];
        FOR(b, W) right[b] = *(const vec *)(v + b * rows);
        FOR(a, K) {
            const vec left = UPPER ? right[a] : *(const vec *)(p + a * rows);
            FOR(b, W) if (!UPPER || b >= a) acc[a][b] += left * right[b];
        }
        fetch(BUSY, ahead);
    }
    FOR(a, K) FOR(b, W) if (!UPPER || b >= a) sums[a * W + b] += acc[a][b];
}

TARGET INLINE void NAME(inner_columns)(const int W, idx tile, idx rows, const double *p, idx k,
                                       int self, const double *v, vec *sums, Ahead *ahead) {
    /* Groups of DEEP and DEEP - 1, since a narrow one at the end would be slow. */
    for (idx j = 0, left = CEIL(k, DEEP), size; left; j += size, left--) {
        size = k - j > (DEEP - 1) * left ? DEEP : MIN(DEEP - 1, k - j);
#define GROUP(K, B) NAME(inner_group)(K, W, 0, B, tile, rows, p + j * rows, v, sums + j * W, ahead)
#define BUSY_GROUP(K) (ahead->per_step == 1 ? GROUP(K, 1) : GROUP(K, 2))
#define CALL(K) (2 * K * W > DEEP * DOTS && ahead->per_step <= 2 ? BUSY_GROUP(K) : GROUP(K, 0))
        WITH_CONSTANT(size, DEEP, CALL)
#undef CALL
#undef BUSY_GROUP
#undef GROUP
    }
    if (self) NAME(inner_group)(W, W, 1, 0, tile, rows, v, v, sums + k * W, ahead);
}

/* sums += P^T V for k columns of P and w <= DOTS of V. With `self`, V^T V follows it. */
TARGET APART void NAME(inner_tile)(idx tile, idx rows, const double *p, idx k, int self,
                                   const double *v, idx w, vec *sums, Ahead *shared) {
    Ahead ahead = *shared;
#define CALL(W) NAME(inner_columns)(W, tile, rows, p, k, self, v, sums, &ahead)
    WITH_CONSTANT(w, DOTS, CALL)
#undef CALL
    *shared = ahead;
}

/* One pass over the block X. With V = X[:, v0 : end], Q = X[:, q0 : q0 + k], P = X[:, p0 : p0 + l]
 * and W = X[:, end - w : end], first V <- (V - QC) inv(R), then G = P^T W from the cached tile.
 * C has k rows, and G is l x w. C, R and G may each be empty. Returns nonzero if out of memory. */
TARGET static int NAME(sweep)(Matrix X, idx v0, idx end, idx q0, Matrix C, Matrix R, idx p0,
                              Matrix G) {
    const idx rows = X.rows, u = end - v0, w = G.columns, k = C.rows, l = G.rows;
    const idx first = MIN(end - w, MIN(k ? q0 : v0, l ? p0 : v0)), columns = end - first;
    const idx most = MIN(MIN(rows, MAX_TILE), (TILE_DOUBLES / (columns * STRIP) + 3) * STRIP);
    const idx wide = group(u, WIDE), dots = group(w, DOTS);
    /* Where P ends with W, the group of columns at g leaves out what is below the diagonal. */
    const int symmetric = l >= w && p0 + l == end;
    const int single = u == 1 && k;
#define DEPTH(g) (symmetric ? l - w + g : l)
    idx steps = 0; /* the calls of fetch() in a whole tile */
    for (idx g = 0; g < u; g += wide)
        steps += (single ? CEIL(k, ABREAST) : k + MIN(g + wide, R.rows)) * most / (3 * LANES);
    for (idx g = 0; g < w; g += dots) steps += (CEIL(DEPTH(g), DEEP) + symmetric) * most / LANES;
    if (!steps) return 0;
    const idx per_step = CEIL(columns * most / LINE, steps);
    vec *sums = zeros((size_t)(8 * (l * w * LANES + (k + u) * u) + 4 * per_step * steps));
    if (!sums) return 1;
    double *m = (double *)(sums + l * w);
    uint32_t *offsets = (uint32_t *)(m + (k + u) * u);
    stack(C, R, u, m);
    schedule(offsets, per_step * steps, columns, most, rows);

    for (idx i = 0; i < rows; i += most) {
        const idx tile = MIN(most, rows - i);
        double *x = X.at + i;
        Ahead ahead = {x + first * rows + tile, offsets, per_step};
        if (single) NAME(update_column)(tile, rows, x + q0 * rows, k, x + v0 * rows, m, &ahead);
        else if (k || R.rows)
            NAME(update_tile)(tile, rows, x + q0 * rows, k, x + v0 * rows, u, m, !!R.rows, &ahead);
        for (idx g = 0; l && g < w; g += dots)
            NAME(inner_tile)(tile, rows, x + p0 * rows, DEPTH(g), symmetric,
                             x + (end - w + g) * rows, MIN(dots, w - g), sums + g * l, &ahead);
    }
#undef DEPTH
    for (idx g = 0; g < w; g += dots)
        for (idx a = 0, size = MIN(dots, w - g); a < l; a++)
            for (idx b = 0; b < size; b++) {
                double sum = 0;
                FOR(lane, LANES) sum += sums[g * l + a * size + b][lane];
                AT(G, a, g + b) = sum;
            }
    for (idx a = 1; symmetric && a < w; a++)
        for (idx b = 0; b < a; b++) AT(G, l - w + a, b) = AT(G, l - w + b, a);
    free(sums);
    return 0;
}

/* Adds each row of up to LANES columns of V to the Z buckets that its codes name. */
TARGET INLINE void NAME(scatter_group)(const int Z, const int BYTES, idx rows, const double *v,
                                       idx w, const char *codes, double *buckets) {
#define BUCKET(n) (vec *)(buckets + (BYTES == 2 ? ((uint16_t *)codes)[n] : ((uint32_t *)codes)[n]))
    const double *column[LANES];
    FOR(b, LANES) column[b] = v + MIN(b, w - 1) * rows;
    for (idx i = 0; i < rows; i += LANES, codes += BYTES * Z * LANES) {
        vec square[LANES], mixed[LANES];
        FOR(b, LANES) {
            square[b] = *(const vec *)(column[b] + i);
            __builtin_prefetch(column[b] + i + 8 * LINE);
        }
        __builtin_prefetch(codes + 1024);
        /* log2(LANES) rounds of shuffles transpose the square: columns become rows. */
        FOR(round, __builtin_ctz(LANES)) {
            FOR(b, LANES / 2) {
                const vec x = square[2 * b], y = square[2 * b + 1];
                mixed[b] = round ? SHUFFLE(x, y, EVEN_PAIRS) : SHUFFLE(x, y, EVEN);
                mixed[b + LANES / 2] = round ? SHUFFLE(x, y, ODD_PAIRS) : SHUFFLE(x, y, ODD);
            }
            FOR(b, LANES) square[b] = mixed[b];
        }
        FOR(b, LANES) FOR(e, Z) *BUCKET(b * Z + e) += square[b];
    }
#undef BUCKET
}

/* out = Theta^T V, column-major and d x w. Row i of Theta has per_row <= 8 entries, each a code of
 * 2 or 4 bytes: 2j LANES is +scale in column j, and (2j + 1) LANES is -scale. Separate sums for the
 * signs save a multiplication. */
TARGET static int NAME(sketch)(const double *v, idx rows, idx w, const char *codes, idx bytes,
                               idx per_row, double scale, idx d, double *out) {
    for (idx g = 0, size; g < w; g += size) {
        vec *buckets = zeros((size_t)(2 * d) * sizeof(vec));
        if (!buckets) return 1;
        size = group(w - g, LANES);
#define SCATTER(Z, B) NAME(scatter_group)(Z, B, rows, v + g * rows, size, codes, (double *)buckets)
#define CALL(Z) (bytes == 2 ? SCATTER(Z, 2) : SCATTER(Z, 4))
        WITH_CONSTANT(per_row, 8, CALL)
#undef CALL
#undef SCATTER
        for (idx j = 0; j < d; j++) {
            const vec sum = scale * (buckets[2 * j] - buckets[2 * j + 1]);
            for (idx b = 0; b < size; b++) out[(g + b) * d + j] = sum[b];
        }
        free(buckets);
    }
    return 0;
}

/* x <- (I - tau v v^T) x in every lane, for a v of n entries. */
TARGET INLINE void NAME(reflect)(vec *x, const double *v, double tau, idx n) {
    vec sum = {0};
    for (idx i = 0; i < n; i++) sum += v[i] * x[i];
    sum *= tau;
    for (idx i = 0; i < n; i++) x[i] -= v[i] * sum;
}

/* See `householder` in small.py. It takes LANES columns of A at a time, as the lanes of x. */
TARGET static int NAME(householder)(Matrix H, double *tau, Matrix A, Matrix R) {
    const idx n = A.rows, old = R.rows - A.columns;
    vec *x = zeros((size_t)n * sizeof(vec));
    if (!x) return 1;
    for (idx g = 0; g < A.columns; g += LANES) {
        const idx size = MIN(LANES, A.columns - g);
        for (idx b = 0; b < size; b++)
            for (idx i = 0; i < n; i++) ((double *)x)[i * LANES + b] = AT(A, i, g + b);
        for (idx j = 0; j < old + g + size; j++) {
            double *v = &AT(H, j, j);
            if (j >= old + g) {
                const double *column = (double *)x + (j - old - g);
                for (idx i = 0; i < j; i++) AT(R, i, j - old) = column[i * LANES];
                AT(R, j, j - old) = reflector(column + j * LANES, LANES, n - j, v, tau + j);
            }
            NAME(reflect)(x + j, v, tau[j], n - j);
        }
    }
    free(x);
    return 0;
}

#undef vec
#undef ISA
#undef TARGET
#undef LANES
#undef WIDE
#undef DEEP
#undef DOTS
#undef EVEN
#undef ODD
#undef EVEN_PAIRS
#undef ODD_PAIRS
#endif
