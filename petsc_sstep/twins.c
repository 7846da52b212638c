/* Twins of Python functions, and the reading of their arguments. Included by module.c. */
static int view(PyObject *object, void *result) {
    Matrix *A = result;
    Py_buffer buffer;
    *A = (Matrix){0};
    if (object == Py_None) return 1;
    if (PyObject_GetBuffer(object, &buffer, PyBUF_RECORDS_RO)) return 0;
    const int fits = !strcmp(buffer.format, "d") && (buffer.ndim == 1 || buffer.ndim == 2);
    if (fits) *A = (Matrix){buffer.buf, buffer.shape[0], 1, buffer.strides[0] / 8, 0};
    if (fits && buffer.ndim == 2) A->columns = buffer.shape[1], A->across = buffer.strides[1] / 8;
    if (!fits) PyErr_SetString(PyExc_TypeError, "expected a vector or matrix of float64");
    PyBuffer_Release(&buffer); /* the caller's reference keeps the memory */
    return fits;
}

static double *pack(Matrix A, double *target) {
    for (idx i = 0; i < A.rows; i++)
        for (idx j = 0; j < A.columns; j++) target[i * A.columns + j] = AT(A, i, j);
    return A.at ? target : NULL;
}

static void subtract(double *restrict y, double a, const double *restrict x, idx n) {
    for (idx i = 0; i < n; i++) y[i] -= a * x[i];
}

static double pivot(double value) { return value ? value : DBL_MIN; }

static double column_norm(Matrix R, idx j) {
    double sum = 0;
    for (idx i = 0; i <= j; i++) sum += AT(R, i, j) * AT(R, i, j);
    return sqrt(sum);
}

static double largest(Matrix R, idx j) {
    double most = 0;
    for (idx i = 0; i <= j; i++)
        if (fabs(AT(R, i, j)) > most || isnan(AT(R, i, j))) most = fabs(AT(R, i, j));
    return most;
}

/* u <- inv(R)^T u. The last pivot is given. */
static void forward(Matrix R, double *u, double last) {
    for (idx i = 0; i < R.rows; i++) {
        u[i] /= pivot(i + 1 < R.rows ? AT(R, i, i) : last);
        for (idx j = i + 1; j < R.rows; j++) u[j] -= u[i] * AT(R, i, j);
    }
}

static uint64_t split_mix(uint64_t state, uint64_t number) {
    uint64_t bits = state + number * 0x9E3779B97F4A7C15;
    bits = (bits ^ bits >> 30) * 0xBF58476D1CE4E5B9;
    bits = (bits ^ bits >> 27) * 0x94D049BB133111EB;
    return bits ^ bits >> 31;
}

/* Turns the first n doubles into a list, and frees them. */
static PyObject *into_list(double *values, idx n) {
    PyObject *list = PyList_New(n), *item;
    for (idx i = 0; list && i < n; i++)
        if ((item = PyFloat_FromDouble(values[i]))) PyList_SET_ITEM(list, i, item);
        else Py_CLEAR(list);
    free(values);
    return list;
}

#define FUNCTION(name) static PyObject *name(PyObject *module, PyObject *arguments)
#define PARSE(...) if (!PyArg_ParseTuple(arguments, __VA_ARGS__)) return NULL
#define REQUIRE(x) if (!(x)) return PyErr_Format(PyExc_ValueError, "%s needs " #x, __func__)
#define SCRATCH(name, n) double *name = calloc((n) + 1, 8); if (!name) return PyErr_NoMemory()

/* Each of the next functions has a twin in NumPy, marked @compiled, which says what it does. */

FUNCTION(is_finite) {
    Matrix A;
    PARSE("O&", view, &A);
    int finite = 1;
    for (idx j = 0; j < A.columns; j++)
        for (idx i = 0; i < A.rows; i++) finite &= fabs(AT(A, i, j)) <= DBL_MAX;
    return PyBool_FromLong(finite);
}

