"""The sparse sign sketch: ζ entries ±1/√ζ in each row, one in each of ζ bands of columns."""

from typing import Any

from ..basis import HashedRows
from .protocol import Sketch

_ENTRIES = 4  # ζ; each takes 16 of its row's 64 random bits


class SparseSign(Sketch):
    """Nearly as cheap as a CountSketch, with d = 4w. Sparse vectors rarely collide in all bands."""

    def size(self, width: int) -> int:
        return 4 * max(width, 16)

    def rows(self, rows: range, total: int, size: int, seed: int) -> Any:
        return HashedRows(rows, size, seed, bands=min(_ENTRIES, size))
