"""The sparse sign sketch: ζ entries ±1/√ζ in each row, one in each of ζ bands of columns."""

from itertools import pairwise
from typing import Any

import numpy as np

from .protocol import Sketch
from .signs import random_bits, signed_rows

_ENTRIES = 4  # ζ; each takes 16 of its row's 64 random bits


class SparseSign(Sketch):
    """Nearly as cheap as a CountSketch, with d = 4w. Sparse vectors rarely collide in all bands."""

    def size(self, width: int) -> int:
        return 4 * max(width, 16)

    def rows(self, rows: range, total: int, size: int, seed: int) -> Any:
        bands = min(_ENTRIES, size)
        edges = [2 * (band * size // bands) for band in range(bands + 1)]
        fields = random_bits(rows, seed).view(np.uint16).reshape(-1, _ENTRIES)[:, :bands]
        codes = fields.astype(np.uint32, order="C")
        for band, (first, last) in zip(codes.T, pairwise(edges), strict=True):
            band *= min(last - first, 2**16)
            band >>= 16
            band += first
        return signed_rows(codes.view(np.int32), size)
