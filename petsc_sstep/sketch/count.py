"""CountSketch (Clarkson and Woodruff): one ±1 in each row."""

from typing import Any

import numpy as np

from .protocol import Sketch
from .signs import random_rows


class Count(Sketch):
    """The cheapest to apply. It needs d = 2w², and even then sparse vectors often collide."""

    def size(self, width: int) -> int:
        return 2 * width**2

    def rows(self, rows: range, total: int, size: int, seed: int) -> Any:
        return random_rows(rows, size, seed, 1, lambda bits: bits[None] % np.uint64(2 * size))
