/* The product with a sparse sketch. Included by kernels.c for each instruction set. */

/* Adds each row of up to LANES columns of V to the Z buckets that its codes name. */
TARGET INLINE void NAME(scatter_group)(const int Z, const int BYTES, idx rows, const double *v,
                                       idx w, const char *codes, double *buckets) {
#define BUCKET(n) (vec *)(buckets + (BYTES == 2 ? ((uint16_t *)codes)[n] : ((uint32_t *)codes)[n]))
    if (w == 1) { /* not worth a transposition */
        for (idx i = 0; i < rows; i++) {
            const double entry = v[i];
            FOR(e, Z) *(double *)BUCKET(i * Z + e) += entry;
        }
        return;
    }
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
