"""Read PETSc binary files.

The format records neither the index width nor the scalar type, and ``MatLoad`` misreads or stalls
on a file from another build or a damaged one. So the file is decoded and checked here.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from ..kernels.small import Array
from .limits import check_size

_MAT, _VEC = 1211216, 1211214
_DENSE = -1  # in place of the number of entries


def index_type(start: bytes) -> str | None:
    """Return the NumPy type of the indices, if these bytes begin a Mat or a Vec."""
    for size in 4, 8:
        if len(start) >= size and int.from_bytes(start[:size], "big") in (_MAT, _VEC):
            return f">i{size}"
    return None


def read(stream: Any, limit: int) -> list[Any]:
    """Return the first object, and the second if it is a Vec that follows a Mat."""
    index = np.dtype(index_type(stream.peek(8)[:8]))
    objects: list[Any] = []

    def take(count: int) -> Array:
        data = stream.read(count * index.itemsize)
        if len(data) < count * index.itemsize:
            raise ValueError("truncated: the file ends inside a header or its indices")
        return np.frombuffer(data, index).astype(np.int64)

    kind = int(take(1)[0])
    while True:
        count, build = _read_mat(take, limit) if kind == _MAT else _read_vec(take, limit)
        values, following = _read_values(stream, count, index)
        objects.append(build(values))
        if (kind, following) != (_MAT, _VEC):
            return objects
        kind = _VEC


def _read_vec(take: Callable[[int], Array], limit: int) -> tuple[int, Callable[[Array], Any]]:
    rows = int(take(1)[0])
    check_size(rows, 1, rows, limit)
    return rows, lambda values: sparse.csr_matrix(values[:, None])


def _read_mat(take: Callable[[int], Array], limit: int) -> tuple[int, Callable[[Array], Any]]:
    rows, columns, entries = map(int, take(3))
    check_size(rows, columns, rows * columns if entries == _DENSE else entries, limit)
    if entries == _DENSE:
        return rows * columns, lambda values: sparse.csr_matrix(values.reshape(rows, columns))
    lengths, indices = take(rows), take(entries)
    if (
        lengths.min() < 0
        or lengths.sum() != entries
        or ((indices < 0) | (indices >= columns)).any()
    ):
        raise ValueError("damaged: the row lengths or column indices do not fit the header")
    starts = np.append(0, lengths.cumsum())
    return entries, lambda values: sparse.csr_matrix((values, indices, starts), (rows, columns))


def _read_values(stream: Any, count: int, index: np.dtype[Any]) -> tuple[Array, int | None]:
    """Read real or complex doubles: whichever end with the file, or where an object begins."""
    data = b""
    for scalar in np.dtype(">f8"), np.dtype(">c16"):
        size = count * scalar.itemsize
        data += stream.read(size + index.itemsize - len(data))
        following = int.from_bytes(data[size:], "big") if len(data) > size else None
        if len(data) == size or (following and _MAT - 10 <= following <= _MAT + 100):
            return np.frombuffer(data, scalar, count).astype(scalar.newbyteorder("=")), following
    raise ValueError(f"truncated, or not in double precision: it should hold {count} values")
