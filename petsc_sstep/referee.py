"""Check what a cycle claims, and take as much of its correction as is safe."""

import math
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from . import small
from .cycle import Cycle
from .least_squares import Solution
from .ortho import SCHEMES
from .pace import Pace
from .polynomial import Polynomial
from .progress import Progress, Reason
from .system import System
from .workspace import Workspace


class _Trust(NamedTuple):
    """How far the outcome of a cycle can be relied on."""

    noise: float  # the error of a product, per unit of input
    claimed: bool  # the estimate passed the convergence test
    plain: bool  # errors were magnified no more than in KSPGMRES
    harmless: bool  # the correction's error is small beside the residual that it started from
    believed: bool  # the residual need not be recomputed


class Referee:
    """Concludes the cycles of one solve.

    Attributes
    ----------
    scheme
        The orthogonalization for the next cycle.
    """

    def __init__(
        self,
        x: PETSc.Vec,
        space: Workspace,
        system: System,
        progress: Progress,
        polynomial: Polynomial,
        pace: Pace,
    ) -> None:
        self.scheme = space.scheme
        self._x, self._space, self._system = x, space, system
        self._progress, self._polynomial, self._pace = progress, polynomial, pace
        self._epsilon = small.epsilon(np.dtype(PETSc.ScalarType))
        self._checked = False  # whether a claim was checked: as the solve went on, it was false

    def conclude(self, cycle: Cycle, reason: int) -> tuple[int, float]:
        """Update x. Return the reason to stop, or 0 and the residual norm to restart from."""
        trial, solution = self._space.trial, cycle.solution()
        if not len(solution.y) and reason:
            return reason, cycle.beta
        trust = self._judge(cycle, solution, reason)
        self.correct(cycle, solution, trial)
        if not trust.believed:
            self._checked |= trust.claimed
            return self._verify(cycle, reason, trust)
        if trust.claimed and self._checked:
            return self._refine(cycle, reason)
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
        plain = self.scheme.exact and (cycle.widest == 1 or light)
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

    def _refine(self, cycle: Cycle, reason: int) -> tuple[int, float]:
        """Check a claim that follows a false one, and go on while the residual halves.

        Once it does not, x is as accurate as it can be, and the claim stands as in KSPGMRES.
        """
        norm = self._residual_norm(self._space.trial)
        if not math.isfinite(norm):
            return int(Reason.DIVERGED_NANORINF), norm
        if norm <= cycle.beta:
            self._space.trial.copy(self._x)
        return 0 if 2 * self._progress.tolerance < norm <= cycle.beta / 2 else reason, norm

    def _adapt(self, cycle: Cycle, norm: float, trust: _Trust, astray: bool) -> int:
        """Make the next cycle safer if this one was inaccurate; or give the reason to give up."""
        adaptive = self._space.settings.adaptive
        if not self.scheme.exact:
            stalled = norm > 0.9 * cycle.beta  # the distortion has eaten the progress
            if adaptive and stalled and self.scheme.embeds == "big_panel":
                self.scheme = SCHEMES["two_stage_rand"]()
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
            self.correct(cycle, cautious, trial)
            if (cautious_norm := self._residual_norm(trial)) <= norm:
                norm = cautious_norm
            elif norm <= cycle.beta:
                self.correct(cycle, full, trial)
                norm = self._residual_norm(trial)
        if not norm <= cycle.beta:
            return self._residual_norm(self._x)
        trial.copy(self._x)
        return norm

    def correct(self, cycle: Cycle, solution: Solution, result: PETSc.Vec) -> None:
        """Set result to x plus a correction from the cycle."""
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
