"""Call the PETSc library that petsc4py has loaded."""

import ctypes
from functools import cache
from typing import Any

import numpy as np
from petsc4py import PETSc

Handle = ctypes.c_void_p
Int: Any = np.ctypeslib.as_ctypes_type(PETSc.IntType)
Real: Any = np.ctypeslib.as_ctypes_type(PETSc.RealType)

_library = ctypes.PyDLL(PETSc.__file__)


@cache
def symbol(name: str) -> Any:
    """Return an exported function, or None if this PETSc has none of that name."""
    return getattr(_library, name, None)


def address(name: str) -> int | None:
    """Return where an exported function is, if there is one."""
    function = symbol(name)
    return None if function is None else ctypes.cast(function, Handle).value


def call(name: str, *arguments: Any) -> bool:
    """Call a function, and raise if it fails. Return False if there is no such function."""
    function = symbol(name)
    if function is not None and (code := function(*arguments)):
        raise PETSc.Error(code)
    return function is not None


def fetch(name: str, kind: Any, handle: int, *arguments: Any) -> Any:
    """Return what a getter puts in its last argument; zero or None if there is no such getter."""
    result = kind()
    call(name, Handle(handle), *arguments, ctypes.byref(result))
    return result.value
