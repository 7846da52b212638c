"""The block in host memory, worked on by the C kernels of kernels.c."""

import ctypes
from functools import cache
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc

from ..small import Array
from .block import width
from .host import HostBlock, host_matrix

_POINTER, _INDEX, _REAL = ctypes.c_void_p, ctypes.c_ssize_t, ctypes.c_double
_MOST_PER_ROW = 8


class Kernels(NamedTuple):
    """The C functions for one instruction set."""

    name: str
    sweep: Any
    sketch: Any
    recur: Any


@cache
def load_kernels() -> list[Kernels]:
    """Return the kernels that this processor runs, the fastest last; none if not compiled."""
    spec = find_spec(f"{__package__}.libkernels")
    if spec is None:
        return []
    library = ctypes.CDLL(spec.origin)
    found = []
    for name in ("portable", "avx2", "avx512")[: library.instruction_sets()]:
        sweep, sketch, recur = (library[f"{kernel}_{name}"] for kernel in Kernels._fields[1:])
        sweep.argtypes = [_POINTER, *[_INDEX] * 5, _POINTER, _POINTER, _INDEX, _INDEX, _POINTER]
        sketch.argtypes = [_POINTER, _INDEX, _INDEX, _POINTER, _INDEX, _REAL, _INDEX, _POINTER]
        recur.argtypes, recur.restype = [_POINTER, _INDEX, *[_REAL] * 3], None
        found.append(Kernels(name, sweep, sketch, recur))
    return found


class FusedBlock(HostBlock):
    """A `Block` of real doubles whose every sweep is a single pass over memory."""

    def __init__(self, template: PETSc.Vec, columns: int, kernels: Kernels) -> None:
        super().__init__(template, columns)
        self.description = f"host memory, fused kernels ({kernels.name})"
        self._kernels = kernels
        self._address = self.array.ctypes.data

    def sweep(self, V: slice, Q: slice, C: Array | None, R: Array | None, P: slice) -> Array:
        gram = np.empty((width(P), width(V)))
        if self._kernels.sweep(
            *(self._address, self.padded, V.start, width(V)),
            *(Q.start, width(Q), _row_major(C), _row_major(R)),
            *(P.start, width(P), gram.ctypes.data),
        ):
            raise MemoryError("no memory for the sums of a block inner product")
        return gram

    def recur(self, column: int, a: float, b: complex, c: complex) -> None:
        self._kernels.recur(self._address + 8 * self.padded * column, self.padded, a, b, c)

    def matrix(self, entries: Any) -> PETSc.Mat:
        if isinstance(entries, np.ndarray) or not _is_signed(entries):
            return host_matrix(entries)
        context = SignedMatrix(entries, self.padded, self._kernels)
        mat = PETSc.Mat().createPython(entries.shape, context, comm=PETSc.COMM_SELF)
        mat.setUp()
        return mat


class SignedMatrix:
    """A MATPYTHON context for a matrix with the same number of entries ±scale in every column.

    It multiplies views of a `FusedBlock`, whose `padded` rows the kernel reads to the end.
    """

    def __init__(self, entries: Any, padded: int, kernels: Kernels) -> None:
        self._size, rows = entries.shape
        self._padded = padded
        self._per_row = entries.nnz // rows
        self._scale = abs(float(entries.data[0]))
        self._codes = np.zeros(padded * self._per_row, np.uint32)
        codes = self._codes[: entries.nnz]
        np.add(entries.indices, entries.indices, out=codes, casting="unsafe")
        codes += entries.data < 0
        self._kernel = kernels.sketch

    def productSetFromOptions(self, mat: PETSc.Mat, kind: str, *factors: PETSc.Mat) -> bool:
        return kind == "AB" and factors[1].getDenseLDA() == self._padded

    def productSymbolic(
        self, mat: PETSc.Mat, product: PETSc.Mat, kind: str, *factors: PETSc.Mat
    ) -> None:
        product.setSizes((self._size, factors[1].getSize()[1]))
        product.setType("seqdense")
        product.setUp()
        product.assemble()

    def productNumeric(
        self, mat: PETSc.Mat, product: PETSc.Mat, kind: str, *factors: PETSc.Mat
    ) -> None:
        V = factors[1].getDenseArray(readonly=True)
        if self._kernel(
            *(V.ctypes.data, self._padded, V.shape[1]),
            *(self._codes.ctypes.data, self._per_row, self._scale),
            *(self._size, product.getDenseArray().ctypes.data),
        ):
            raise MemoryError("no memory for the buckets of a sketch")


def _is_signed(entries: Any) -> bool:
    data, counts = entries.data, np.diff(entries.indptr)
    if not 0 < counts[0] <= _MOST_PER_ROW or (counts != counts[0]).any():
        return False
    return bool(((data == data[0]) | (data == -data[0])).all())


def _row_major(small: Array | None) -> bytes | None:
    return None if small is None else small.tobytes()
