"""Load the C kernels, if they were compiled and suit this PETSc's scalars."""

from collections.abc import Callable
from importlib import import_module
from typing import Any, TypeVar, cast

import numpy as np
from petsc4py import PETSc

_Function = TypeVar("_Function", bound=Callable[..., Any])


def _load() -> tuple[Any, str | None]:
    if (scalars := np.dtype(PETSc.ScalarType)) != np.float64:
        return None, f"the kernels are for float64, and this PETSc has {scalars}"
    try:
        return import_module("._kernels", __package__), None
    except ModuleNotFoundError:
        return None, (
            "the kernels were not compiled: install a C compiler and Python's headers, "
            "then reinstall petsc-sstep"
        )


KERNELS, WHY_MISSING = _load()
ORIGINALS: dict[str, Callable[..., Any]] = {}


def compiled(function: _Function) -> _Function:
    """Replace a function by its twin in C, which takes no keywords.

    After a matrix product has swept the caches, each NumPy call costs more than such a twin.
    """
    ORIGINALS[function.__name__] = function
    return function if KERNELS is None else cast(_Function, getattr(KERNELS, function.__name__))
