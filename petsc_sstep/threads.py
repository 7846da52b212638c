"""Keep BLAS threads from oversubscribing the MPI ranks."""

import os
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any

from petsc4py import PETSc
from threadpoolctl import ThreadpoolController

_VARIABLES = ("OMP", "OPENBLAS", "GOTO", "MKL", "BLIS")


@cache
def threaded_blas() -> Any:
    """Return the controller of the loaded BLAS libraries, or None if they are to be left alone."""
    chosen = any(os.environ.get(f"{name}_NUM_THREADS") for name in _VARIABLES)
    if chosen or PETSc.COMM_WORLD.getSize() == 1:
        return None
    return ThreadpoolController().select(user_api="blas")


def one_thread_per_rank() -> AbstractContextManager[Any]:
    """Limit BLAS to one thread in a parallel run, and restore its setting afterwards."""
    controller = threaded_blas()
    return nullcontext() if controller is None else controller.limit(limits=1)
