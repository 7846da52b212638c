"""Memory, garbage collection, threads, and the end of the process."""

import gc
import os
import weakref
from pathlib import Path

import pytest
from petsc4py import PETSc

from petsc_sstep import SStepGMRES, gallery

from ..support import OURS, WORLD, convection, make_ksp, python, run, vec

on_linux = pytest.mark.skipif(not Path("/proc/self/statm").exists(), reason="needs /proc")


def resident():
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")


@on_linux
@pytest.mark.parametrize("options", ["", "-ksp_sstep_flexible -ksp_sstep_sketch count_gauss"])
def test_two_hundred_solvers(options):
    A = gallery.problem("laplace2d", 100)
    x, b = vec(A), vec(A)
    sizes = []
    for _ in range(220):
        ksp = make_ksp(A, f"{OURS} -ksp_max_it 20 {options}")
        ksp.solve(b, x)
        ksp.destroy()
        sizes.append(resident())
    assert sizes[-1] - sizes[19] < 200 * x.getLocalSize() * 8 / 2  # half a vector for each


@on_linux
def test_a_short_solve_touches_little_memory():
    A = gallery.problem("laplace2d", 700)
    x, b = vec(A), vec(A)
    ksp = make_ksp(A, f"{OURS} -ksp_max_it 10 -ksp_gmres_restart 200")
    before = resident()
    ksp.solve(b, x)
    assert resident() - before < 50 * x.getArray().nbytes
    ksp.destroy()


def test_the_context_is_released():
    A, context = convection(), SStepGMRES()
    ksp = make_ksp(A, "", context)
    run(ksp, vec(A))
    assert ksp.getRefCount() == 1
    alive = weakref.ref(context)
    del context
    ksp.destroy()
    assert alive() is None


@pytest.mark.ranks(2, 3)
def test_garbage_collection_on_one_rank():
    A = convection()
    gc.disable()
    try:
        for turn in range(6):
            cycle = [make_ksp(A, OURS)]
            cycle.append(cycle)
            assert run(cycle[0], vec(A)).reason > 0
            del cycle
            if WORLD.rank == turn % 2:
                gc.collect()
    finally:
        gc.enable()
    gc.collect()
    PETSc.garbage_cleanup()


SCRIPT = """
import threadpoolctl
from petsc4py import PETSc
from petsc_sstep import SStepGMRES, gallery
def threads(*_):
    pools = threadpoolctl.threadpool_info()
    return {pool["num_threads"] for pool in pools if pool["user_api"] == "blas"}
A = gallery.problem("laplace2d", 30)
x, b = A.createVecs()
b.set(1)
ksp = PETSc.KSP().createPython(SStepGMRES())
ksp.setOperators(A)
threadpoolctl.threadpool_limits(2)
before, during = threads(), set()
ksp.setMonitor(lambda *_: during.update(threads()))
ksp.solve(b, x)
PETSc.Sys.Print(before == threads(), max(during, default=0), max(before, default=0))
"""


@pytest.mark.serial
@pytest.mark.parametrize("given", [None, "OMP", "OPENBLAS", "MKL"])
def test_threads_are_limited_and_restored_and_exit_is_clean(given):
    """The BLAS is OpenBLAS, so MKL's variable is no choice for it."""
    variables = {
        f"{name}_NUM_THREADS": "2" * (name == given) for name in ("OMP", "OPENBLAS", "MKL")
    }
    chosen = given in ("OMP", "OPENBLAS")
    done = python("-c", SCRIPT, ranks=2, **variables)
    assert done.returncode == 0, done.stderr
    restored, during, before = done.stdout.split()[:3]
    assert restored == "True"
    assert int(during) == (int(before) if chosen else min(int(before), 1))
