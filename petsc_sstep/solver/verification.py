"""Whether to trust a cycle, and how much of its correction to take. See docs/method.md."""

import math
from functools import partial
from typing import NamedTuple

from petsc4py import PETSc

from ..kernels.small import EPSILON
from ..ortho import SCHEMES
from .cycle import Cycle
from .least_squares import Problem, Solution
from .progress import Reason
from .state import State

_NOISE = 10 * EPSILON  # of an exact product, relative to ‖Op‖
_HARMLESS = 1e-3  # an error this small beside a cycle's first residual cannot undo its progress
_AGREES = 0.01  # the relative distance within which a recomputed norm confirms the estimate
_UNKNOWN_DIGITS = EPSILON ** (1 / 3)  # an unknown PC in single precision may have no more
_STALLED = 0.9  # a sketched cycle that leaves more of its residual has lost it to the distortion
_NOT_FINITE = int(Reason.DIVERGED_NANORINF)


class Outcome(NamedTuple):
    """The end of a cycle."""

    reason: int  # to stop, or 0
    norm: float  # of the residual to restart from, which is in the spare column
    whole: bool = False  # whether that is the residual of the cycle's full correction


class Verifier:
    """Concludes the cycles of one solve, and updates x.

    Attributes
    ----------
    untouched : bool
        Whether x still is a zero guess.
    """

    def __init__(self, state: State, x: PETSc.Vec) -> None:
        self.untouched = not state.ksp.getInitialGuessNonzero()
        self._state, self._x = state, x
        self._refuted = False  # whether a claim of convergence has turned out false
        self._finite = True  # the latest correction

    def conclude(self, cycle: Cycle, problem: Problem, reason: int) -> Outcome:
        """Believe the cycle, or recompute its residual and judge by that."""
        state = self._state
        solution = problem.minimize(cycle.beta)
        if reason and not len(solution.y):
            return Outcome(reason, cycle.beta)
        state.polynomial.norm = max(state.polynomial.norm, problem.operator_norm())
        error = _NOISE * state.polynomial.norm * solution.weight  # of the estimate, by rounding
        harmless = error <= _HARMLESS * cycle.beta
        claimed = reason > 0 and reason != Reason.CONVERGED_ITS and state.progress.tests_norms
        # After a false claim, a copy of the matrix has been made anew, so it cannot be stale.
        plain = cycle.plain and (self._refuted or not cycle.copied)
        # KSPGMRES would have made the same claim, and rounding cannot have falsified it.
        credible = (
            claimed and plain and (error <= cycle.estimate or error <= state.progress.tolerance)
        )
        # A check can undo an unknown PC's noise. An unknown Mat's would be in the check as well.
        checkable = state.operator.has_linear_mat and not state.operator.has_linear_pc
        sure = not checkable or cycle.estimate >= _UNKNOWN_DIGITS * cycle.beta
        gives_up = reason not in (0, _NOT_FINITE) and not claimed
        if (credible and sure and not self._refuted) or (gives_up and harmless):
            state.operator.correct(solution, self._add)
            return Outcome(reason if self._finite else _NOT_FINITE, cycle.estimate)

        norm = self._try(solution)
        if not math.isfinite(norm):
            if harmless and math.isfinite(state.space.reducer.norm(state.space.trial)):
                self._accept()
            return Outcome(_NOT_FINITE, norm)
        if claimed and norm <= max(state.progress.tolerance, (1 + _AGREES) * cycle.estimate):
            self._accept()
            return Outcome(reason, norm)
        self._refuted |= claimed

        if credible:
            # It stands once a restart no longer halves the residual: x is then at its best.
            if norm <= cycle.beta:
                self._accept()
            improves = 2 * state.progress.tolerance < norm <= cycle.beta / 2
            return Outcome(0 if improves else reason, norm)
        astray = abs(norm - cycle.estimate) > state.settings.breakdown_tolerance * cycle.beta
        full_norm = norm
        if (astray and norm > cycle.beta) or not harmless:
            norm = self._retreat(cycle, solution, norm)
        else:
            self._accept()
        if reason and not claimed:
            return Outcome(reason, norm)
        return Outcome(
            self._adapt(cycle, norm, plain, claimed, astray),
            norm,
            norm == full_norm and not claimed,
        )

    def build(self, solution: Solution, result: PETSc.Vec) -> None:
        """Set result to x plus a correction."""
        if not len(solution.y):
            self._x.copy(result)
        elif result == self._x:
            self._state.operator.correct(solution, partial(result.axpy, 1))
        else:
            self._state.operator.correct(solution, lambda step: result.waxpy(1, step, self._x))

    def _adapt(self, cycle: Cycle, norm: float, plain: bool, claimed: bool, astray: bool) -> int:
        """Make the next cycle safer if this one was inaccurate; or give the reason to give up."""
        state = self._state
        if not state.scheme.exact:
            stalled = norm > _STALLED * cycle.beta
            if state.settings.adaptive and stalled and state.scheme.embeds == "big_panel":
                state.scheme = SCHEMES["two_stage_rand"]()
        elif astray and (plain or not state.settings.adaptive):
            return int(Reason.DIVERGED_BREAKDOWN)
        elif astray or claimed:
            state.step_size.distrust()
            state.space.powers.distrust()
        elif abs(norm - cycle.estimate) > _AGREES * norm and not plain:
            state.step_size.distrust(entirely=False)
        return 0

    def _retreat(self, cycle: Cycle, full: Solution, norm: float) -> float:
        """Take the best of a doubtful correction with this residual, a cautious one, and none."""
        cautious = cycle.problem().minimize(cycle.beta, _NOISE * self._state.polynomial.norm)
        if len(cautious.y) < len(full.y):
            if (cautious_norm := self._try(cautious)) <= norm:
                norm = cautious_norm
            elif norm <= cycle.beta:
                norm = self._try(full)
        if not norm <= cycle.beta:
            return self._state.operator.residual(self._x)
        self._accept()
        return norm

    def _try(self, solution: Solution) -> float:
        """Put a corrected x in the trial vector, and return its residual's norm."""
        operator, trial = self._state.operator, self._state.space.trial
        self.build(solution, trial)
        operator.rebind()
        return operator.residual(trial)

    def _accept(self) -> None:
        self._state.space.trial.copy(self._x)
        self.untouched = False

    def _add(self, correction: PETSc.Vec) -> None:
        """Add a correction to x, unless the preconditioner has made it Inf or NaN."""
        space = self._state.space
        self._finite = correction is not space.work or math.isfinite(space.reducer.norm(correction))
        if self._finite:
            correction.copy(self._x) if self.untouched else self._x.axpy(1, correction)
            self.untouched = False
