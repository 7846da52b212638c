"""Read MATLAB files through SciPy: the SuiteSparse collection's `Problem`, or plain variables."""

import zlib
from typing import Any

import numpy as np
from scipy import sparse
from scipy.io import loadmat

from .arrays import checked
from .limits import check_bytes

_HEADER, _COMPRESSED, _PIECE = 128, 15, 2**16
_RESAVE = "save it again with save('-v7', …), or as Matrix Market"


def recognizes(head: bytes) -> bool:
    """Tell whether these bytes begin a MATLAB file of version 5 or later, or any HDF5 file."""
    return head.startswith((b"MATLAB", b"\x89HDF", b"# Created by Octave"))


def read(stream: Any, head: bytes, limit: int) -> list[Any]:
    """Return A, and b if it is there. Without those names, the file's one matrix."""
    if head.startswith((b"MATLAB 7.3", b"\x89HDF")):
        raise ValueError(f"a MATLAB 7.3 file is HDF5, which SciPy cannot read; {_RESAVE}")
    if head.startswith(b"#"):
        raise ValueError(
            f"Octave's text format is not MATLAB's, so SciPy cannot read it; {_RESAVE}"
        )
    _check_unpacked_size(stream, "little" if head[126:128] == b"IM" else "big", limit)
    stream.seek(0)
    try:
        variables = loadmat(stream)
    except Exception as error:  # its errors for a damaged file are of many types
        raise ValueError(f"a MATLAB file that SciPy cannot read: {error}") from None
    variables = {name: value for name, value in variables.items() if not name.startswith("__")}
    problem = variables.get("Problem")
    if isinstance(problem, np.ndarray) and problem.dtype.names and problem.size == 1:
        variables = {name: problem[name].item() for name in problem.dtype.names}
    if "A" not in variables:
        numeric = [n for n, v in variables.items() if sparse.issparse(v) or v.dtype.kind in "iufc"]
        matrices = [name for name in numeric if min(variables[name].shape) > 1] or numeric
        if len(matrices) != 1:
            names = ", ".join(variables)
            raise ValueError(f"a MATLAB file needs Problem.A, A, or one matrix; this has {names}")
        variables["A"] = variables.pop(matrices[0])
    return [checked(variables[name], limit) for name in ("A", "b") if name in variables]


def _check_unpacked_size(stream: Any, order: Any, limit: int) -> None:
    """Each variable may be compressed, and SciPy would unpack it whatever its size."""
    stream.seek(_HEADER)
    total = 0
    while len(tag := stream.read(8)) == 8:
        kind, left = int.from_bytes(tag[:4], order), int.from_bytes(tag[4:], order)
        unpack = zlib.decompressobj().decompress if kind == _COMPRESSED else bytes
        while left and (piece := stream.read(min(left, _PIECE))):
            left, total = left - len(piece), total + len(unpack(piece))
            check_bytes(total, limit, "the MATLAB file")
