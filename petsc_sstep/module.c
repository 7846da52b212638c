/* The module petsc_sstep._kernels, one translation unit. See compiled.py and basis/fused.py. */
#include "kernels.c"
#include "twins.c"

#define SET(isa) {sweep_##isa, sketch_##isa, householder_##isa}
static const struct {
    __typeof__(&sweep_portable) sweep;
    __typeof__(&sketch_portable) sketch;
    __typeof__(&householder_portable) householder;
} sets[] = {
    SET(portable),
#if defined(__x86_64__)
    SET(avx2),
    SET(avx512),
#endif
};

/* How many of portable, avx2 and avx512 this processor runs. */
static int usable_sets(void) {
#if defined(__x86_64__)
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
        return __builtin_cpu_supports("avx512f") ? 3 : 2;
#endif
    return 1;
}

FUNCTION(instruction_sets) { return PyLong_FromLong(usable_sets()); }

FUNCTION(householder) {
    Matrix H, tau, A, R;
    idx set = usable_sets() - 1;
    PARSE("O&O&O&O&|n", view, &H, view, &tau, view, &A, view, &R, &set);
    REQUIRE(R.columns == A.columns && R.columns <= R.rows && R.rows <= MIN(A.rows, H.columns));
    REQUIRE(H.rows == A.rows && tau.rows == H.columns && H.down == 1 && tau.down == 1);
    return sets[set].householder(H, tau.at, A, R) ? PyErr_NoMemory() : Py_NewRef(Py_None);
}

/* The kernels for the tall block trust basis/fused.py, and take an index into the table. */
FUNCTION(sweep) {
    Matrix X, C, R, G;
    idx set, v0, end, q0, p0;
    int failed;
    PARSE("nO&nnnO&O&nO&", &set, view, &X, &v0, &end, &q0, view, &C, view, &R, &p0, view, &G);
    Py_BEGIN_ALLOW_THREADS
    failed = sets[set].sweep(X, v0, end, q0, C, R, p0, G);
    Py_END_ALLOW_THREADS
    return failed ? PyErr_NoMemory() : Py_NewRef(Py_None);
}

FUNCTION(sketch) {
    Matrix V, out;
    Py_buffer codes;
    idx set, rows, per_row;
    double scale;
    int failed;
    PARSE("nO&nndO&y*", &set, view, &V, &rows, &per_row, &scale, view, &out, &codes);
    Py_BEGIN_ALLOW_THREADS
    failed = sets[set].sketch(V.at, rows, V.columns, codes.buf, codes.len / rows / per_row, per_row,
                              scale, out.rows, out.at);
    Py_END_ALLOW_THREADS
    PyBuffer_Release(&codes);
    return failed ? PyErr_NoMemory() : Py_NewRef(Py_None);
}

/* With z column j: z <- a z + b (the one before) + c (the one before that). It runs between matrix
 * products, so it keeps to narrow vectors: wide ones would lower the clock for the products too. */
FUNCTION(recur) {
    Matrix X;
    idx j;
    double a, b, c;
    PARSE("O&nddd", view, &X, &j, &a, &b, &c);
    double *restrict z = X.at + j * X.rows;
    const double *restrict y = z - X.rows, *restrict x = y - X.rows;
    for (idx i = 0; i < X.rows; i++) z[i] = a * z[i] + b * y[i] + c * x[i];
    Py_RETURN_NONE;
}

PyMODINIT_FUNC PyInit__kernels(void) {
#define ENTRY(name) {#name, name, METH_VARARGS, NULL}
    static PyMethodDef functions[] = {
        ENTRY(is_finite), ENTRY(continue_cholesky), ENTRY(amplification), ENTRY(distortion),
        ENTRY(residual_norms), ENTRY(plain_minimizer), ENTRY(operator_norm), ENTRY(change_basis),
        ENTRY(householder), ENTRY(instruction_sets), ENTRY(sweep), ENTRY(sketch), ENTRY(recur),
        ENTRY(banded_codes), {0},
    };
    static PyModuleDef module = {PyModuleDef_HEAD_INIT, "_kernels", NULL, 0, functions};
    return PyModuleDef_Init(&module);
}
