"""Call the PETSc library that petsc4py has loaded."""

import ctypes
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..kernels.compiled import compiled

Handle = ctypes.c_void_p
Int: Any = np.ctypeslib.as_ctypes_type(PETSc.IntType)
Real: Any = np.ctypeslib.as_ctypes_type(PETSc.RealType)

# What a getter gives: an integer or a pointer; a string; or a count, an offset and handles.
NUMBER, NAME, HANDLES = 0, 1, 2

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


@cache
def getter(name: str, kind: int = NUMBER) -> Callable[..., Any]:
    """Return a getter as a function of a handle, and of an index if it takes one.

    It gives 0 if this PETSc has no such getter. A negative value of a 32-bit type comes back as if
    that were unsigned.
    """
    function = address(name)
    return (lambda *_: 0) if function is None else partial(query, function, kind, PETSc.Error)


def fetch(name: str, *arguments: int) -> int:
    """Call a getter of an integer or a pointer."""
    return int(getter(name)(*arguments))


@compiled
def query(function: int, kind: int, error: type[Exception], handle: int, index: int = -1) -> Any:
    """Return what a getter gives, or raise `error` with its code."""
    result, handles = ctypes.c_int64(), ctypes.POINTER(Handle)()
    arguments: list[Any] = [ctypes.c_ssize_t(index)] * (index >= 0)
    arguments += [ctypes.byref(result), *[None, ctypes.byref(handles)] * (kind == HANDLES)]
    if code := ctypes.PYFUNCTYPE(ctypes.c_int)(function)(Handle(handle), *arguments):
        raise error(code)
    if kind == NAME:
        return ctypes.c_char_p(result.value).value or b""
    return handles[: result.value] if kind == HANDLES else result.value
