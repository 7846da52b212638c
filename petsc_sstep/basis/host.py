"""The block in host memory, worked on by BLAS."""

import contextlib
import mmap
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy.linalg import get_blas_funcs

from ..small import Array, adjoint
from .block import Apply, Block, has_ghosts, width

STRIP = 24  # the kernels work on whole strips of rows
_MAPPED = 2**23  # bytes; less gains little from huge pages, and the heap spares page faults


class HostBlock(Block):
    """A `Block` on the host. Its Vecs are duplicates of `template`, so they keep its DM."""

    description = "host memory, BLAS kernels"

    def __init__(self, template: PETSc.Vec, columns: int) -> None:
        self.rows = template.getLocalSize()
        # An odd number of strips spreads the columns over all cache sets. The extra rows stay 0.
        self.padded = STRIP * (-(-self.rows // STRIP) | 1)
        self.array = _untouched_zeros(self.padded, columns)
        self._columns = list(self.array[: self.rows].T)
        self._views: dict[tuple[int, int], PETSc.Mat] = {}
        self._input, self._output = template.duplicate(), template.duplicate()
        self._aliased = template.getType() in ("seq", "mpi") and not has_ghosts(template)
        self._reading = False
        self._writing: int | None = None
        self._gemm, self._trsm, self._axpy = get_blas_funcs(("gemm", "trsm", "axpy"), [self.array])

    def sweep(
        self, V: slice, Q: slice, C: Array | None, R: Array | None, P: slice, W: slice | None = None
    ) -> Array:
        panel = self.array[:, V]
        if width(Q):
            self._gemm(-1.0, self.array[:, Q], C, 1.0, panel, overwrite_c=True)
        if R is not None:
            self._trsm(1.0, R, panel, side=1, overwrite_b=True)
        if not width(P):
            return np.empty((0, width(W or V)), panel.dtype)
        return self._gemm(1.0, self.array[:, P], self.array[:, W or V], trans_a=2)

    def scale(self, source: int, factor: float, target: int) -> None:
        with np.errstate(all="ignore"):  # an Inf is found in the next reduction
            np.multiply(self._columns[source], factor, out=self._columns[target])

    def recur(self, column: int, a: float, b: complex, c: complex) -> None:
        self.scale(column, a, column)
        self._axpy(self.array[:, column - 1], self.array[:, column], a=b)
        self._axpy(self.array[:, column - 2], self.array[:, column], a=c)

    def combine(self, y: Array, column: int) -> None:
        np.dot(self.array[:, : len(y)], y, out=self.array[:, column])

    def read(self, column: int) -> PETSc.Vec:
        if self._aliased:
            self._input.placeArray(self._columns[column])
            self._reading = True
        else:
            self._input.setArray(self._columns[column])
        return self._input

    def write(self, column: int) -> PETSc.Vec:
        if self._aliased:
            self._output.placeArray(self._columns[column])
        self._writing = column
        return self._output

    def release(self) -> None:
        if self._reading:
            self._input.resetArray()
        if self._writing is not None:
            if self._aliased:
                self._output.resetArray()
            else:
                self._columns[self._writing][:] = self._output.getArray(readonly=True)
        self._reading, self._writing = False, None

    def apply(self, operator: Apply, column: int) -> None:
        if not self._aliased:
            return super().apply(operator, column)
        source, target = self._input, self._output
        source.placeArray(self._columns[column])
        target.placeArray(self._columns[column + 1])
        try:
            operator(source, target)
        finally:
            source.resetArray()
            target.resetArray()

    def view(self, V: slice) -> PETSc.Mat:
        key = V.start, V.stop
        if key not in self._views:
            # createDense wants exactly rows × width entries; setDenseLDA then spreads them out.
            entries = self.array[:, V].ravel("F")[: self.rows * width(V)]
            view = PETSc.Mat().createDense(
                (self.rows, width(V)), array=entries, comm=PETSc.COMM_SELF
            )
            view.setDenseLDA(self.padded)
            self._views[key] = view
        return self._views[key]

    def adjoint_matrix(self, entries: Any) -> PETSc.Mat:
        return host_adjoint(entries)

    def destroy(self) -> None:
        for item in (self._input, self._output, *self._views.values()):
            item.destroy()
        del self.array, self._columns


def host_adjoint(entries: Any) -> PETSc.Mat:
    """Return a sequential dense or AIJ Mat with the adjoint of a dense or sparse matrix."""
    if isinstance(entries, np.ndarray):
        array = np.asfortranarray(adjoint(entries), PETSc.ScalarType)
        return PETSc.Mat().createDense(array.shape, array=array, comm=PETSc.COMM_SELF)
    rows = entries.tocsr().astype(PETSc.ScalarType).conj().T.tocsr()
    rows.sum_duplicates()
    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    return PETSc.Mat().createAIJ(rows.shape, csr=csr, comm=PETSc.COMM_SELF)


def _untouched_zeros(rows: int, columns: int) -> Array:
    """Return an aligned zero block. In a large one, columns take no memory until written."""
    size = rows * columns * np.dtype(PETSc.ScalarType).itemsize
    memory: Any
    if size < _MAPPED:
        memory = np.zeros(size + 64, np.uint8)
        memory = memory[-memory.ctypes.data % 64 :][:size]
    else:
        try:
            memory = mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE)
        except (OSError, OverflowError) as error:
            raise MemoryError(error) from error
        with contextlib.suppress(AttributeError, OSError):  # only Linux has them, and not always
            memory.madvise(mmap.MADV_HUGEPAGE)
    return np.frombuffer(memory, PETSc.ScalarType).reshape((rows, columns), order="F")
