"""Short solves and single steps, with the KSP reused, and what the first solve costs."""

import subprocess
import sys
from statistics import median

from . import launch
from .harness import GMRES, OURS, same_work, table

LENGTHS = {1000: (5, 25), 5000: (5, 15, 90), 20000: (5, 15), 100000: (5,)}
INNER = "-pc_type ksp -ksp_ksp_type gmres -ksp_ksp_max_it 3 -ksp_pc_type bjacobi"
START_UP = """
import time
marks = [time.perf_counter()]
from petsc4py import PETSc
from petsc_sstep import gallery
marks.append(time.perf_counter())
A = gallery.problem("convdiff2d", 100)
x, b = A.createVecs()
b.set(1)
ksp = PETSc.KSP().create()
ksp.setOperators(A)
ksp.setUp()
ksp.solve(b, x)
marks.append(time.perf_counter())
ksp.setType("python")
ksp.setPythonType("petsc_sstep.SStepGMRES")
for _ in range(3):
    marks.append(time.perf_counter())
    ksp.solve(b, x)
steps = [later - earlier for earlier, later in zip(marks, marks[1:])]
PETSc.Sys.Print(steps[2], steps[3] - steps[4])
"""


def short(harness):
    """2D convection-diffusion with block ILU, stopped after so many iterations."""
    cases = {
        f"{rows} rows, {its} iterations": (rows, its, GMRES, "")
        for rows, lengths in LENGTHS.items()
        for its in lengths
    }
    cases["20000 rows, 300 single steps"] = 20000, 300, GMRES, "-ksp_sstep_step 1"
    flexible = f"-ksp_type fgmres {INNER}", f"-ksp_sstep_flexible {INNER}"
    cases["20000 rows, 60 flexible, inner solve"] = 20000, 60, *flexible
    results = {}
    for name, (rows, its, theirs, ours) in cases.items():
        points = harness.points(round((rows * harness.request.ranks) ** 0.5))
        shared = f"-pc_type bjacobi -ksp_rtol 1e-30 -ksp_max_it {its}"
        repeats = min(max(2 * 10**6 // (rows * its), 3), 60)
        solvers = {"PETSc": theirs, "ours": f"{OURS} {ours}"}
        runs = harness.race(
            solvers, shared, repeats, problem="convdiff2d", points=points, reuse=True
        )
        same_work(name, runs["ours"], runs["PETSc"])
        results[name] = runs
    rows = [
        (name, f"{1e3 * runs['PETSc']['seconds']:.3g}", f"{runs['ours']['speed_up']:.2f}×")
        for name, runs in results.items()
    ]
    table("Short solves", ["a rank", "PETSc (ms)", "speed-up"], rows)
    return results


def start(harness):
    """The seconds that a program pays once."""

    def seconds(script):
        timed = f"import time; t = time.perf_counter(); {script}; print(time.perf_counter() - t)"
        return float(
            subprocess.check_output([sys.executable, "-c", timed], env=launch.environment())
        )

    repeats = range(harness.request.repeats)
    runs = [harness.output(sys.executable, "-c", START_UP).split()[-2:] for _ in repeats]
    results = {
        "importing NumPy and petsc4py, as -python does": median(
            seconds("import numpy, petsc4py.lib; petsc4py.lib.ImportPETSc()") for _ in repeats
        ),
        "loading the solver": median(float(run[0]) for run in runs),
        "a first solve, over a later one": median(float(run[1]) for run in runs),
    }
    table("Start-up", ["step", "ms"], [(name, f"{1e3 * own:.0f}") for name, own in results.items()])
    return results
