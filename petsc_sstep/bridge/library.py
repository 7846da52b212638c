"""Call the PETSc library that petsc4py has loaded."""

import ctypes
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..kernels.compiled import compiled

Handle = ctypes.c_void_p
Int: Any = np.ctypeslib.as_ctypes_type(PETSc.IntType)
Real: Any = np.ctypeslib.as_ctypes_type(PETSc.RealType)

_library = ctypes.PyDLL(PETSc.__file__)


@cache
def symbol(name: str) -> Any:
    """Return an exported function, or None if this PETSc has none of that name."""
    return getattr(_library, name, None)


@cache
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


@contextmanager
def silenced() -> Iterator[None]:
    """Keep PETSc's errors from its handlers, which may print or abort. They are still raised."""
    call("PetscPushErrorHandler", symbol("PetscReturnErrorHandler"), None)
    try:
        yield
    finally:
        call("PetscPopErrorHandler")


def fetch(name: str, handle: int, index: int = -1) -> int:
    """Return the integer or pointer that a getter puts in its last argument; 0 without the getter.

    A negative value of a 32-bit type comes back as if that were unsigned.
    """
    function = address(name)
    if function is None:
        return 0
    code, result = query(function, handle, index)
    if code:
        raise PETSc.Error(code)
    return result


@compiled
def query(function: int, handle: int, index: int = -1) -> tuple[int, int]:
    """Return a getter's code and result. `index` is a second argument, unless it is negative."""
    result, indices = ctypes.c_int64(), [ctypes.c_ssize_t(index)] * (index >= 0)
    getter = ctypes.PYFUNCTYPE(ctypes.c_int)(function)
    return getter(Handle(handle), *indices, ctypes.byref(result)), result.value


def fetch_name(name: str, handle: int) -> bytes:
    """Return the string that a getter gives, such as a type."""
    return ctypes.c_char_p(fetch(name, handle)).value or b""
