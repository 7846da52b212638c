"""The sparse sign sketch: ζ entries ±1/√ζ in each row, one in each of ζ bands of columns."""

from itertools import pairwise
from typing import Any

import numpy as np

from ..small import Array
from .protocol import Sketch
from .signs import random_rows

_ENTRIES = 4  # ζ; each takes 16 of its row's 64 random bits


class SparseSign(Sketch):
    """Nearly as cheap as a CountSketch, with d = 4w. Sparse vectors rarely collide in all bands."""

    def size(self, width: int) -> int:
        return 4 * max(width, 16)

    def rows(self, rows: range, total: int, size: int, seed: int) -> Any:
        bands = min(_ENTRIES, size)
        edges = [2 * (band * size // bands) for band in range(bands + 1)]

        def encode(bits: Array) -> Array:
            fields = bits.view(np.uint16).reshape(-1, _ENTRIES).T[:bands]
            codes = fields.astype(np.uint32, order="C")
            codes *= np.array([[min(b - a, 2**16)] for a, b in pairwise(edges)], np.uint32)
            codes >>= 16
            codes += np.array(edges[:-1], np.uint32)[:, None]
            return codes

        return random_rows(rows, size, seed, bands, encode)
