"""Tell the KSP about each iteration, in the order in which KSPGMRES does."""

import math

from petsc4py import PETSc

from . import hooks

Reason = PETSc.KSP.ConvergedReason


class Progress:
    """Calls the history, the monitors and the convergence test.

    With m for history and monitors, c for the test, restart 3 and 7 iterations, the order is
    ``m0 c0 c1 m1 c2 m2 c3 | m3 c3 c4 m4 c5 m5 c6 | m6 c6 c7 m7``.

    Attributes
    ----------
    iterations : int
        The number reported so far.
    left : int
        The number still allowed.
    tolerance : float
        The norm at which the test is expected to stop; 0 if there is no telling.
    """

    def __init__(self, ksp: PETSc.KSP) -> None:
        self.iterations = self.left = 0
        self.tolerance = 0.0
        self.tests_norms = ksp.getNormType() != PETSc.KSP.NormType.NONE
        self._ksp = ksp
        self._unmonitored: float | None = None

    def begin_cycle(self, norm: float) -> int:
        """Report a recomputed norm; return the reason to stop, or 0."""
        self._ksp.setResidualNorm(norm)
        self._unmonitored = norm
        return self.monitor() or (self._test(norm) if norm else int(Reason.CONVERGED_ATOL))

    def iterate(self, norm: float) -> int:
        """Test the next iteration's norm; return the reason to stop, or 0."""
        self.iterations += 1
        self._unmonitored = norm
        self._ksp.setIterationNumber(self.iterations)
        self._ksp.setResidualNorm(norm)
        return self._test(norm)

    def monitor(self) -> int:
        """Log and monitor the last iteration, once. Return the reason, if a monitor set one."""
        if self._unmonitored is not None:
            norm, self._unmonitored = self._unmonitored, None
            self._ksp.logConvergenceHistory(norm)
            self._ksp.monitor(self.iterations, norm)
        return int(self._ksp.getConvergedReason())

    def end(self, reason: int, finite: bool = True) -> None:
        """Store the reason, once the solution is in place, and monitor the last iteration."""
        self._ksp.setConvergedReason(reason)
        self.monitor()
        if not finite:
            self._ksp.setResidualNorm(math.inf)

    def _test(self, norm: float) -> int:
        reason = self._ksp.callConvergenceTest(self.iterations, norm)
        self.left = self._ksp.max_it - self.iterations  # a callback may have changed it
        if not reason and not self.iterations and self.tests_norms:
            self.tolerance = self._find_tolerance(norm)
        if not reason and norm < self.tolerance:  # the test has a rule of its own
            self.tolerance = 0.0
        return int(reason or (Reason.DIVERGED_MAX_IT if self.left <= 0 else 0))

    def _find_tolerance(self, first_norm: float) -> float:
        ksp = self._ksp
        if not ksp.getInitialGuessNonzero() or not hooks.has_default_test(ksp):
            return float(max(ksp.rtol * first_norm, ksp.atol))
        # It is relative to ‖Bb‖, which PETSc keeps to itself and which costs an application of B.
        # After iteration 0 the default test only compares, so it can be asked.
        low, high = first_norm * 1e-40, first_norm
        for _ in range(18):
            middle = math.sqrt(low) * math.sqrt(high)
            if ksp.callConvergenceTest(1, middle) in (Reason.CONVERGED_RTOL, Reason.CONVERGED_ATOL):
                low = middle
            else:
                high = middle
        return low
