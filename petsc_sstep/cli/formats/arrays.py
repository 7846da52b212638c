"""Read NumPy's .npy and SciPy's .npz files, and check a matrix that a library has read."""

import math
import zipfile
from typing import Any

import numpy as np
from scipy import sparse

from .limits import check_bytes, check_size


def checked(matrix: Any, limit: int) -> Any:
    """Return a dense or sparse matrix of numbers in CSR form; a vector becomes a column."""
    if matrix.dtype.kind not in "biufc" or not 1 <= matrix.ndim <= 2:
        raise ValueError(f"an array of {matrix.dtype} with shape {matrix.shape} is not a matrix")
    if not sparse.issparse(matrix):
        matrix = matrix.reshape(len(matrix), -1 if len(matrix) else 0)
    rows, columns = matrix.shape
    check_size(rows, columns, matrix.nnz if sparse.issparse(matrix) else matrix.size, limit)
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)  # SciPy's conversions trust the indices
    matrix = sparse.csr_matrix(matrix.astype(complex if matrix.dtype.kind == "c" else float))
    if not np.isfinite(matrix.data).all():
        raise ValueError("an entry is not finite")
    return matrix


def read_npy(stream: Any, limit: int) -> Any:
    """Return a dense array."""
    _check_header(stream, limit)
    stream.seek(0)
    return checked(np.lib.format.read_array(stream, allow_pickle=False), limit)


def read_npz(archive: zipfile.ZipFile, limit: int) -> list[Any]:
    """Return what ``scipy.sparse.save_npz`` wrote, or the dense A and b of ``numpy.savez``."""
    names = archive.namelist()
    for item in archive.infolist():
        check_bytes(item.file_size, limit, item.filename)
        _check_header(archive.open(item), limit + 1)
    if "A.npy" in names:
        return [read_npy(archive.open(name), limit) for name in ("A.npy", "b.npy") if name in names]
    if "format.npy" not in names:
        raise ValueError(
            f"a NumPy .npz file with {', '.join(names)[:80]}, but neither a sparse matrix as "
            "scipy.sparse.save_npz writes it, nor an array A"
        )
    try:
        assert archive.fp is not None
        archive.fp.seek(0)
        return [checked(sparse.load_npz(archive.fp), limit)]
    except (KeyError, TypeError, NotImplementedError, ValueError) as error:
        raise ValueError(f"a SciPy .npz file that cannot be used: {error}") from None


def _check_header(stream: Any, limit: int) -> None:
    major, _ = np.lib.format.read_magic(stream)
    read = (
        np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
    )
    shape, _, dtype = read(stream)
    if dtype.hasobject:
        raise ValueError(
            "a NumPy file that holds pickled objects, which are not loaded; "
            "save a sparse matrix with scipy.sparse.save_npz"
        )
    check_size(1, 1, math.prod(shape), limit)
    check_bytes(math.prod(shape) * dtype.itemsize, limit, "an array")
