"""Turn the command line's problem into a distributed Mat and Vec, and save a solution."""

import os
from argparse import Namespace
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from petsc4py import PETSc
from scipy.io import mmwrite

from .. import gallery
from ..kernels.small import Array
from . import files
from .limits import check_size

_T = TypeVar("_T")
_POINTS = {2: 200, 3: 40}


def on_first_rank(work: Callable[[], _T]) -> _T | None:
    """Do file work on rank 0; if it fails, raise ValueError on every rank."""
    comm = PETSc.COMM_WORLD.tompi4py()
    result, failure = None, None
    if comm.rank == 0:
        try:
            result = work()
        except (ValueError, OSError, MemoryError) as error:
            failure = str(error) or "out of memory"
    if failure := comm.bcast(failure):
        raise ValueError(failure)
    return result


def check_writable(path: str | None, request: Namespace) -> None:
    """Fail before the solve, rather than lose its result."""

    def check() -> None:
        if path is None:
            return
        if os.path.exists(path):
            inputs = [name for name in (request.problem, request.rhs) if name]
            if any(os.path.exists(name) and os.path.samefile(path, name) for name in inputs):
                raise ValueError(f"{path}: writing it would overwrite the input")
        folder = os.path.dirname(path) or "."
        if os.path.isdir(path) or not os.path.isdir(folder) or not os.access(folder, os.W_OK):
            raise ValueError(f"{path}: cannot be written; it needs a writable folder and a name")

    on_first_rank(check)


def load(request: Namespace) -> tuple[PETSc.Mat, PETSc.Vec]:
    """Return A and b."""
    name, colon, points = request.problem.partition(":")
    stored: list[Any] | None = None
    if name in gallery.PROBLEMS:
        dimensions = len(gallery.PROBLEMS[name])
        if colon and not (points.isdecimal() and int(points) > 0):
            raise ValueError(f"{request.problem}: the size after ':' must be a positive integer")
        count = int(points) if colon else _POINTS[dimensions]
        rows = count**dimensions
        check_size(rows, rows, rows * (2 * dimensions + 1), request.max_size)
        A = gallery.problem(name, count)
    else:
        stored = on_first_rank(lambda: _read_matrix(request))
        A = _distribute(stored and stored[0])

    ones, b = A.createVecs()
    rhs = on_first_rank(lambda: _read_rhs(request, stored, A.getSize()[0]))
    comm = PETSc.COMM_WORLD.tompi4py()
    if comm.bcast(rhs is None):
        ones.set(1)
        A.mult(ones, b)
    else:
        parts = None if rhs is None else np.split(rhs, b.getOwnershipRanges()[1:-1])
        b.setArray(comm.scatter(parts))
    return A, b


def save(x: PETSc.Vec, path: str) -> None:
    """Write a vector in the format that the name's ending implies."""
    if not path.lower().endswith((".mtx", ".npy")):
        viewer = PETSc.Viewer().createBinary(path, "w")
        x.view(viewer)
        viewer.destroy()
        return
    parts = PETSc.COMM_WORLD.tompi4py().gather(x.getArray(readonly=True))

    def write() -> None:
        with open(path, "wb") as file:
            if path.lower().endswith(".npy"):
                np.save(file, np.concatenate(parts))
            else:
                mmwrite(file, np.concatenate(parts)[:, None], precision=17, symmetry="general")

    on_first_rank(write)


def _read(path: str, limit: int) -> list[Any]:
    objects = files.read(path, limit)
    if objects[0].dtype.kind == "c" and np.dtype(PETSc.ScalarType).kind != "c":
        raise ValueError(f"{path}: the entries are complex, and this PETSc was built for real ones")
    return objects


def _read_matrix(request: Namespace) -> list[Any]:
    path = request.problem
    if not os.path.exists(path):
        raise ValueError(f"{path}: no such file, and not one of {', '.join(gallery.PROBLEMS)}")
    objects = _read(path, request.max_size)
    rows, columns = objects[0].shape
    if rows != columns:
        raise ValueError(f"{path}: the matrix is not square: {rows} x {columns}")
    return objects


def _read_rhs(request: Namespace, stored: list[Any] | None, rows: int) -> Array | None:
    if request.rhs:
        path, vector = request.rhs, _read(request.rhs, request.max_size)[-1]
    elif stored and len(stored) > 1:
        path, vector = request.problem, stored[1]
    else:
        return None
    if vector.shape not in ((rows, 1), (1, rows)):
        raise ValueError(
            f"{path}: the right-hand side is {vector.shape[0]} x {vector.shape[1]}, "
            f"but the matrix needs {rows} x 1"
        )
    return vector.toarray().ravel()


def _distribute(matrix: Any) -> PETSc.Mat:
    """Deal out rank 0's CSR matrix by rows."""
    comm = PETSc.COMM_WORLD.tompi4py()
    parts = None
    if matrix is not None:
        # ILU and others need every diagonal entry to be stored, if only as a zero.
        entries, diagonal = matrix.tocoo(), np.arange(matrix.shape[0])
        where = np.append(entries.row, diagonal), np.append(entries.col, diagonal)
        matrix = type(matrix)((np.append(entries.data, 0 * diagonal), where), matrix.shape)
        cuts = np.cumsum([0, *map(len, np.array_split(diagonal, comm.size))])
        parts = [matrix[cuts[rank] : cuts[rank + 1]] for rank in range(comm.size)]
    part = comm.scatter(parts)
    A = PETSc.Mat().create()
    A.setSizes((part.shape, part.shape))  # (local, global) for rows and columns alike
    A.setType("aij")
    A.setFromOptions()
    index = PETSc.IntType
    csr = part.indptr.astype(index), part.indices.astype(index), part.data.astype(PETSc.ScalarType)
    A.setPreallocationCSR(csr)
    A.setUp()
    A.setValuesCSR(*csr)
    A.assemble()
    return A
