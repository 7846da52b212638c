"""CountSketch (Clarkson and Woodruff): one ±1 in each row."""

from typing import Any

import numpy as np

from .protocol import Sketch
from .signs import empty_rows, generator_state, random_bits


class Count(Sketch):
    """The cheapest to apply. It needs d = 2w², and even then sparse vectors often collide."""

    def size(self, width: int) -> int:
        return 2 * width**2

    def rows(self, rows: range, total: int, size: int, seed: int) -> Any:
        entries = empty_rows(len(rows), size, 1)
        for chunk, bits in random_bits(entries.codes, rows.start, generator_state(seed)):
            chunk[:, 0] = bits % np.uint64(2 * size)
        return entries
