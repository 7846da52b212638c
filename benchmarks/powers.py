"""The matrix-powers kernel: where it gains, where it must not lose, and how it scales."""

from .harness import GMRES, OURS, same_work, table

FIXED = "-pc_type none -ksp_rtol 1e-30 -ksp_max_it"
BOTH = {"petsc": f"{OURS} -ksp_sstep_powers petsc", "auto": OURS}


def powers(harness):
    """Against KSPGMRES, set-up included, for 200 iterations on 10⁶ unknowns."""
    results, rows = {}, []
    for problem in "laplace3d", "convdiff3d":
        for restart in 30, 100:
            name, shared = (
                f"{problem}, restart {restart}",
                f"{FIXED} 200 -ksp_gmres_restart {restart}",
            )
            solvers = {"KSPGMRES": GMRES, **BOTH}
            runs = harness.race(solvers, shared, problem=problem, points=harness.points(100))
            same_work(name, runs["auto"], runs["KSPGMRES"])
            results[name] = runs
            rows.append((name, *(f"{runs[mode]['speed_up']:.2f}×" for mode in BOTH)))
    table("Speed-up over KSPGMRES", ["case", *BOTH], rows)
    return results


def auto(harness):
    """`auto` against `petsc`, where a copy is least likely to pay."""
    cases = {
        "10 iterations": (10, {}),
        "45 iterations": (45, {}),
        "new values before every solve, 10 iterations": (10, {"changing": True, "reuse": True}),
        "the same, 50 iterations": (50, {"changing": True, "reuse": True}),
        "randomly permuted, 100 iterations": (100, {"permuted": True}),
    }
    results = {
        name: harness.race(
            BOTH, f"{FIXED} {its}", 3, problem="convdiff3d", points=harness.points(64), **keywords
        )
        for name, (its, keywords) in cases.items()
    }
    rows = [(name, f"{runs['auto']['speed_up']:.2f}×") for name, runs in results.items()]
    table("convdiff3d 64³", ["case", "auto over petsc"], rows)
    return results


def scaling(harness):
    """Time and the copy's memory for each entry, at two sizes."""
    results, rows = {}, []
    for points in 74, 159:
        runs = harness.race(
            BOTH, f"{FIXED} 120", problem="convdiff3d", points=harness.points(points)
        )
        results[points], own = runs, runs["auto"]
        each = 1e9 * own["seconds"] / own["entries"] / own["iterations"]
        extra = (own["bytes"] - runs["petsc"]["bytes"]) / own["entries"]
        rows.append((own["unknowns"], f"{each:.2f}", f"{extra:.1f}"))
    table("convdiff3d", ["unknowns", "ns per entry and iteration", "extra bytes per entry"], rows)
    return results
