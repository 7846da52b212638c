"""Random signed columns, as codes: each a function of a state and of its row's global number."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from .compiled import compiled
from .small import Array

_CHUNK = 2**14  # rows drawn at a time, so that the temporaries stay in cache


def uniform_codes(codes: Array, first: int, state: int, size: int) -> None:
    """Fill in the one code of each row from `first` on."""
    for chunk, bits in _random_bits(codes, first, state):
        chunk[:, 0] = bits % np.uint64(2 * size)


@compiled
def banded_codes(codes: Array, first: int, state: int, size: int) -> None:
    """Fill in up to four codes of each row from `first` on, each from its own band of columns."""
    bands = codes.shape[1]
    edges = [2 * (band * size // bands) for band in range(bands + 1)]
    for chunk, bits in _random_bits(codes, first, state):
        for band, (low, high) in enumerate(pairwise(edges)):
            field = (bits >> np.uint64(16 * band)) & np.uint64(2**16 - 1)
            offset = field * np.uint64(min(high - low, 2**16)) >> np.uint64(16)
            chunk[:, band] = np.uint64(low) + offset


def _random_bits(codes: Array, first: int, state: int) -> Iterator[tuple[Array, Array]]:
    """Yield the codes in chunks, with an output of SplitMix64 for each row."""
    for start in range(0, len(codes), _CHUNK):
        chunk = codes[start : start + _CHUNK]
        bits = np.arange(first + start, first + start + len(chunk), dtype=np.uint64)
        bits *= np.uint64(0x9E3779B97F4A7C15)
        bits += np.uint64(state)
        for shift, factor in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB):
            bits ^= bits >> np.uint64(shift)
            bits *= np.uint64(factor)
        bits ^= bits >> np.uint64(31)
        yield chunk, bits
