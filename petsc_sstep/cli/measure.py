"""Run one solve for the command line, and measure it."""

import math
import sys
import time
from dataclasses import dataclass

from petsc4py import PETSc

from .system import world

SOLVER_OPTIONS = {"ksp_type": "python", "ksp_python_type": "petsc_sstep.SStepGMRES"}
_REDUCING_EVENTS = ("VecMDot", "VecDot", "VecNorm")
_CLOCK_EVERY = 10  # iterations, since the ranks must agree on the time


@dataclass
class Run:
    """What one solve did. The residual is ‖b − Ax‖/‖b‖, recomputed."""

    solver: str
    converged: bool
    reason: str
    iterations: int
    true_residual: float
    reductions: int
    seconds: float
    history: list[float]


def preconditioner(A: PETSc.Mat) -> PETSc.PC:
    """Return the preconditioner that the options ask for."""
    pc = PETSc.PC().create()
    pc.setOperators(A)
    return pc


def measure(
    solver: str,
    options: dict[str, str],
    pc: PETSc.PC,
    b: PETSc.Vec,
    x: PETSc.Vec,
    progress: bool,
    deadline: float = math.inf,
) -> Run:
    """Solve from x = 0 with these options on top of the user's. The PC's set-up is not timed.

    The solve is stopped soon after it has taken `deadline` seconds.
    """
    database = PETSc.Options()
    before = database.getAll()
    for name, value in options.items():
        database[name] = value
    ksp = PETSc.KSP().create()
    ksp.setPC(pc)
    ksp.setFromOptions()
    for name in options:
        database.setValue(name, before[name]) if name in before else database.delValue(name)
    ksp.setConvergenceHistory(min(2 * ksp.max_it + 2, 10**6))
    line = _ProgressLine(solver) if progress or sys.stderr.isatty() else None
    if line is not None:
        ksp.setMonitor(line)
    try:
        ksp.setUp()
        ksp.setUpOnBlocks()
        x.zeroEntries()
        ksp.getComm().barrier()
        reductions, start = _logged_reductions(), time.perf_counter()
        if deadline < math.inf:
            ksp.setMonitor(lambda ksp, k, _: _stop_if_late(ksp, k, start + deadline))
        ksp.solve(b, x)
        seconds = world().bcast(time.perf_counter() - start)
        reductions = _logged_reductions() - reductions
        if ksp.getType() == "python":
            reductions = ksp.getPythonContext().statistics.reductions
        reason, history = ksp.getConvergedReason(), ksp.getConvergenceHistory().tolist()
        return Run(
            *(solver, reason > 0, _reason_name(reason), ksp.getIterationNumber()),
            *(_true_residual(ksp, b, x), reductions, seconds, history),
        )
    finally:
        if line is not None:
            line.clear()
        ksp.destroy()


def _stop_if_late(ksp: PETSc.KSP, iteration: int, end: float) -> None:
    if iteration % _CLOCK_EVERY == _CLOCK_EVERY - 1 and world().bcast(time.perf_counter() > end):
        ksp.setTolerances(max_it=min(iteration + 1, ksp.max_it))


def _true_residual(ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> float:
    residual = b.duplicate()
    ksp.getOperators()[0].mult(x, residual)
    residual.aypx(-1, b)
    return float(residual.norm() / (b.norm() or 1))


def _logged_reductions() -> int:
    return sum(PETSc.Log.Event(name).getPerfInfo()["count"] for name in _REDUCING_EVENTS)


def _reason_name(reason: int) -> str:
    renamed = {-3: "DIVERGED_ITS", -11: "DIVERGED_PC_FAILED"}  # petsc4py's names are not PETSc's
    names = {value: name for name, value in vars(PETSc.KSP.ConvergedReason).items() if "V" in name}
    return renamed.get(reason) or names.get(reason, str(reason))


class _ProgressLine:
    """A KSP monitor that rewrites one line of stderr, a few times a second."""

    def __init__(self, solver: str) -> None:
        self._solver = solver
        self._shown = -math.inf

    def __call__(self, ksp: PETSc.KSP, iteration: int, norm: float) -> None:
        if time.monotonic() - self._shown > 0.2:
            self._shown = time.monotonic()
            self._write(f"{self._solver}: iteration {iteration}, residual norm {norm:.3e}")

    def clear(self) -> None:
        self._write("")

    def _write(self, text: str) -> None:
        if PETSc.COMM_WORLD.getRank() == 0:
            print(f"\r\033[K{text}", end="", file=sys.stderr, flush=True)
