"""Grow a Krylov basis block by block, whatever goes wrong in the orthogonalization."""

from collections.abc import Callable
from typing import Any, cast

import numpy as np
from petsc4py import PETSc

from . import least_squares
from .basis import Deferral, RankLoss
from .ortho import Orthogonalization
from .ortho.repair import repair
from .ortho.two_stage import TwoStage
from .polynomial import Polynomial
from .small import Array, identity
from .statistics import Statistics
from .system import System
from .workspace import Workspace

POWERS = PETSc.Log.Event("SStepPowers")
ORTHO = PETSc.Log.Event("SStepOrtho")


class KrylovSpace:
    """The basis of one cycle, with the matrices K and Z that `least_squares` describes.

    It starts from the residual in the spare column, whose norm is `beta`.

    Attributes
    ----------
    failed : bool
        A column had to be repaired. The basis is sound all the same, if shorter.
    invariant : bool
        The last product lay in the span of the basis, so it cannot grow.
    not_finite : bool
        The last product had an Inf or a NaN, and was dropped.
    """

    def __init__(
        self,
        system: System,
        space: Workspace,
        scheme: Orthogonalization,
        statistics: Statistics,
        beta: float,
    ) -> None:
        self.failed = self.invariant = self.not_finite = False
        self._system, self._block, self._basis = system, space.block, space.basis
        self._scheme, self._statistics = scheme, statistics
        self._adaptive, self._deferral = space.settings.adaptive, space.deferral
        self._block.scale(space.spare, 1 / beta, 0)
        self._basis.size, self._basis.finished = 1, 0
        self._K, self._Z = self._basis.coordinates
        self._K[0, 0] = 1

    @property
    def steps(self) -> int:
        """The number of products that the basis holds."""
        return max(self._basis.size - 1, 0)

    @property
    def closable(self) -> bool:
        """Whether `close` may be tried: in the first big panel of a scheme that can defer."""
        return self._deferral is not None and not self._basis.finished

    def matrices(self, steps: int) -> tuple[Array, Array]:
        """Return views of K and Z for the first steps."""
        return self._K[: steps + 1, : steps + 1], self._Z[:steps, 1 : steps + 1]

    def generate(self, polynomial: Polynomial, width: int) -> None:
        """Append a block of powers of Op."""
        if self._deferral:
            self._deferral.resume(self.steps)
        with POWERS:
            self._generate(polynomial, width)

    def orthogonalize(self, width: int) -> None:
        """Give the new block to the scheme. Fewer than `width` of its steps may remain."""
        self._guarded(self._extend, self._basis.size - width)

    def close(self, width: int) -> bool:
        """Let a cycle's last block skip the first stage, if it is well conditioned as it is.

        Return False if it still needs `orthogonalize`, which it does not after a repair either.
        """
        return self._guarded(self._close, self._panel(self._basis.size - width)) is not False

    def cut(self, steps: int) -> None:
        """Keep only the first steps."""
        if steps < self.steps:
            self._basis.size = steps + 1
            self._basis.finished = min(self._basis.finished, steps + 1)
            self.invariant = self.not_finite = False

    def finish_big_panel(self) -> None:
        """Run the scheme's second stage."""
        self._guarded(self._scheme.finish, self._basis)

    def metric(self, wait: bool) -> Array:
        """Return R₂ for the leading columns; with `wait`, for all that remain."""
        if self._basis.finished < self._basis.size:
            R2 = self._guarded(self._scheme.metric, self._basis, wait)
            if R2 is not None:
                return np.asarray(R2, PETSc.ScalarType)
        return identity(self._basis.size, PETSc.ScalarType)

    def operator_norm(self) -> float:
        """Estimate ‖Op‖ from below."""
        return least_squares.operator_norm(*self.matrices(self.steps))

    def variation(self) -> float:
        """Measure how far a flexible solve's preconditioner is from linear. Needs two steps."""
        return self._system.variation(self.matrices(2)[1].sum(axis=1))

    def ritz_values(self, steps: int) -> Array:
        """Return rough Ritz values from the first steps."""
        return least_squares.ritz_values(*self.matrices(steps))

    def _generate(self, polynomial: Polynomial, width: int) -> None:
        start = self._basis.size
        self._basis.size += width
        self._basis.coordinates[:, :, start : start + width] = 0
        K, Z, apply, block = self._K, self._Z, self._system.apply, self._block
        if width:
            apply(start - 1)
        if start == 1 and width > 1 and not polynomial.norm:
            polynomial.norm = self._measure(1)
        recurrence = list(enumerate(polynomial.steps(width), start))
        # A loop of its own, since each product drives the interpreter out of the caches.
        for j, (a, b, c) in recurrence:
            # Op·z[j − 1] = (z[j] − b·z[j − 1] − c·z[j − 2])/a
            K[j, j], Z[j - 1, j] = 1 / a, 1
            if b or c:
                K[j - 1, j], K[j - 2, j] = -b / a, -c / a
        for j, (a, b, c) in recurrence:
            if j > start:
                apply(j - 1)
            if b or c:
                block.recur(j, a, b, c)
            elif a != 1:
                block.scale(j, a, j)

    def _measure(self, column: int) -> float:
        norm = self._basis.norm(column)
        return norm if np.isfinite(norm) else 0.0

    def _panel(self, start: int) -> slice:
        """Return the columns from `start` on. The first panel takes in the residual too."""
        return slice(start if start > 1 or self._basis.finished else 0, self._basis.size)

    def _extend(self, start: int) -> None:
        """Give the scheme the new columns; if it fails at one, those before it."""
        V = whole = self._panel(start)
        while True:
            try:
                self._scheme.extend(self._basis, V)
                break
            except RankLoss as loss:
                if not start < loss.column < V.stop:
                    raise
                V = slice(V.start, loss.column)
            except np.linalg.LinAlgError:
                raise RankLoss(start) from None
        if whole != V and not self._adaptive:
            raise RankLoss(V.stop)  # the solve ends, but that column may complete the space
        self._basis.size = V.stop

    def _close(self, V: slice) -> bool:
        """Run the second stage on the coordinates alone."""
        n, R = V.stop, cast(TwoStage, self._scheme).factor(self._basis, V)
        if len(R) < n or not cast(Deferral, self._deferral).close(V, R):
            return False
        coordinates = self._basis.coordinates[:, :n, :n]
        coordinates[:] = R @ coordinates
        self._basis.finished = n
        return True

    def _guarded(self, work: Callable[..., Any], *arguments: Any) -> Any:
        """Log a call of the scheme. If it fails, repair the basis and return None."""
        basis = self._basis
        with ORTHO:
            try:
                return work(*arguments)
            except np.linalg.LinAlgError as error:
                column = error.column if isinstance(error, RankLoss) else basis.size - 1
                self.failed = True
                self._statistics.repairs += 1
                try:
                    # The first column is a normalized residual: it cannot be the cause.
                    column = min(max(column, basis.finished, 1), basis.size - 1)
                    self.invariant = not repair(basis, column)
                except RankLoss:
                    self.not_finite = True
                return None
