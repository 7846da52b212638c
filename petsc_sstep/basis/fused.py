"""The block in host memory, worked on by the C kernels."""

from typing import Any

import numpy as np
from petsc4py import PETSc

from ..kernels.small import SCALAR, Array
from .block import width
from .host import HostBlock, host_adjoint
from .signed import SignedRows, SketchProduct, as_signed


class FusedBlock(HostBlock):
    """A `Block` whose every operation is a single pass over memory."""

    def __init__(self, template: PETSc.Vec, kernels: Any) -> None:
        super().__init__(template)
        self.description = f"host memory, fused kernels ({kernels.__name__.rpartition('_')[2]})"
        self.kernels = kernels

    def sweep(
        self, V: slice, Q: slice, C: Array | None, R: Array | None, P: slice, W: slice | None = None
    ) -> Array:
        gram = np.empty((width(P), width(W or V)), SCALAR, "F")
        self.kernels.sweep(self.array, V.start, V.stop, Q.start, C, R, P.start, gram)
        return gram

    def dots(self, count: int, products: Array) -> None:
        self.kernels.dots(self.array, count, products)

    def square(self, column: int) -> float:
        return float(self.kernels.square(self.array, column))

    def scale(self, source: int, factor: float, target: int) -> None:
        self.kernels.scale(self.array, source, factor, target)

    def recur(self, column: int, a: float, b: complex, c: complex) -> None:
        self.kernels.recur(self.array, column, a, b, c)

    def combine(self, y: Array, column: int, keep: float = 0.0) -> None:
        self.kernels.combine(self.array, y, column, keep)

    def transform(self, P: Array) -> None:
        self.kernels.transform(self.array, P)

    def adjoint_matrix(self, entries: Any) -> PETSc.Mat:
        signed = as_signed(entries)
        if signed is None or not _SignedMatrix.holds(signed):
            return host_adjoint(entries)
        context = _SignedMatrix(signed, self.padded, self.kernels)
        mat = PETSc.Mat().createPython(signed.shape[::-1], context, comm=PETSc.COMM_SELF)
        mat.setUp()
        return mat


class _SignedMatrix(SketchProduct):
    """Multiplies views of a `FusedBlock`, whose `padded` rows the kernel reads to the end."""

    def __init__(self, entries: SignedRows, padded: int, kernels: Any) -> None:
        self._scale, self._padded, self._kernels = entries.scale, padded, kernels
        short = 2 * entries.shape[1] * kernels.LANES <= 2**16
        self._codes: Array = np.zeros((padded, entries.per_row), np.uint16 if short else np.uint32)
        self._codes[: entries.shape[0]] = entries.codes
        self._codes *= kernels.LANES

    @staticmethod
    def holds(entries: SignedRows) -> bool:
        """Tell whether the kernel's codes can describe these rows."""
        return entries.per_row <= 8 and entries.shape[1] <= 2**28

    def fits(self, view: PETSc.Mat) -> bool:
        return bool(view.getDenseLDA() == self._padded)

    def multiply(self, view: PETSc.Mat, result: Array) -> None:
        V = view.getDenseArray(readonly=True)
        self._kernels.sketch(V, *self._codes.shape, self._scale, result, self._codes)