FUNCTION(continue_cholesky) {
    Matrix R, G;
    PARSE("O&O&", view, &R, view, &G);
    const idx w = G.columns, old = G.rows - w;
    REQUIRE(old >= 0 && R.rows == G.rows && R.columns == G.rows);
    SCRATCH(x, G.rows * w);
    pack(G, x);
    idx i;
    for (i = 0; i < G.rows; i++) {
        const idx b = i < old ? 0 : i - old;
        double *row = x + i * w;
        for (idx t = 0; t < i; t++) subtract(row + b, AT(R, t, i), x + t * w + b, w - b);
        const double diagonal = i < old ? AT(R, i, i) : sqrt(row[b]), factor = 1 / diagonal;
        if (!(diagonal > 0 && diagonal <= DBL_MAX)) break;
        for (idx j = b; j < w; j++) AT(R, i, old + j) = row[j] *= factor;
    }
    free(x);
    return PyLong_FromSsize_t(i);
}

/* The norms of the columns of inv(R) from `start` on: of R with unit columns, or else at least
 * those of R's own columns. */
static PyObject *inverse_norms(PyObject *arguments, int unit) {
    Matrix R;
    idx start;
    PARSE("O&n", view, &R, &start);
    const idx n = R.rows, w = n - start;
    REQUIRE(R.columns == n && start >= 0 && w >= 0);
    SCRATCH(sums, (n + 1) * w);
    for (idx i = n - 1; i >= 0; i--) {
        double *row = sums + (i + 1) * w;
        if (i >= start) row[i - start] = 1;
        for (idx t = i + 1; t < n; t++) {
            const idx b = t < start ? 0 : t - start;
            subtract(row + b, AT(R, i, t), sums + (t + 1) * w + b, w - b);
        }
        const double factor = 1 / pivot(AT(R, i, i)), size = unit ? column_norm(R, i) : 1;
        for (idx b = i < start ? 0 : i - start; b < w; b++) {
            const double entry = (row[b] *= factor) * (size ? size : NAN);
            sums[b] += entry * entry;
        }
    }
    for (idx b = 0; b < w; b++) {
        const double stretch = unit ? 0 : column_norm(R, start + b);
        sums[b] = stretch > sqrt(sums[b]) ? stretch : sqrt(sums[b]);
    }
    return into_list(sums, w);
}

FUNCTION(amplification) { return inverse_norms(arguments, 1); }

FUNCTION(distortion) { return inverse_norms(arguments, 0); }

FUNCTION(residual_norms) {
    Matrix K, R = {0};
    PARSE("O&|O&", view, &K, view, &R);
    const idx n = K.rows;
    REQUIRE(n > 1 && K.columns == n && (!R.at || (R.rows == n && R.columns == n)));
    SCRATCH(u, n);
    const int invariant = AT(K, n - 1, n - 1) == 0;
    u[0] = 1;
    forward(K, u, invariant ? 1 : AT(K, n - 1, n - 1));
    const int solved = u[n - 1] != 0;
    if (R.at) forward(R, u, AT(R, n - 1, n - 1));
    double length = 0;
    for (idx i = 0; i < n; i++) u[i] = fmax(1 / (length = hypot(length, u[i])), 0);
    if (invariant) u[n - 1] = solved ? 0 : u[n - 2];
    return into_list(u, n);
}

FUNCTION(plain_minimizer) {
    Matrix K, Z, R, y, x;
    PARSE("O&O&O&O&O&", view, &K, view, &Z, view, &R, view, &y, view, &x);
    const idx n = K.rows;
    REQUIRE(K.columns == n && R.rows == n && R.columns == n && Z.rows == n - 1);
    REQUIRE(Z.columns == n - 1 && y.rows == n - 1 && x.rows == n - 1);
    SCRATCH(M, 2 * n * n);
    const double *packed = pack(K, M + n * n);
    for (idx i = 0; i < n; i++)
        for (idx t = i; t < n; t++)
            subtract(M + i * n + t, -AT(R, i, t), packed + t * (n + 1), n - t);
    /* M = [g, H]. Givens rotations make H triangular, with its diagonal above that of M. */
    idx k;
    for (k = 0; k < n - 1; k++) {
        double *upper = M + k * n, *lower = upper + n;
        const double r = hypot(upper[k + 1], lower[k + 1]);
        if (r == 0) break;
        const double c = upper[k + 1] / r, s = lower[k + 1] / r;
        lower[0] = -s * upper[0], upper[0] *= c;
        for (idx j = k + 1; j < n; j++) {
            const double above = upper[j];
            upper[j] = c * above + s * lower[j], lower[j] = c * lower[j] - s * above;
        }
    }
    double weight = 0, length = 0;
    for (idx i = k - 1; i >= 0; i--) {
        double rest = M[i * n], sum = 0;
        for (idx j = i + 1; j < k; j++) rest -= M[i * n + j + 1] * AT(y, j, 0);
        AT(y, i, 0) = rest / M[i * n + i + 1];
        for (idx j = i; j < k; j++) sum += AT(Z, i, j) * AT(y, j, 0);
        weight = hypot(weight, column_norm(Z, i) * AT(y, i, 0));
        length = hypot(length, AT(x, i, 0) = sum);
    }
    free(M);
    return Py_BuildValue("ndd", k, weight, length);
}

