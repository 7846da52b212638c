"""The Gaussian sketch: dense, with independent entries of variance 1/d."""

import numpy as np

from ..kernels.small import Array
from .protocol import Sketch

_CHUNK = 256  # rows drawn from one generator, whichever ranks own them


class Gaussian(Sketch):
    """The smallest sketch, d = 2w, but it stores and reads n·d numbers."""

    def size(self, width: int) -> int:
        return 2 * width

    def rows(self, rows: range, total: int, size: int, seed: int) -> Array:
        first, last = rows.start // _CHUNK, -(-rows.stop // _CHUNK)
        entries = np.empty((last - first, _CHUNK, size))
        for number, chunk in enumerate(entries, first):
            np.random.default_rng([seed, number]).standard_normal(out=chunk)
        entries /= np.sqrt(size)
        return entries.reshape(-1, size)[rows.start - first * _CHUNK :][: len(rows)]
