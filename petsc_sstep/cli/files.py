"""Open an input file, whatever its compression, and hand it to the reader for its format."""

import bz2
import gzip
import lzma
import zlib
from collections.abc import Callable
from typing import Any

from . import matrix_market, petsc_binary

_OPENERS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}


def read(path: str, limit: int) -> list[Any]:
    """Return the file's objects as SciPy CSR matrices, a vector being one column.

    Raises ValueError, with one line that names the file and the cause.
    """
    try:
        with open(path, "rb") as raw:
            magic = raw.peek(8)
            unpack = next((f for key, f in _OPENERS.items() if magic.startswith(key)), None)
            stream = raw if unpack is None else unpack(raw)
            if petsc_binary.index_type(stream.peek(8)[:8]):
                return petsc_binary.read(stream, limit)
            return [matrix_market.read(stream, limit)]
    except (EOFError, zlib.error, lzma.LZMAError, gzip.BadGzipFile):
        raise ValueError(f"{path}: the compressed data is truncated or damaged") from None
    except OSError as error:
        raise ValueError(f"{path}: {error.strerror or error}") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
