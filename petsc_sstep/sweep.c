/* The update and the inner products in one pass. Included by kernels.c for each instruction set. */
#ifndef SWEEP_ONCE
#define SWEEP_ONCE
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

/* Puts C above R in the row-major m, each column divided by its pivot, and the pivot's reciprocal
 * in its place. So the substitution has no division, nor a scaling to wait for. */
static void stack(Matrix C, Matrix R, idx w, double *m) {
    for (idx b = 0; b < w; b++) {
        const double factor = m[(C.rows + b) * w + b] = R.rows ? 1 / AT(R, b, b) : 1;
        for (idx i = 0; i < C.rows; i++) m[i * w + b] = factor * AT(C, i, b);
        for (idx i = 0; i < MIN(b, R.rows); i++) m[(C.rows + i) * w + b] = factor * AT(R, i, b);
    }
}
#endif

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
