/* Twins of functions that call PETSc in every step or every short solve. Through ctypes or
 * petsc4py they would cost more than a step's arithmetic. Python passes the functions' addresses.
 */
#include "steps.h"

static int as_pointer(PyObject *object, void *result) {
    *(void **)result = PyLong_AsVoidPtr(object);
    return !PyErr_Occurred();
}

/* See `query` in bridge/library.py. */
FUNCTION(query) {
    int (*getter)(void *, void *);
    int (*indexed_getter)(void *, idx, void *);
    void *function, *object;
    idx index = -1;
    int64_t result = 0; /* a narrower type fills its low bytes */
    PARSE("O&O&|n", as_pointer, &function, as_pointer, &object, &index);
    memcpy(&getter, &function, sizeof function);
    memcpy(&indexed_getter, &function, sizeof function);
    const int code = index < 0 ? getter(object, &result) : indexed_getter(object, index, &result);
    return Py_BuildValue("iL", code, (long long)result);
}

/* See `traps_are_on` in bridge/traps.py. */
FUNCTION(traps_are_on) {
    PARSE("");
#if defined(__x86_64__)
    enum { X87_MASKS = 0x3f, SSE_MASKS = 0x1f80 };
    uint16_t control;
    __asm__ volatile("fnstcw %0" : "=m"(control));
    return PyBool_FromLong((~control & X87_MASKS) || (~__builtin_ia32_stmxcsr() & SSE_MASKS));
#else
    Py_RETURN_TRUE;
#endif
}

static int run_stage(PyObject *stage, PyObject *const *lent) {
    PyObject *vectors[2];
    const idx count = PyTuple_GET_SIZE(stage) - 1;
    for (idx i = 0; i < count; i++) {
        PyObject *operand = PyTuple_GET_ITEM(stage, i + 1);
        vectors[i] = PyLong_CheckExact(operand) ? lent[PyLong_AsLong(operand)] : operand;
    }
    PyObject *result = PyObject_Vectorcall(PyTuple_GET_ITEM(stage, 0), vectors, count, NULL);
    Py_XDECREF(result);
    return result != NULL;
}

/* See `Block.apply`. `memory` holds VecPlaceArray, VecResetArray, the block's address and a
 * column's bytes, and the handles and Python objects of two Vecs. */
int apply_stages(PyObject *memory, PyObject *stages, idx source, idx target) {
    int (*place)(void *, void *), (*reset)(void *);
    void *functions[2], *start, *handles[2];
    PyObject *lent[2];
    const idx columns[2] = {source, target};
    idx bytes;
    if (!PyArg_ParseTuple(memory, "O&O&O&nO&O&OO", as_pointer, functions, as_pointer, functions + 1,
                          as_pointer, &start, &bytes, as_pointer, handles, as_pointer, handles + 1,
                          lent, lent + 1))
        return 0;
    memcpy(&place, functions, sizeof place);
    memcpy(&reset, functions + 1, sizeof reset);
    int placed = 0;
    while (placed < 2 && !place(handles[placed], (char *)start + columns[placed] * bytes))
        placed++;
    int fine = placed == 2;
    if (!fine)
        PyErr_SetString(PyExc_RuntimeError, "VecPlaceArray failed on a Vec of the solver's");
    for (idx i = 0; fine && i < PyTuple_GET_SIZE(stages); i++)
        fine = run_stage(PyTuple_GET_ITEM(stages, i), lent);
    while (placed)
        reset(handles[--placed]);
    return fine;
}

FUNCTION(apply) {
    PyObject *memory, *stages;
    idx source, target;
    PARSE("O!O!nn", &PyTuple_Type, &memory, &PyTuple_Type, &stages, &source, &target);
    return apply_stages(memory, stages, source, target) ? Py_NewRef(Py_None) : NULL;
}
