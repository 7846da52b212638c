"""The KSPPYTHON context."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from petsc4py import PETSc

from . import hooks, options
from .options import Settings
from .restarts import Solve
from .statistics import Statistics
from .threads import one_thread_per_rank, threaded_blas
from .workspace import Workspace, layout

# Each KSPSetFromOptions may replace the context, so what its functions set is left on the KSP.
_HANDED_ON = "petsc_sstep.calls"


class SStepGMRES:
    """Restarted GMRES that builds and orthogonalizes its basis a block at a time.

    Iteration k minimizes the same residual norm over the same space as in KSPGMRES: ‖B(b − Ax)‖
    with a left preconditioner B, and ‖b − Ax‖ with a right one. The KSP's own test decides when
    to stop.

    Parameters
    ----------
    **keywords
        Any option, without its ``ksp_sstep_`` or ``ksp_gmres_``: ``restart``, ``step``,
        ``big_step``, ``ortho``, ``sketch``, ``sketch_size``, ``seed``, ``basis``, ``adaptive``,
        ``flexible``, ``kernels``, ``monitor`` and ``breakdown_tolerance``. ``ortho`` and
        ``sketch`` also take objects, and ``sketch`` an n × d Mat. Options win over keywords.

    Attributes
    ----------
    statistics : Statistics
        What the last solve did.

    Examples
    --------
    >>> ksp = PETSc.KSP().createPython(SStepGMRES(restart=100))
    """

    def __init__(self, **keywords: Any) -> None:
        self.statistics = Statistics()
        self._keywords = options.parse_keywords(keywords)
        self._options: dict[str, Any] | None = None
        self._calls: dict[str, Any] = {}  # from KSPGMRESSetRestart and the like
        self._settings: Settings | None = None
        self._space: Workspace | None = None
        self._solve: Solve | None = None

    def create(self, ksp: PETSc.KSP) -> None:
        """Attach to a KSP."""
        self._calls = ksp.getAttr(_HANDED_ON) or {}
        self._settings = None
        hooks.support_norms(ksp, right_only=self._given().get("flexible", False))
        hooks.listen(ksp, self._put, lambda key: self._given().get(key, options.RESTART))
        threaded_blas()  # finding the libraries takes longer than a small solve

    def destroy(self, ksp: PETSc.KSP) -> None:
        """Detach from the KSP, and free the memory."""
        self.reset(ksp)
        hooks.stop_listening(ksp)
        if self._calls:
            ksp.setAttr(_HANDED_ON, self._calls)

    def reset(self, ksp: PETSc.KSP) -> None:
        """Free the memory."""
        if self._space is not None:
            self._space.destroy()
            self._space = None

    def setFromOptions(self, ksp: PETSc.KSP) -> None:
        """Read and check the options."""
        prefix = ksp.getOptionsPrefix() or ""
        if PETSc.Options().hasName("help"):
            PETSc.Sys.Print(options.help_text(prefix), comm=ksp.getComm())
        with _reported():
            self._options, self._settings = options.read_database(prefix), None
        self._calls = {key: self._calls[key] for key in self._calls.keys() - self._options.keys()}
        hooks.support_norms(ksp, right_only=self._settled(ksp).flexible)

    def setUp(self, ksp: PETSc.KSP) -> None:
        """Check the settings. Memory is allocated by the first solve, which knows the Vec type."""
        side, norm = ksp.getPCSide(), ksp.getNormType()
        right = side == PETSc.PC.Side.RIGHT
        if self._settled(ksp).flexible and not right:
            with _reported():
                raise ValueError("-ksp_sstep_flexible needs -ksp_pc_side right")
        norms = PETSc.KSP.NormType
        if norm not in (norms.NONE, norms.UNPRECONDITIONED if right else norms.PRECONDITIONED):
            with _reported():
                raise ValueError(
                    "-ksp_norm_type must be unpreconditioned with -ksp_pc_side right, and "
                    "preconditioned otherwise"
                )

    def solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Solve Ax = b."""
        self._run(ksp, b, x, transpose=False)

    def solveTranspose(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Solve Aᵀx = b."""
        self._run(ksp, b, x, transpose=True)

    def buildSolution(self, ksp: PETSc.KSP, x: PETSc.Vec) -> None:
        """Put the current iterate in x."""
        if not x.handle:
            with _reported():
                raise ValueError(
                    "KSPBuildSolution needs a Vec: a Python KSP cannot return one of its own, "
                    "which -ksp_monitor_solution and trust-region SNES ask for"
                )
        if self._solve is None:
            ksp.getSolution().copy(x)
        else:
            self._solve.build_solution(x)

    def view(self, ksp: PETSc.KSP, viewer: PETSc.Viewer) -> None:
        """Describe the settings, for ``-ksp_view``."""
        if viewer.getType() == PETSc.Viewer.Type.ASCII:
            lines = self._settled(ksp).describe()
            for line in lines + (self._space.describe() if self._space else []):
                viewer.printfASCII(f"  {line}\n")

    def _run(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec, transpose: bool) -> None:
        settings, space = self._settled(ksp), self._space
        with _reported(), one_thread_per_rank():
            if space is None or space.settings is not settings or space.layout != layout(x):
                self.reset(ksp)
                self._space = space = Workspace(x, settings, ksp.getOptionsPrefix() or "")
            self._solve = Solve(ksp, b, x, space, transpose)
            self.statistics = self._solve.statistics
            try:
                self._solve.run()
            finally:
                self._solve = None  # it refers to the KSP, which would then never be freed

    def _given(self) -> dict[str, Any]:
        return {**self._keywords, **(self._options or {}), **self._calls}

    def _settled(self, ksp: PETSc.KSP) -> Settings:
        if self._settings is None:
            prefix = ksp.getOptionsPrefix() or ""
            with _reported():
                if self._options is None:
                    self._options = options.read_database(prefix)
                self._settings = options.settle(self._given(), prefix)
        return self._settings

    def _put(self, key: str, value: Any) -> None:
        with _reported():
            self._calls[key] = options.OPTIONS[key].parse(value)
        if self._settings is not None and getattr(self._settings, key) != value:
            self._settings = None


@contextmanager
def _reported() -> Iterator[None]:
    """Print an exception before it is raised: a C or Fortran host would not."""
    try:
        yield
    except PETSc.Error:
        raise
    except Exception as error:
        print(f"petsc_sstep: {type(error).__name__}: {error}", file=sys.stderr, flush=True)
        raise
