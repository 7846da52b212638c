"""Sparse rows of random signs, each a function of the seed and the row's global index."""

from collections.abc import Iterator

import numpy as np

from ..basis import SignedRows
from ..small import Array

_CHUNK = 2**14  # rows drawn at a time, so that the temporaries stay in cache


def empty_rows(count: int, size: int, per_row: int) -> SignedRows:
    """Return rows of norm 1, whose codes are still to be filled in."""
    return SignedRows(np.empty((count, per_row), np.min_scalar_type(2 * size)), size, per_row**-0.5)


def identity_rows(rows: range, size: int) -> SignedRows:
    """Return rows of the identity, the perfect sketch when d is as large as n."""
    return SignedRows(2 * np.arange(rows.start, rows.stop)[:, None], size, 1.0)


def generator_state(seed: int) -> int:
    """Return the state from which `random_bits` starts for this seed."""
    return int(np.random.SeedSequence(seed).generate_state(1, np.uint64)[0])


def random_bits(codes: Array, first: int, state: int) -> Iterator[tuple[Array, Array]]:
    """Yield the codes in chunks, with an output of SplitMix64 for each row, from `first` on."""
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
