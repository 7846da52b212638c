"""Spare the update of panels that are well conditioned as they come."""

import numpy as np
from petsc4py import PETSc

from .. import small
from ..small import Array, adjoint
from .block import NONE, Block, width

# Of a column's norm, so that its square is safe.
_SMALLEST = float(np.finfo(PETSc.ScalarType).tiny) ** 0.25


class Deferral:
    """A block's `sweep`, with less arithmetic while a basis grows panel by panel.

    The block holds X = Q̄S in place of the basis Q̄, with S upper triangular. An update only extends
    S, and Q̄ᴴQ̄ is found from XᴴX. The panel's last column alone is really updated, since the next
    panel is generated from it. Anything else that needs Q̄, and the first panel that would make X
    ill conditioned, has the updates made after all, and the rest of that basis is not deferred.
    All of this is local to one rank.

    Attributes
    ----------
    every_panel : bool
        Whether `sweep` defers. If not, only `close` does.
    used : bool
        Whether anything was deferred in this basis.
    """

    def __init__(self, block: Block, capacity: int, every_panel: bool) -> None:
        self.every_panel, self.used = every_panel, False
        self._block = block
        self._S, self._gram = np.zeros((2, capacity, capacity), PETSc.ScalarType)
        self._size = 0  # the columns that these two describe
        self._pending = False  # whether S differs from the identity
        self._closed = False  # whether the last column is deferred too

    def sweep(self, V: slice, Q: slice, C: Array | None, R: Array | None, P: slice) -> Array:
        """See `Block.sweep`."""
        k = self._size
        if self.every_panel and V.start == k and slice(0, V.stop) == P:
            if R is not None and slice(0, k) == Q and self._extend(V, C, R):
                return self._update_last(V)
            if R is None and not width(Q):
                products = self._block.sweep(V, Q, C, R, P)
                products[:k] = small.solve(self._S[:k, :k], products[:k], adjoint=True)
                return products
        if k and any(columns.start < min(columns.stop, k) for columns in (V, Q, P)):
            self._settle()
        return self._block.sweep(V, Q, C, R, P)

    def close(self, V: slice, R: Array) -> bool:
        """Defer Q̄ ← Q̄R⁻¹ for all columns up to the end of the new panel V, if X is fit for it."""
        n, k, S = V.stop, self._size, R
        if self._pending:
            S = R.copy()
            S[:k, :k] = R[:k, :k] @ self._S[:k, :k]
        if not _conditioned(S, V):
            return False
        self._S[:n, :n], self._size = S, n
        self.used = self._pending = self._closed = True
        return True

    def resume(self, column: int) -> None:
        """Prepare for a panel to be generated from this column; 0 starts a new basis."""
        if not column:
            self._size = 0
            self.used = self._pending = self._closed = False
        elif column + 1 < self._size or self._closed:
            self._settle()

    def stored(self, coordinates: Array) -> Array:
        """Turn coordinates in the basis into those in the block."""
        n = len(coordinates)
        return small.solve(self._S[:n, :n], coordinates) if self._pending else coordinates

    def _extend(self, V: slice, C: Array | None, R: Array) -> bool:
        """Add the panel's columns to S. Tell whether X stays well conditioned."""
        S = self._S[: V.stop, : V.stop]
        if C is not None:
            S[: V.start, V] = C
        S[V, V] = np.triu(R)
        return _conditioned(S, V)

    def _update_last(self, V: slice) -> Array:
        """Update the panel's last column, and return this rank's part of Q̄ᴴQ̄[:, V]."""
        n, j = V.stop, V.stop - 1
        S, gram, last = self._S[:n, :n], self._gram[:n, :n], slice(j, n)
        c = small.solve(S[:j, :j], S[:j, last])
        gram[:, V] = self._block.sweep(last, slice(0, j), c, S[last, last], slice(0, n), V)
        gram[V, : V.start] = adjoint(gram[: V.start, V])
        S[:j, j], S[j, j] = 0, 1
        self._size = n
        self.used = self._pending = self._pending or width(V) > 1
        return small.solve(S, gram @ small.inverse_columns(S, V.start), adjoint=True)

    def _settle(self) -> None:
        """Make the deferred updates."""
        if self._pending:
            n = self._size
            self._block.sweep(slice(0, n), NONE, None, self._S[:n, :n], NONE)
        self._size, self._pending = 0, False


def _conditioned(S: Array, V: slice) -> bool:
    """Tell whether the panel V can be known by its inner products, given its factor S."""
    sizes = abs(S.diagonal()[V]).tolist()
    if not _SMALLEST < min(sizes) <= max(sizes) < 1 / _SMALLEST:
        return False
    bound = small.gram_bound(S.dtype)
    return small.within_bound(small.amplification(S, V.start), bound) == width(V)
