"""Rerun the paper's "Numerical Experiments": `python -m benchmarks.paper [FOLDER]`."""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from petsc_sstep.ortho.two_stage import TwoStagePIP, TwoStageRand
from petsc_sstep.sketch import SKETCHES

from .qr_matrices import errors, factor, glued, laplace_powers

ONE_STAGE = {
    "CholQR2": {"ortho": "bcgs2_cholqr2"},
    **{f"RandCholQR, {name}": {"ortho": "bcgs2_randcholqr", "sketch": name} for name in SKETCHES},
}
MARKERS = "sv^<o"


def try_errors(V, **keywords):
    try:
        return errors(V, *factor(V, **keywords))
    except np.linalg.LinAlgError:
        return np.nan, np.nan


def mark_failures(axes, positions, failed, line):
    """Put a cross wherever a scheme failed."""
    crosses = np.asarray(positions)[failed]
    axes.plot(
        crosses,
        0 * crosses + 0.6,
        "x",
        color=line.get_color(),
        transform=axes.get_xaxis_transform(),
    )


def glued_sweep(figure):
    decades = np.arange(1, 17)
    matrices = [glued(20000, 12, 5, 0, k) for k in decades]
    plots = figure.subplots(1, 2, sharey=True)
    for (name, keywords), marker in zip(ONE_STAGE.items(), MARKERS, strict=True):
        found = np.array([try_errors(V, step=5, **keywords) for V in matrices])
        failed = [f"1e{k}" for k in decades[np.isnan(found[:, 0])]]
        worst = np.nanmax(found[decades <= 14], axis=0)
        print(f"{name}: up to 1e14, errors {worst[0]:.1e} and {worst[1]:.1e}; fails at {failed}")
        for axes, column in zip(plots, found.T, strict=True):
            (line,) = axes.loglog(10.0**decades, column, marker=marker, mfc="none", label=name)
            mark_failures(axes, 10.0**decades, np.isnan(column), line)
    plots[0].set(xlabel="κ(V)", title="‖I − QᴴQ‖ (× failed)")
    plots[1].set(xlabel="κ(V)", title="‖V − QR‖/‖V‖", ylim=(1e-17, 1e-12))
    plots[1].legend(fontsize=8)


def traced(scheme):
    """Return a scheme that records the basis's Gram matrix after every stage."""

    class Traced(scheme):
        def __init__(self):
            self.first, self.second = {}, {}

        def extend(self, basis, V):
            super().extend(basis, V)
            self.first[basis.size] = basis.inner(slice(0, basis.size), slice(0, basis.size))

        def finish(self, basis):
            super().finish(basis)
            self.second[basis.size] = basis.inner(slice(0, basis.size), slice(0, basis.size))

    return Traced()


def two_stage(figure):
    big_panels = [glued(100000, 12, 5, 13.5, 2, seed) for seed in range(3)]
    V = np.hstack(big_panels)
    R = [np.linalg.qr(panel, "r") for panel in big_panels]
    growth = [np.linalg.cond(r[:k, :k]) for r in R for k in range(5, 61, 5)]
    print(f"big panels have condition {', '.join(f'{k:.0e}' for k in growth[11::12])}")
    condition, loss = figure.subplots(1, 2)
    condition.semilogy(range(5, 181, 5), growth, ".", color="0.6", label="the input big panel")
    runs = {"BCGS-PIP": (traced(TwoStagePIP), None)}
    runs |= {f"RandBCGS2, {name}": (traced(TwoStageRand), name) for name in SKETCHES}
    for (name, (scheme, sketch)), marker in zip(runs.items(), MARKERS, strict=True):
        final = try_errors(V, ortho=scheme, step=5, big_step=60, sketch=sketch)
        kappas = [np.sqrt(np.linalg.cond(G)) for G in scheme.first.values()]
        print(
            f"{name}: {max(scheme.first)} columns, condition up to {max(kappas):.1f}, "
            f"final errors {final[0]:.1e} and {final[1]:.1e}"
        )
        (line,) = condition.semilogy(list(scheme.first), kappas, marker=marker, ms=4, label=name)
        mark_failures(condition, [max(scheme.first) + 5], np.isnan(final[:1]), line)
        for grams, style in (scheme.first, "."), (scheme.second, "^"):
            losses = [np.linalg.norm(np.eye(len(G)) - G, 2) for G in grams.values()]
            loss.semilogy(list(grams), losses, style, color=line.get_color())
    condition.set(xlabel="columns", title="condition number after the first stage (× failed)")
    loss.set(xlabel="columns", title="‖I − QᴴQ‖ after the first (•) and second (▲) stage")
    condition.legend(fontsize=8, loc="center right", framealpha=1)


def laplace(figure):
    steps, powers = np.arange(1, 25), laplace_powers(128, 25)
    condition, loss = figure.subplots(1, 2)
    for name, V in ("as generated", powers), ("scaled", powers / np.linalg.norm(powers, axis=0)):
        kappas = [np.linalg.cond(V[:, : j + 1]) for j in steps]
        condition.semilogy(steps, kappas, ".-", label=f"columns {name}")
    print("scaled condition:", ", ".join(f"{j}: {k:.0e}" for j, k in enumerate(kappas, 1)))
    for (name, keywords), marker in zip(ONE_STAGE.items(), MARKERS, strict=True):
        found = np.array([try_errors(powers[:, : j + 1], step=j + 1, **keywords)[0] for j in steps])
        print(f"{name}: fails at j = {steps[np.isnan(found)]}; error up to {np.nanmax(found):.1e}")
        (line,) = loss.semilogy(steps, found, marker=marker, mfc="none", label=name)
        mark_failures(loss, steps, np.isnan(found), line)
    condition.set(xlabel="steps j", title="κ([v, Av, …, Aʲv])")
    loss.set(xlabel="steps j", title="‖I − QᴴQ‖ (× failed)", ylim=(1e-16, 1e-11))
    condition.legend()
    loss.legend(fontsize=8, loc="upper left")


def main():
    folder = Path(sys.argv[1] if len(sys.argv) > 1 else "build/paper")
    folder.mkdir(parents=True, exist_ok=True)
    for experiment in glued_sweep, two_stage, laplace:
        print(f"\n{experiment.__name__}")
        figure = Figure((10, 3.8), constrained_layout=True)
        experiment(figure)
        figure.savefig(folder / f"paper_{experiment.__name__}.png", dpi=100)


if __name__ == "__main__":
    main()
