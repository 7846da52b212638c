"""Read Harwell-Boeing and Rutherford-Boeing files.

``scipy.io.hb_read`` refuses a symmetric matrix or a right-hand side, as most such files have, and
splits fields at blanks, which Fortran need not write. So the fields are cut out here.
"""

import io
import re
from typing import IO, Any

import numpy as np
from scipy import sparse

from .arrays import checked
from .limits import check_size

_HEADER = re.compile(rb"[^\n]*\n( *\d+){4,5} *\r?\n[RCPIQ][SUHZR][AE] ", re.I)
_FORMAT = re.compile(r"\(\s*(?:[-+]?\d+P\s*,?)?\s*(\d*)\s*[IEDFG](\d+)[^)]*\)", re.I)
_BARE_EXPONENT = re.compile(r"(?<=[\d.])(?=[-+]\d)")  # Fortran drops the E before three digits
_LONGEST_LINE = 1 << 12
_NAME = "a Harwell-Boeing file"


def recognizes(head: bytes) -> bool:
    """Tell whether these bytes begin such a file."""
    return _HEADER.match(head) is not None


def read(stream: Any, limit: int) -> list[Any]:
    """Return the matrix with both triangles, and the first right-hand side if there is one."""
    text = io.TextIOWrapper(stream, "latin-1")
    _, counts, sizes, formats = (text.readline(_LONGEST_LINE) for _ in range(4))
    kind = sizes[:3].upper()
    field, symmetry, storage = list(kind)
    if storage == "E" or field == "Q":
        missing = "unassembled elements" if storage == "E" else "its values in another file"
        raise ValueError(f"{_NAME} of type {kind} has {missing}, which cannot be read")
    if len(words := sizes[3:].split()[:3]) < 3 or not all(map(str.isdecimal, words)):
        raise ValueError(f"line 3 of {_NAME} should give the rows, columns and entries")
    rows, columns, entries = map(int, words)
    check_size(rows, columns, entries, limit)
    has_side = int([*counts.split(), "0"][4]) > 0
    side = text.readline(_LONGEST_LINE)[:1].upper() if has_side else None
    layouts = [(int(repeat or 1), int(width)) for repeat, width in _FORMAT.findall(formats)]
    if len(layouts) < 2 + (field != "P") + has_side:
        raise ValueError(f"{_NAME} has Fortran formats that cannot be read: {formats.strip()!r}")

    starts = _numbers(text, layouts[0], columns + 1, "I").astype(np.int64) - 1
    indices = _numbers(text, layouts[1], entries, "I").astype(np.int64) - 1
    values = np.ones(entries) if field == "P" else _numbers(text, layouts[2], entries, field)
    try:
        matrix = checked(sparse.csc_matrix((values, indices, starts), (rows, columns)), limit)
    except ValueError as error:
        raise ValueError(f"{_NAME} is damaged: {error}") from None
    if symmetry in "SHZ":
        if rows != columns or (sparse.tril(matrix, -1).nnz and sparse.triu(matrix, 1).nnz):
            raise ValueError(f"{_NAME} of type {kind} must hold one triangle of a square matrix")
        mirror = (matrix - sparse.diags(matrix.diagonal())).T
        matrix = matrix + {"S": mirror, "H": mirror.conj(), "Z": -mirror}[symmetry]
    if side is None:
        return [matrix.tocsr()]
    if side != "F":
        raise ValueError(f"{_NAME} with a sparse right-hand side (type {side}) cannot be read")
    return [matrix.tocsr(), checked(_numbers(text, layouts[-1], rows, field), limit)]


def _numbers(text: IO[str], layout: tuple[int, int], count: int, field: str) -> Any:
    """Read whole lines, with so many fields of such a width, until there are enough numbers."""
    repeat, width = layout
    count *= 2 if field == "C" else 1
    words: list[str] = []
    while len(words) < count:
        line, expected = text.readline(_LONGEST_LINE).rstrip(), min(repeat, count - len(words))
        found = line.split()
        if len(found) not in (expected, repeat):  # the fields touch
            found = [line[i : i + width].strip() for i in range(0, len(line), width)]
        if len(found) < expected:
            raise ValueError(f"{_NAME} is truncated: it lacks {count - len(words)} numbers")
        words += found[:expected]
    try:
        plain = (_BARE_EXPONENT.sub("E", word.upper().replace("D", "E")) for word in words)
        numbers = np.array([float(word.replace("E ", "E+")) for word in plain])
    except ValueError as error:
        raise ValueError(f"{_NAME} is damaged: {error}") from None
    return numbers.view(complex) if field == "C" else numbers
