"""CountSketch (Clarkson and Woodruff): one ±1 in each row."""

from typing import Any

from ..basis import HashedRows
from .protocol import Sketch


class Count(Sketch):
    """The cheapest to apply. It needs d = 2w², and even then sparse vectors often collide."""

    def size(self, width: int) -> int:
        return 2 * width**2

    def rows(self, rows: range, total: int, size: int, seed: int) -> Any:
        return HashedRows(rows, size, seed)
