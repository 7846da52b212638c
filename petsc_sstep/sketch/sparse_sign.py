"""The sparse sign sketch: ζ entries ±1/√ζ in each row, one in each of ζ bands of columns."""

from itertools import pairwise
from typing import Any

import numpy as np

from ..compiled import compiled
from ..small import Array
from .protocol import Sketch
from .signs import empty_rows, generator_state, random_bits

_ENTRIES = 4  # ζ; each takes 16 of its row's 64 random bits


class SparseSign(Sketch):
    """Nearly as cheap as a CountSketch, with d = 4w. Sparse vectors rarely collide in all bands."""

    def size(self, width: int) -> int:
        return 4 * max(width, 16)

    def rows(self, rows: range, total: int, size: int, seed: int) -> Any:
        entries = empty_rows(len(rows), size, min(_ENTRIES, size))
        banded_codes(entries.codes, rows.start, generator_state(seed), size)
        return entries


@compiled
def banded_codes(codes: Array, first: int, state: int, size: int) -> None:
    """Fill in the codes of the rows from `first` on; each of a row's is drawn from its own band."""
    bands = codes.shape[1]
    edges = [2 * (band * size // bands) for band in range(bands + 1)]
    for chunk, bits in random_bits(codes, first, state):
        for band, (low, high) in enumerate(pairwise(edges)):
            field = (bits >> np.uint64(16 * band)) & np.uint64(2**16 - 1)
            offset = field * np.uint64(min(high - low, 2**16)) >> np.uint64(16)
            chunk[:, band] = np.uint64(low) + offset
