"""The block in CUDA memory, worked on in place by cuBLAS through CuPy.

PETSc gives each alias of device memory its own offload mask and host mirror, and knows nothing of
CuPy's writes. So every hand-over between the two says which copy is the valid one.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import cupy
import numpy as np
from cupy import cublas
from cupy.cuda import cublas as backend
from petsc4py import PETSc

from ..small import Array
from .block import Block, has_ghosts, width
from .host import host_adjoint

_TRSM = {"f": "strsm", "d": "dtrsm", "F": "ctrsm", "D": "ztrsm"}


class CudaBlock(Block):
    """A `Block` on the device that holds `template`."""

    def __init__(self, template: PETSc.Vec, columns: int) -> None:
        self.rows = template.getLocalSize()
        self._device = cupy.cuda.Device(template.__dlpack_device__()[1])
        self.description = f"CUDA device {self._device.id}, cuBLAS kernels"
        # CUDA orders the NULL stream with every stream but a non-blocking one.
        self._ordered = "nonblocking" not in PETSc.DeviceContext.getCurrent().getStreamType()
        with self._cupy():
            # A rank without rows keeps one zero row: cuBLAS refuses a leading dimension of 0.
            self._array = cupy.zeros((max(self.rows, 1), columns), PETSc.ScalarType, order="F")
            self._tensors = [self._array[:, j].__dlpack__() for j in range(columns)]
        self._template = template
        self._aliases: list[PETSc.Vec] = []
        self._ghosted = [template.duplicate() for _ in "io"] if has_ghosts(template) else []
        self._views: dict[tuple[int, int], PETSc.Mat] = {}
        self._writing: int | None = None

    def sweep(
        self, V: slice, Q: slice, C: Array | None, R: Array | None, P: slice, W: slice | None = None
    ) -> Array:
        with self._cupy():
            panel = self._array[:, V]
            if C is not None and width(Q):
                cublas.gemm("N", "N", self._array[:, Q], _upload(C), panel, alpha=-1.0, beta=1.0)
            if R is not None:
                self._divide(panel, _upload(R))
            if not width(P):
                return np.empty((0, width(W or V)), PETSc.ScalarType)
            return cupy.asnumpy(cublas.gemm("H", "N", self._array[:, P], self._array[:, W or V]))

    def scale(self, source: int, factor: float, target: int) -> None:
        with self._cupy():
            cupy.multiply(self._array[:, source], factor, out=self._array[:, target])

    def recur(self, column: int, a: float, b: complex, c: complex) -> None:
        self._accumulate(slice(column - 2, column), np.array([c, b]), column, a)

    def combine(self, y: Array, column: int) -> None:
        self._accumulate(slice(0, len(y)), y, column, 0.0)

    def read(self, column: int) -> PETSc.Vec:
        alias = self._alias(column)
        _access(alias, "w")  # CuPy has written it: the host mirror is stale
        return alias.copy(self._ghosted[0]) if self._ghosted else alias

    def write(self, column: int) -> PETSc.Vec:
        self._writing = column
        return self._ghosted[1] if self._ghosted else self._alias(column)

    def release(self) -> None:
        if self._writing is not None:
            alias, self._writing = self._alias(self._writing), None
            if self._ghosted:
                self._ghosted[1].copy(alias)
            _access(alias, "r")  # a preconditioner on the host leaves its result in the mirror

    def view(self, V: slice) -> PETSc.Mat:
        key = V.start, V.stop
        if key not in self._views:
            self._views[key] = PETSc.Mat().createDenseCUDA(
                (self.rows, width(V)), cudahandle=self._array[:, V].data.ptr, comm=PETSc.COMM_SELF
            )
        view = self._views[key]
        # Write access to one column marks the whole Mat as valid on the device.
        view.getDenseColumnVec(0, "w")
        view.restoreDenseColumnVec(0, "w")
        return view

    def adjoint_matrix(self, entries: Any) -> PETSc.Mat:
        mat = host_adjoint(entries)
        mat.convert("seqdensecuda" if isinstance(entries, np.ndarray) else "seqaijcusparse", mat)
        return mat

    def destroy(self) -> None:
        # The aliases do not keep the array alive, so they go first.
        for item in (*self._aliases, *self._ghosted, *self._views.values()):
            item.destroy()
        del self._tensors, self._array, self._template
        with self._cupy():
            cupy.get_default_memory_pool().free_all_blocks()  # PETSc cannot draw on CuPy's pool

    def _alias(self, column: int) -> PETSc.Vec:
        if not self._aliases:
            # Collective, so not in the constructor: that may run out of memory on one rank alone.
            template = self._template
            for tensor in self._tensors:
                alias = PETSc.Vec().createWithDLPack(
                    tensor, template.getSizes(), template.getBlockSize(), template.getComm()
                )
                alias.compose("__PETSc_dm", template.query("__PETSc_dm"))
                self._aliases.append(alias)
        return self._aliases[column]

    def _accumulate(self, Q: slice, y: Array, column: int, beta: float) -> None:
        """Set z ← β·z + Qy for the column z."""
        with self._cupy():
            cublas.gemv("N", 1.0, self._array[:, Q], _upload(y), beta, self._array[:, column])

    def _divide(self, panel: Any, R: Any) -> None:
        """Set panel ← panel·R⁻¹. CuPy's own triangular solve would transpose a copy of it."""
        handle, one = self._device.cublas_handle, np.ones(1, panel.dtype)
        rows, columns = panel.shape
        getattr(backend, _TRSM[panel.dtype.char])(
            *(handle, backend.CUBLAS_SIDE_RIGHT, backend.CUBLAS_FILL_MODE_UPPER),
            *(backend.CUBLAS_OP_N, backend.CUBLAS_DIAG_NON_UNIT, rows, columns),
            *(one.ctypes.data, R.data.ptr, columns, panel.data.ptr, rows),
        )

    @contextmanager
    def _cupy(self) -> Iterator[None]:
        """Run CuPy on the block's device and the NULL stream, whatever the application chose."""
        with self._device, cupy.cuda.Stream.null:
            if not self._ordered:
                self._device.synchronize()
            yield
            if not self._ordered:
                self._device.synchronize()


def _upload(small: Array) -> Any:
    return cupy.asarray(small, PETSc.ScalarType, order="F")


def _access(vector: PETSc.Vec, mode: str) -> None:
    vector.restoreCUDAHandle(vector.getCUDAHandle(mode), mode)
