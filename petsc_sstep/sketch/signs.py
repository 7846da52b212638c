"""Sparse rows of random signs, each a function of the seed and the row's global index."""

from collections.abc import Callable

import numpy as np

from ..basis import SignedRows
from ..small import Array

_CHUNK = 2**14  # rows drawn at a time, so that the temporaries stay in cache


def random_rows(
    rows: range, size: int, seed: int, per_row: int, encode: Callable[[Array], Array]
) -> SignedRows:
    """Return rows of norm 1. `encode` turns 64 random bits a row into `per_row` lists of codes."""
    codes = np.empty((len(rows), per_row), np.min_scalar_type(2 * size))
    state = np.random.SeedSequence(seed).generate_state(1, np.uint64)
    for first in range(0, len(rows), _CHUNK):
        bits = _split_mix(rows[first : first + _CHUNK], state)
        for entry, values in zip(codes[first : first + _CHUNK].T, encode(bits), strict=True):
            entry[:] = values
    return SignedRows(codes, size, per_row**-0.5)


def identity_rows(rows: range, size: int) -> SignedRows:
    """Return rows of the identity, the perfect sketch when d is as large as n."""
    return SignedRows(2 * np.arange(rows.start, rows.stop)[:, None], size, 1.0)


def _split_mix(rows: range, state: Array) -> Array:
    """Return the outputs with these numbers of the SplitMix64 generator."""
    bits = np.arange(rows.start, rows.stop, dtype=np.uint64)
    bits *= np.uint64(0x9E3779B97F4A7C15)
    bits += state
    for shift, factor in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB):
        bits ^= bits >> np.uint64(shift)
        bits *= np.uint64(factor)
    bits ^= bits >> np.uint64(31)
    return bits
