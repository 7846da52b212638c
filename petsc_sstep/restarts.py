"""The outer loop of a solve: one cycle after another, until there is a reason to stop."""

import math
from functools import partial

import numpy as np
from petsc4py import PETSc

from . import least_squares, small
from .cycle import Cycle
from .krylov import KrylovSpace
from .pace import Pace
from .polynomial import Polynomial
from .progress import Progress, Reason
from .referee import Referee
from .statistics import Statistics
from .system import System
from .workspace import Workspace


class Solve:
    """One call of ``KSPSolve``."""

    def __init__(
        self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec, space: Workspace, transpose: bool
    ) -> None:
        settings, dtype = space.settings, np.dtype(PETSc.ScalarType)
        self.statistics = Statistics()
        self._ksp, self._x, self._space = ksp, x, space
        self._system = System(ksp, b, space, transpose)
        self._progress = Progress(ksp)
        self._polynomial = Polynomial(dtype)
        epsilon = small.epsilon(dtype)
        # A block may use up to 45% of the digits that the operator has.
        limit = epsilon ** (-0.225 if self._system.differenced else -0.45)
        self._pace = Pace(settings.step, limit, epsilon, self._system.cheap)
        self._referee = Referee(
            x, space, self._system, self._progress, self._polynomial, self._pace
        )
        self._cycle: Cycle | None = None
        self._longest = 0

    def run(self) -> None:
        """Solve, leaving the result in x and the reason in the KSP."""
        reducer = self._space.reducer
        reductions = reducer.count
        try:
            reason = self._iterate()
            finite = reason != Reason.DIVERGED_NANORINF
            if not finite and reducer.any(self._system.pc_failed()):
                reason = Reason.DIVERGED_PCSETUP_FAILED
            self._progress.end(reason, finite)
        finally:
            self.statistics.reductions = reducer.count - reductions
            self.statistics.operator_applications = self._system.products

    def build_solution(self, result: PETSc.Vec) -> None:
        """Form the solution at the last reported iteration."""
        if self._cycle is None:
            self._x.copy(result)
        else:
            self._referee.correct(self._cycle, self._cycle.solution(), result)

    def _iterate(self) -> int:
        space, zero_guess = self._space, not self._ksp.getInitialGuessNonzero()
        self._system.residual(None if zero_guess else self._x)
        # A failed set-up may be known to one rank only: the first norm tells the others.
        beta = space.basis.norm(space.spare, plus=math.inf if self._system.pc_failed() else 0)
        if zero_guess and not math.isfinite(beta):
            self._x.zeroEntries()  # PETSc may have filled it with Inf
        draw = 0
        while math.isfinite(beta):
            if reason := self._progress.begin_cycle(beta):
                return reason
            # Minimizing in one sketch cycle after cycle drives the residual into its null space.
            space.draw_sketch(draw)
            scheme = self._referee.scheme
            draw += not scheme.exact
            self.statistics.cycles += 1
            krylov = KrylovSpace(self._system, space, scheme, self.statistics, beta)
            self._cycle = cycle = Cycle(
                *(krylov, beta, space.settings, self._polynomial, self._pace),
                *(self._progress, self.statistics, self._ksp.getComm()),
            )
            reason = cycle.run(space.steps)
            self._cycle = None
            self._polynomial.norm = max(self._polynomial.norm, krylov.operator_norm())
            self._remember_spectrum(cycle)
            reason, beta = self._referee.conclude(cycle, reason)
            if reason:
                return reason
            self._pace.observe_cycle(beta / cycle.beta)
        return int(Reason.DIVERGED_NANORINF)

    def _remember_spectrum(self, cycle: Cycle) -> None:
        if cycle.steps >= max(self._longest, 1):
            self._longest = cycle.steps
            copies = (matrix.copy() for matrix in cycle.matrices())
            self.statistics._ritz = partial(least_squares.ritz_values, *copies)
