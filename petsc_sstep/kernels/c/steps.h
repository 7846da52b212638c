/* What the loop in steps.c shares with the twins of its parts. */
#ifndef STEPS_H
#define STEPS_H

#include "calls.h"

/* The arguments of `project` in hessenberg.py that stay the same from step to step. */
typedef struct {
    Matrix products, E, K, Z, u, c;
    double least;
} Projector;

/* In hessenberg.c. Returns the divisor. */
double project(const Projector *p, idx j, double so_far, double *weight);

/* What it takes to lend columns to PETSc: `FusedBlock.lent`. */
typedef struct {
    union {
        void *address;
        int (*call)(void *, void *);
    } place; /* VecPlaceArray */
    union {
        void *address;
        int (*call)(void *);
    } reset; /* VecResetArray */
    void *start;
    idx bytes; /* of a column */
    void *handles[2];
    PyObject *vectors[2];
} Lender;

/* In petsc.c: a converter for PARSE, and `Block.apply`. Both tell whether they succeeded. */
int as_lender(PyObject *object, void *result);
int apply_stages(const Lender *lender, PyObject *stages, idx source, idx target);

#endif
