/* The twin of `SingleSteps.run` in solver/single_steps.py, with what that calls of `Progress`.
 *
 * After each product the interpreter's code has left the caches, and bringing it back would cost
 * more than a short vector's step. The KSP's methods and the reduction are still called as Python
 * objects, which for compiled ones involves no interpreter. */
#include "calls.h"
#include "kernels.h"
#include "steps.h"

enum { PROJECTIONS = 4, ALARM = -1, INVARIANT = -2, NOT_FINITE = -3 };

typedef struct {
    Matrix X;
    Projector small;
    Lender lender;
    PyObject *views, *reduce, *basis, *cycle, *ksp, *monitor, *test, *apply, *alarm;
    idx n, iterations, left, reductions;
    double beta, divisor, length, unmonitored, least_refused;
    long reason;
} Run;

/* The attributes that the loop uses. */
enum { SIZE, STEPS, MAX_IT, LOG_HISTORY, GET_REASON, SET_ITERATION, SET_NORM, NAMES };
static const char *const spellings[NAMES] = {
    [SIZE] = "size",
    [STEPS] = "steps",
    [MAX_IT] = "max_it",
    [LOG_HISTORY] = "logConvergenceHistory",
    [GET_REASON] = "getConvergedReason",
    [SET_ITERATION] = "setIterationNumber",
    [SET_NORM] = "setResidualNorm",
};
static PyObject *names[NAMES];

static PyObject *call(PyObject *function, PyObject *first, PyObject *second) {
    return PyObject_Vectorcall(function, (PyObject *[]){first, second}, 2, NULL);
}

/* These two take the reference of a call's result, and tell whether the call succeeded. */
static int done(PyObject *result) {
    Py_XDECREF(result);
    return result != NULL;
}

static int integer(PyObject *result, long *value) {
    if (result)
        *value = PyLong_AsLong(result);
    return done(result) && !PyErr_Occurred();
}

static int set_integer(PyObject *object, PyObject *name, idx value) {
    PyObject *number = PyLong_FromSsize_t(value);
    const int fine = number && !PyObject_SetAttr(object, name, number);
    return done(number) && fine;
}

/* `Progress.monitor`. A negative norm has been monitored already. */
static int monitor(Run *r) {
    int fine = 1;
    if (r->unmonitored >= 0) {
        PyObject *norm = PyFloat_FromDouble(r->unmonitored);
        PyObject *number = PyLong_FromSsize_t(r->iterations);
        fine = norm && number &&
               done(PyObject_CallMethodOneArg(r->ksp, names[LOG_HISTORY], norm)) &&
               done(call(r->monitor, number, norm));
        Py_XDECREF(number);
        Py_XDECREF(norm);
        r->unmonitored = -1;
    }
    return fine && integer(PyObject_CallMethodNoArgs(r->ksp, names[GET_REASON]), &r->reason);
}

/* `Progress.iterate`, but for its verdict on max_it. It appends the norm to a list. */
static int iterate(Run *r, double value, PyObject *norms) {
    PyObject *number = PyLong_FromSsize_t(++r->iterations), *norm = PyFloat_FromDouble(value);
    long most = 0;
    const int fine = number && norm && !PyList_Append(norms, norm) &&
                     done(PyObject_CallMethodOneArg(r->ksp, names[SET_ITERATION], number)) &&
                     done(PyObject_CallMethodOneArg(r->ksp, names[SET_NORM], norm)) &&
                     integer(call(r->test, number, norm), &r->reason) &&
                     integer(PyObject_GetAttr(r->ksp, names[MAX_IT]), &most);
    Py_XDECREF(number);
    Py_XDECREF(norm);
    r->unmonitored = value;
    r->left = most - r->iterations;
    if (!r->reason)
        r->least_refused = MIN(r->least_refused, value);
    return fine;
}

static void update(Run *r, idx column) {
    Matrix y = r->small.c;
    y.rows = column;
    combine(r->X, y, column, 1 / r->divisor);
}

/* `SingleSteps.take`. Sets the relative norm, or what stands in its place. */
static int take(Run *r, double *outcome) {
    const idx n = r->n;
    scalar *message = r->small.products.at;
    double so_far = 0, weight;
    long alarm;
    if (PyErr_CheckSignals() || !integer(PyObject_CallNoArgs(r->alarm), &alarm))
        return 0;
    if (r->divisor)
        update(r, n - 1);
    if (!(PyTuple_Check(r->apply) ? apply_stages(&r->lender, r->apply, n - 1, n)
                                  : done(PyObject_CallFunction(r->apply, "n", n - 1))))
        return 0;
    *outcome = INVARIANT;
    for (int round = 0; round < PROJECTIONS; round++) {
        if (dots(r->X, n + 1, message))
            return done(PyErr_NoMemory());
        message[2 * n + 2] = (double)alarm;
        r->reductions++;
        PyObject *view = PyList_GET_ITEM(r->views, n);
        if (r->reduce != Py_None && !done(PyObject_CallOneArg(r->reduce, view)))
            return 0;
        if (message[2 * n + 2] != 0) {
            *outcome = ALARM;
            break;
        }
        r->divisor = project(&r->small, n - 1, so_far, &weight);
        if (!(weight < 0)) {
            r->length = hypot(r->length, weight);
            *outcome = r->length < INFINITY ? 1 / r->length : 0;
            return set_integer(r->basis, names[SIZE], ++r->n);
        }
        if (isnan(r->divisor))
            *outcome = NOT_FINITE;
        if (!(r->divisor > 0))
            break;
        update(r, n);
        so_far = (so_far ? so_far : 1) * r->divisor;
    }
    r->divisor = 0;
    return *outcome != INVARIANT || set_integer(r->basis, names[SIZE], ++r->n);
}

FUNCTION(single_steps) {
    Run r = {0};
    Projector *s = &r.small;
    PyObject *norms, *lent;
    idx count;
    double outcome = 0;
    for (int i = 0; i < NAMES; i++)
        if (!names[i] && !(names[i] = PyUnicode_InternFromString(spellings[i])))
            return NULL;
    PARSE("(O&O&O&O&O&O&O&dOO!OO)OOOOOO(nnddddd)nO!", as_matrix, &r.X, as_matrix, &s->products,
          as_matrix, &s->E, as_matrix, &s->K, as_matrix, &s->Z, as_matrix, &s->u, as_matrix, &s->c,
          &s->least, &lent, &PyList_Type, &r.views, &r.reduce, &r.basis, &r.cycle, &r.ksp,
          &r.monitor, &r.test, &r.apply, &r.alarm, &r.n, &r.iterations, &r.beta, &r.divisor,
          &r.length, &r.unmonitored, &r.least_refused, &count, &PyList_Type, &norms);
    if (PyTuple_Check(r.apply) && !as_lender(lent, &r.lender))
        return NULL;
    REQUIRE(r.n >= 1 && r.n + count <= PyList_GET_SIZE(r.views));
    for (r.left = count; count && r.left > 0 && !r.reason; count--) {
        if (!monitor(&r) || (!r.reason && !take(&r, &outcome)))
            return NULL;
        if (r.reason || outcome < 0)
            break;
        if (!set_integer(r.cycle, names[STEPS], r.n - 1) || !iterate(&r, r.beta * outcome, norms))
            return NULL;
    }
    return Py_BuildValue("ldnnndddd", r.reason, outcome, r.left, r.reductions, r.iterations,
                         r.divisor, r.length, r.unmonitored, r.least_refused);
}
