"""Sparse rows of random signs, each a function of the seed and the row's global index."""

from typing import Any

import numpy as np
from scipy import sparse

from ..small import Array


def random_bits(rows: range, seed: int) -> Array:
    """Return 64 bits for each row: output number `row` of the SplitMix64 generator."""
    bits = np.arange(rows.start, rows.stop, dtype=np.uint64)
    bits *= np.uint64(0x9E3779B97F4A7C15)
    bits += np.random.SeedSequence(seed).generate_state(1, np.uint64)
    for shift, factor in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB):
        bits ^= bits >> np.uint64(shift)
        bits *= np.uint64(factor)
    bits ^= bits >> np.uint64(31)
    return bits


def signed_rows(codes: Array, size: int) -> Any:
    """Return rows of norm 1 with an entry for each code: 2j is + in column j, and 2j + 1 is −.

    It works in place, and overwrites `codes`: the allocator would keep large temporaries resident.
    """
    count, per_row = codes.shape
    flat = codes.ravel()
    values = np.bitwise_and(flat, 1, out=np.empty(flat.size, np.float32), casting="unsafe")
    values -= 0.5
    values *= -2 / np.sqrt(per_row)
    flat >>= 1
    starts = np.arange(0, flat.size + 1, per_row, np.int32 if flat.size < 2**31 else np.int64)
    return sparse.csr_matrix((values, flat, starts), shape=(count, size))


def identity_rows(rows: range, size: int) -> Any:
    """Return rows of the identity, the perfect sketch when d is as large as n."""
    return signed_rows(2 * np.arange(rows.start, rows.stop)[:, None], size)
