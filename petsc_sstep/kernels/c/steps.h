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

/* In petsc.c. Tells whether it succeeded. */
int apply_stages(PyObject *lent, PyObject *stages, idx source, idx target);

#endif
