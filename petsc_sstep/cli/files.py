"""Open an input file, whatever its compression, and hand it to the reader for its format."""

import bz2
import gzip
import io
import lzma
import tarfile
import zipfile
import zlib
from collections.abc import Callable
from pathlib import PurePosixPath
from typing import Any

from .formats import arrays, harwell_boeing, matlab, matrix_market, petsc_binary
from .formats.limits import check_bytes

_OPENERS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_DAMAGE = (
    EOFError,
    zlib.error,
    lzma.LZMAError,
    gzip.BadGzipFile,
    zipfile.BadZipFile,
    tarfile.TarError,
)
_HEAD = 1024  # bytes that tell the format
_MEMBERS = 1000
_MATRICES = {".mtx", ".mm", ".mat", ".npz", ".rb", ".hb", ".rua", ".rsa", ".rza", ".cua", ".csa"}


def read(path: str, limit: int, precision: str | None = None) -> list[Any]:
    """Return the file's matrix, and any right-hand side with it, as SciPy CSR matrices.

    Raises ValueError, with one line that names the file and the cause.
    """
    try:
        with open(path, "rb") as raw:
            return _read(raw if raw.seekable() else io.BytesIO(raw.read()), limit, precision, True)
    except _DAMAGE:
        raise ValueError(f"{path}: the compressed data is truncated or damaged") from None
    except OSError as error:
        raise ValueError(f"{path}: {error.strerror or error}") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _read(stream: Any, limit: int, precision: str | None, outermost: bool) -> list[Any]:
    head = _head(stream)
    if unpack := next((f for key, f in _OPENERS.items() if head.startswith(key)), None):
        head = _head(stream := unpack(stream))
    if petsc_binary.index_type(head):
        return petsc_binary.read(stream, head, limit, precision)
    if matlab.recognizes(head):
        return matlab.read(stream, head, limit)
    if head.startswith(b"\x93NUMPY"):
        return [arrays.read_npy(stream, limit)]
    if head.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(stream) as archive:
            if any(name.endswith(".npy") for name in archive.namelist()):
                return arrays.read_npz(archive, limit)
            sizes = {item.filename: item.file_size for item in archive.infolist()}
            return _read_archive(sizes, archive.open, limit, outermost)
    if head[257:262] == b"ustar":
        with tarfile.open(fileobj=stream, mode="r:") as tar:
            return _read_archive(_tar_sizes(tar, limit), tar.extractfile, limit, outermost)
    if harwell_boeing.recognizes(head):
        return harwell_boeing.read(stream, limit)
    return [matrix_market.read(stream, head, limit)]


def _head(stream: Any) -> bytes:
    head = bytes(stream.read(_HEAD))
    stream.seek(0)
    return head


def _tar_sizes(tar: tarfile.TarFile, limit: int) -> dict[str, int]:
    """List the plain files. Passing over one decompresses it, so its size is checked first."""
    sizes = {}
    for number, member in enumerate(tar):
        if number == _MEMBERS:
            raise ValueError(f"the archive has over {_MEMBERS} members")
        check_bytes(member.size, limit, member.name)
        if member.isfile():
            sizes[member.name] = member.size
    return sizes


def _read_archive(
    sizes: dict[str, int], open_member: Callable[[str], Any], limit: int, outermost: bool
) -> list[Any]:
    """Read NAME and NAME_b, as the SuiteSparse collection packs them, in memory."""
    if not outermost:
        raise ValueError("it is an archive inside an archive; unpack the outer one")
    stems = {}
    for name in sizes:
        path = PurePosixPath(name.lower().removesuffix(".gz"))
        if path.suffix in _MATRICES and not path.name.startswith("."):  # macOS adds ._NAME
            stems[path.stem] = name
    sides = {
        stem for stem in stems if stem in ("b", "rhs") or stem.endswith(("_b", "_rhs", "_rhs1"))
    }
    main = [s for s in stems.keys() - sides if not any(s.startswith(f"{o}_") for o in stems)]
    if len(main) != 1:
        found = ", ".join(sorted(stems[stem] for stem in main)) or "none"
        raise ValueError(f"the archive must hold one matrix, such as NAME.mtx, and it has {found}")
    wanted = [
        main[0],
        *sorted(sides & {"b", "rhs", *(main[0] + e for e in ("_b", "_rhs", "_rhs1"))}),
    ]
    objects: list[Any] = []
    for name in (stems[stem] for stem in wanted[:2]):
        check_bytes(sizes[name], limit, name)
        try:
            objects += _read(open_member(name), limit, None, False)
        except (ValueError, RuntimeError) as error:  # the second is for a zip's encryption
            raise ValueError(f"{name}: {error}") from None
    return objects[:2]
