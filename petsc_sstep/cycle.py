"""One restart cycle: powers, orthogonalization, residual norms."""

import numpy as np
from petsc4py import PETSc

from . import least_squares, small
from .krylov import KrylovSpace
from .least_squares import Solution
from .options import Settings
from .pace import Pace
from .polynomial import Polynomial
from .progress import Progress, Reason
from .small import Array
from .statistics import Statistics

_SHIFTS = 15  # wider blocks repeat them


class Cycle:
    """Runs GMRES on a growing `KrylovSpace` until it is full or there is a reason to stop.

    Attributes
    ----------
    steps : int
        The iterations reported from this cycle. The basis may be ahead of them.
    estimate : float
        The last residual norm reported.
    widest : int
        The width of the widest block.
    """

    def __init__(
        self,
        krylov: KrylovSpace,
        beta: float,
        settings: Settings,
        polynomial: Polynomial,
        pace: Pace,
        progress: Progress,
        statistics: Statistics,
        comm: PETSc.Comm,
    ) -> None:
        self.steps = self.widest = 0
        self.beta = self.estimate = beta
        self._krylov, self._settings, self._comm = krylov, settings, comm
        self._polynomial, self._pace = polynomial, pace
        self._progress, self._statistics = progress, statistics
        self._R2 = small.identity(1, PETSc.ScalarType)
        self._forecast = beta  # the norm at the end of the basis, in the sketch if not yet exact

    def run(self, length: int) -> int:
        """Take up to `length` steps. Return the reason to stop, or 0 to restart."""
        krylov, big_step = self._krylov, self._settings.big_step
        while True:
            first = krylov.steps
            last = min(length, self.steps + self._progress.left)
            width = self._width(min(big_step - first % big_step, last - first))
            krylov.generate(self._polynomial, width)
            with np.errstate(all="ignore"):  # not around the application's callbacks
                if width:
                    self._absorb(width, final=krylov.steps >= last)
                stuck = krylov.failed and not self._settings.adaptive
                ends = krylov.steps >= last or krylov.invariant or krylov.not_finite or stuck
                if not ends and krylov.steps % big_step == 0:
                    krylov.finish_big_panel()
                norms = self._norms(first, ends)
            for norm in norms[self.steps + 1 :]:
                if reason := self._progress.monitor():
                    return reason
                self.steps, self.estimate = self.steps + 1, norm
                if reason := self._progress.iterate(norm):
                    return reason
            if krylov.not_finite:
                return int(Reason.DIVERGED_NANORINF)
            if krylov.invariant:
                return self._after_invariant_space(norms)
            if krylov.failed and not self._settings.adaptive:
                return int(Reason.DIVERGED_BREAKDOWN)
            if self.steps >= length or self.steps > krylov.steps:
                return 0

    @np.errstate(all="ignore")
    def solution(self, noise: float = 0.0) -> Solution:
        """Return the least-squares solution at the last reported iteration."""
        return least_squares.minimize(*self.matrices(), noise)

    def matrices(self) -> tuple[Array, Array, Array]:
        """Return K, Z and R₂ at the last reported iteration."""
        steps = min(self.steps, self._krylov.steps)
        return *self._krylov.matrices(steps), self._R2[: steps + 1, : steps + 1]

    def _width(self, room: int) -> int:
        if room <= 0 or not self._settings.adaptive:
            return max(min(self._settings.step, room), 0)
        generated = self._progress.iterations - self.steps + self._krylov.steps
        reduction = self._progress.tolerance / self._forecast if self._forecast else 1.0
        width = self._pace.next_width(room, generated, reduction)
        if width > 1 and self._settings.flexible and not self._pace.knows_variation:
            if self._krylov.steps < 2:
                return 1
            self._pace.observe_variation(self._krylov.variation())
            return self._width(room)
        return width

    def _absorb(self, width: int, final: bool) -> None:
        """Orthogonalize the new block, keep what is sound, and learn from it."""
        krylov, settings = self._krylov, self._settings
        first, repairs = krylov.steps - width, self._statistics.repairs
        tried = final and width > 1 and krylov.closable and self._pace.expects_conditioned()
        closed = tried and krylov.close(width)
        if not closed:
            krylov.orthogonalize(width)
        amplification = self._guard(first, width)
        if tried and not closed:
            self._pace.observe_refusal()
        kept = len(amplification)
        self._learn(cut=kept < width)
        self.widest = max(self.widest, width)
        self._statistics.widths.append(kept)
        self._statistics.cuts += kept < width
        if settings.monitor:
            notes = f", cut from {width}" * (kept < width)
            notes += f", column {krylov.steps} redone" * (repairs < self._statistics.repairs)
            PETSc.Sys.Print(
                f"    s-step block {self._statistics.blocks}: width {kept}, "
                f"condition {max([1, *amplification]):.1e}{notes}",
                comm=self._comm,
            )

    def _guard(self, first: int, width: int) -> list[float]:
        """Cut the block where it is too ill conditioned; return the kept steps' amplification.

        That is how much they magnify errors in the products Op·z; plain Arnoldi has 1. Taken from
        all of Z, it sees the growth from block to block as well as that within one.
        """
        krylov = self._krylov
        amplification = [1.0] * min(krylov.steps - first, 1)
        if krylov.steps > first + 1:
            amplification = small.amplification(krylov.matrices(krylov.steps)[1], first)
            amplification[0] = 1  # the block's first product is a plain Arnoldi step
        if self._settings.adaptive:
            amplification = amplification[: small.within_bound(amplification, self._pace.limit)]
            krylov.cut(first + len(amplification))
            self._pace.observe_block(width, amplification)
        return amplification

    def _learn(self, cut: bool) -> None:
        """Refit the polynomial after a cut, and while the space has given too few Ritz values."""
        krylov, polynomial, settings = self._krylov, self._polynomial, self._settings
        count = min(settings.step, _SHIFTS)
        young = polynomial.sampled < count
        if cut or (young and krylov.steps >= min(2 * polynomial.sampled + 1, count)):
            polynomial.sampled = max(polynomial.sampled, krylov.steps)
            polynomial.norm = max(polynomial.norm, krylov.operator_norm())
            if settings.basis == "newton" and settings.step > 2 and krylov.steps > 1:
                ritz_values = krylov.ritz_values(min(krylov.steps, 4 * count))
                polynomial.set_shifts(ritz_values, count)

    def _norms(self, first: int, wait: bool) -> list[float]:
        """Return the cycle's residual norms, as far as they are known exactly.

        The newest block has only sketched norms. If they come near the tolerance, wait for the
        exact ones rather than generate another block.
        """
        norms = self._exact_norms(wait)
        known, steps = len(norms) - 1, self._krylov.steps
        forecast = norms
        if known < steps:
            sketched = least_squares.residual_norms(self._krylov.matrices(steps)[0])
            drop = [norm and norm / sketched[known] for norm in sketched[known + 1 :]]
            forecast = norms + [norms[-1] * factor for factor in drop]
            if forecast[-1] * drop[-1] ** 0.5 <= 1.05 * self._progress.tolerance:
                forecast = norms = self._exact_norms(True)
        self._forecast = forecast[-1]
        self._pace.observe_norms(forecast[first:])
        return norms

    def _exact_norms(self, wait: bool) -> list[float]:
        R2 = self._krylov.metric(wait)
        if len(R2) < 2:
            return [self.beta]
        self._R2 = R2
        norms = least_squares.residual_norms(self._krylov.matrices(len(R2) - 1)[0], R2)
        factor = self.beta / norms[0]
        return [factor * norm for norm in norms]

    def _after_invariant_space(self, norms: list[float]) -> int:
        if norms[-1] == 0 and not self._progress.tests_norms:
            return int(Reason.CONVERGED_HAPPY_BREAKDOWN)
        # No progress means that Op is singular on the space: a restart would only repeat it.
        return int(Reason.DIVERGED_BREAKDOWN) if norms[-1] >= norms[-2] > 0 else 0
