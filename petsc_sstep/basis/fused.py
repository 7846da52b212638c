"""The block in host memory, worked on by the C kernels of kernels.c."""

from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc

from ..compiled import KERNELS
from ..small import Array
from .block import width
from .host import HostBlock, host_adjoint
from .signed import SignedRows, as_signed


class InstructionSet(NamedTuple):
    """One of those for which the kernels are compiled."""

    number: int
    name: str
    lanes: int


def instruction_sets() -> list[InstructionSet]:
    """Return those that this processor runs, the fastest last; none if there are no kernels."""
    known = (0, "portable", 2), (1, "avx2", 4), (2, "avx512", 8)
    return [
        InstructionSet(*entry) for entry in known[: KERNELS.instruction_sets() if KERNELS else 0]
    ]


class FusedBlock(HostBlock):
    """A `Block` of real doubles whose every sweep is a single pass over memory."""

    def __init__(self, template: PETSc.Vec, columns: int, isa: InstructionSet) -> None:
        super().__init__(template, columns)
        self.description = f"host memory, fused kernels ({isa.name})"
        self._isa = isa

    def sweep(
        self, V: slice, Q: slice, C: Array | None, R: Array | None, P: slice, W: slice | None = None
    ) -> Array:
        gram = np.empty((width(P), width(W or V)), order="F")
        KERNELS.sweep(self._isa.number, self.array, V.start, V.stop, Q.start, C, R, P.start, gram)
        return gram

    def recur(self, column: int, a: float, b: complex, c: complex) -> None:
        KERNELS.recur(self.array, column, a, b, c)

    def adjoint_matrix(self, entries: Any) -> PETSc.Mat:
        signed = as_signed(entries)
        if signed is None or not SignedMatrix.holds(signed):
            return host_adjoint(entries)
        context = SignedMatrix(signed, self.padded, self._isa)
        mat = PETSc.Mat().createPython(signed.shape[::-1], context, comm=PETSc.COMM_SELF)
        mat.setUp()
        return mat


class SignedMatrix:
    """A MATPYTHON context for the transpose of `SignedRows`.

    It multiplies views of a `FusedBlock`, whose `padded` rows the kernel reads to the end.
    """

    def __init__(self, entries: SignedRows, padded: int, isa: InstructionSet) -> None:
        rows, per_row = entries.codes.shape
        self._size, self._scale, self._padded = entries.columns, entries.scale, padded
        short = 2 * self._size * isa.lanes <= 2**16
        self._codes: Array = np.zeros((padded, per_row), np.uint16 if short else np.uint32)
        self._codes[:rows] = entries.codes
        self._codes *= isa.lanes
        self._isa = isa

    @staticmethod
    def holds(entries: SignedRows) -> bool:
        """Tell whether the kernel's codes can describe these rows."""
        return entries.codes.shape[1] <= 8 and entries.columns <= 2**28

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
        V, result = factors[1].getDenseArray(readonly=True), product.getDenseArray()
        KERNELS.sketch(self._isa.number, V, *self._codes.shape, self._scale, result, self._codes)
