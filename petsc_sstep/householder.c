/* QR of the small sketches. Included by kernels.c for each instruction set. */
#ifndef HOUSEHOLDER_ONCE
#define HOUSEHOLDER_ONCE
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
#endif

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
