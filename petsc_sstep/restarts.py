"""The outer loop of a solve: restart, and check what each cycle claims."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from . import least_squares, small
from .cycle import Cycle
from .krylov import KrylovSpace
from .least_squares import Solution
from .ortho import SCHEMES
from .pace import Pace
from .polynomial import Polynomial
from .progress import Progress, Reason
from .statistics import Statistics
from .system import System
from .workspace import Workspace


class _Trust(NamedTuple):
    """How far the outcome of a cycle can be relied on."""

    noise: float  # the error of a product, per unit of input
    claimed: bool  # the estimate passed the convergence test
    plain: bool  # errors were magnified no more than in KSPGMRES
    harmless: bool  # the correction's error is small beside the residual that it started from
    believed: bool  # the residual need not be recomputed


class Solve:
    """One call of ``KSPSolve``."""

    def __init__(
        self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec, space: Workspace, transpose: bool
    ) -> None:
        settings, dtype = space.settings, np.dtype(PETSc.ScalarType)
        self.statistics = Statistics()
        self._ksp, self._b, self._x, self._space = ksp, b, x, space
        self._scheme = space.scheme
        self._system = System(ksp, b, space, transpose)
        self._progress = Progress(ksp)
        self._polynomial = Polynomial(dtype)
        self._epsilon = small.epsilon(dtype)
        # A block may use up to 45% of the digits that the operator has.
        limit = self._epsilon ** (-0.225 if self._system.differenced else -0.45)
        self._pace = Pace(settings.step, limit, self._epsilon, self._system.cheap)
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
            self._correct(self._cycle, self._cycle.solution(), result)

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
            draw += not self._scheme.exact
            self.statistics.cycles += 1
            krylov = KrylovSpace(self._system, space, self._scheme, self.statistics, beta)
            self._cycle = cycle = Cycle(
                *(krylov, beta, space.settings, self._polynomial, self._pace),
                *(self._progress, self.statistics, self._ksp.getComm()),
            )
            reason = cycle.run(space.steps)
            self._cycle = None
            self._polynomial.norm = max(self._polynomial.norm, krylov.operator_norm())
            self._remember_spectrum(cycle)
            reason, beta = self._conclude(cycle, reason)
            if reason:
                return reason
            self._pace.observe_cycle(beta / cycle.beta)
        return int(Reason.DIVERGED_NANORINF)

    def _conclude(self, cycle: Cycle, reason: int) -> tuple[int, float]:
        """Update x. Return the reason to stop, or 0 and the residual norm to restart from."""
        trial, solution = self._space.trial, cycle.solution()
        if not len(solution.y) and reason:
            return reason, cycle.beta
        trust = self._judge(cycle, solution, reason)
        self._correct(cycle, solution, trial)
        if not trust.believed:
            return self._verify(cycle, reason, trust)
        if self._system.unwinds and not self._is_finite(trial):
            return int(Reason.DIVERGED_NANORINF), math.inf
        trial.copy(self._x)
        return reason, cycle.estimate

    def _judge(self, cycle: Cycle, solution: Solution, reason: int) -> _Trust:
        """Weigh the cycle's estimate of the residual against its rounding error.

        The estimate is wrong by the error of a product, times the weight of the correction. Where
        that is no worse than in KSPGMRES and cannot matter, it is believed.
        """
        claimed = reason > 0 and reason != Reason.CONVERGED_ITS and self._progress.tests_norms
        # A deferred update can add errors that the weight does not show.
        deferral = self._space.deferral
        light = solution.weight <= 2 * solution.length and not (deferral and deferral.used)
        plain = self._scheme.exact and (cycle.widest == 1 or light)
        noise = 10 * self._epsilon * self._polynomial.norm
        error = noise * solution.weight * cycle.beta
        harmless = error <= 0.001 * cycle.beta
        if claimed:
            believed = plain and error <= max(self._progress.tolerance, cycle.estimate)
        else:
            believed = reason not in (0, Reason.DIVERGED_NANORINF) and harmless
        return _Trust(noise, claimed, plain, harmless, believed)

    def _verify(self, cycle: Cycle, reason: int, trust: _Trust) -> tuple[int, float]:
        """Conclude the cycle on the recomputed residual of the trial solution."""
        trial = self._space.trial
        norm = self._residual_norm(trial)
        if not math.isfinite(norm):
            if self._is_finite(trial) and trust.harmless:
                trial.copy(self._x)
            return int(Reason.DIVERGED_NANORINF), norm
        if trust.claimed and norm <= max(self._progress.tolerance, 1.01 * cycle.estimate):
            trial.copy(self._x)
            return reason, norm
        astray = abs(norm - cycle.estimate) > self._space.settings.breakdown_tolerance * cycle.beta
        if (astray and norm > cycle.beta) or not trust.harmless:
            norm = self._retreat(cycle, trust.noise, norm)
        else:
            trial.copy(self._x)
        if reason and not trust.claimed:
            return reason, norm
        return self._adapt(cycle, norm, trust, astray), norm

    def _adapt(self, cycle: Cycle, norm: float, trust: _Trust, astray: bool) -> int:
        """Make the next cycle safer if this one was inaccurate; or give the reason to give up."""
        adaptive = self._space.settings.adaptive
        if not self._scheme.exact:
            stalled = norm > 0.9 * cycle.beta  # the distortion has eaten the progress
            if adaptive and stalled and self._scheme.embeds == "big_panel":
                self._scheme = SCHEMES["two_stage_rand"]()
        elif astray and (trust.plain or not adaptive):
            return int(Reason.DIVERGED_BREAKDOWN)
        elif astray or trust.claimed:
            self._pace.ceiling = 1
        elif abs(norm - cycle.estimate) > 0.01 * norm and not trust.plain:
            self._pace.ceiling = max(self._pace.limit / 1000, 1)
        return 0

    def _retreat(self, cycle: Cycle, noise: float, norm: float) -> float:
        """Take the best of a doubtful correction with this residual, a cautious one, and none."""
        trial, full, cautious = self._space.trial, cycle.solution(), cycle.solution(noise)
        if len(cautious.y) < len(full.y):
            self._correct(cycle, cautious, trial)
            if (cautious_norm := self._residual_norm(trial)) <= norm:
                norm = cautious_norm
            elif norm <= cycle.beta:
                self._correct(cycle, full, trial)
                norm = self._residual_norm(trial)
        if not norm <= cycle.beta:
            return self._residual_norm(self._x)
        trial.copy(self._x)
        return norm

    def _correct(self, cycle: Cycle, solution: Solution, result: PETSc.Vec) -> None:
        if len(solution.y):
            y = solution.y if self._space.settings.flexible else solution.coordinates
            self._system.correct(self._x, cycle.beta * y, result)
        else:
            self._x.copy(result)

    def _residual_norm(self, x: PETSc.Vec | None) -> float:
        self._system.residual(x)
        return self._space.basis.norm(self._space.spare)

    def _is_finite(self, x: PETSc.Vec) -> bool:
        return math.isfinite(self._space.reducer.norm(x))

    def _remember_spectrum(self, cycle: Cycle) -> None:
        if cycle.steps >= max(self._longest, 1):
            self._longest = cycle.steps
            copies = (matrix.copy() for matrix in cycle.matrices())
            self.statistics._ritz = partial(least_squares.ritz_values, *copies)