FUNCTION(operator_norm) {
    Matrix K, Z;
    PARSE("O&O&", view, &K, view, &Z);
    REQUIRE(Z.columns == Z.rows && K.rows == Z.rows + 1 && K.columns == K.rows);
    double norm = 0;
    for (idx j = 0; j < Z.rows; j++) {
        const double ratio = largest(K, j + 1) / largest(Z, j);
        if (ratio > norm && ratio <= DBL_MAX) norm = ratio;
    }
    return PyFloat_FromDouble(norm);
}

FUNCTION(change_basis) {
    Matrix X, C, R;
    idx q0, v0;
    PARSE("O&nO&nO&", view, &X, &q0, view, &C, &v0, view, &R);
    const idx w = C.at ? C.columns : R.rows, n = X.columns;
    REQUIRE(X.across == 1 || n < 2);
    REQUIRE(q0 >= 0 && v0 >= 0 && (!C.rows || q0 + C.rows <= v0) && v0 + w <= X.rows);
    REQUIRE(!R.at || (R.rows == w && R.columns == w));
    for (idx b = 0; b < w; b++) {
        double *row = &AT(X, v0 + b, 0);
        idx first = 0, last = n; /* a new block's rows are nearly all zeros */
        while (first < last && !row[first]) first++;
        while (first < last && !row[last - 1]) last--;
        for (idx j = first; j < last; j++) {
            for (idx i = 0; i < C.rows; i++) AT(X, q0 + i, j) += AT(C, i, b) * row[j];
            for (idx i = 0; R.at && i < b; i++) AT(X, v0 + i, j) += AT(R, i, b) * row[j];
            if (R.at) row[j] *= AT(R, b, b);
        }
    }
    Py_RETURN_NONE;
}

FUNCTION(banded_codes) {
    PyObject *array;
    Py_buffer codes;
    unsigned long long first, state;
    idx size;
    PARSE("OKKn", &array, &first, &state, &size);
    if (PyObject_GetBuffer(array, &codes, PyBUF_CONTIG)) return NULL;
    const idx bands = codes.ndim == 2 ? codes.shape[1] : 0, rows = bands ? codes.shape[0] : 0;
    const idx bytes = codes.itemsize;
    void *at = codes.buf;
    PyBuffer_Release(&codes);
    REQUIRE(bands >= 1 && bands <= 4 && (bytes == 1 || bytes == 2 || bytes == 4 || bytes == 8));
    uint64_t low[4], span[4];
    FOR(b, 4) low[b] = 2 * (b * size / bands);
    FOR(b, 4) span[b] = MIN(2 * ((b + 1) * size / bands) - low[b], 1 << 16);
#define DRAW(type) for (idx i = 0; i < rows; i++) { \
        const uint64_t bits = split_mix(state, first + i); \
        FOR(b, 4) if (b < bands) \
            ((type *)at)[i * bands + b] = low[b] + ((uint16_t)(bits >> 16 * b) * span[b] >> 16); \
    }
    if (bytes == 1) DRAW(uint8_t)
    else if (bytes == 2) DRAW(uint16_t)
    else if (bytes == 4) DRAW(uint32_t)
    else DRAW(uint64_t)
#undef DRAW
    Py_RETURN_NONE;
}
