"""The benchmark's pictures."""

from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, ScalarFormatter


def speed(results, path):
    """Split each solver's time into operator and orthogonalization, for the first three cases."""
    cases = list(results.items())[:3]
    solvers = sorted(cases[0][1], key=lambda name: -cases[0][1][name]["seconds"]["total"])
    figure = Figure((11, 1.3 + 0.27 * len(solvers)), constrained_layout=True)
    for axes, (title, runs) in zip(figure.subplots(1, 3, sharey=True), cases, strict=True):
        for row, name in enumerate(reversed(solvers)):
            if name in runs:
                total, operator = (runs[name]["seconds"][key] for key in ("total", "operator"))
                colour = "C3" if name == "two_stage_rand" else "C0" if operator else "C9"
                rest = axes.barh(row, total, color=colour)
                first = axes.barh(row, operator or 0, color="0.7")
                axes.bar_label(
                    rest, [f"{runs['KSPGMRES']['seconds']['total'] / total:.1f}×"], padding=2
                )
            if name == "KSPGMRES":
                legend = first, rest
        labels = [f"{name} (default)" if name == "two_stage_rand" else name for name in solvers]
        labels = [name + " (not split)" * (name == "Trilinos") for name in reversed(labels)]
        axes.set_yticks(range(len(solvers)), labels)
        axes.set(title=title, xlabel="seconds")
        axes.margins(x=0.15)
    figure.axes[0].legend(legend, ["SpMV and PC", "orthogonalization"], loc="lower right")
    figure.savefig(path, dpi=100)


def latency(delays, gains, path):
    """Plot the speed-up against the injected delay."""
    figure = Figure((6, 3.6), constrained_layout=True)
    axes = figure.subplots()
    for name, own in gains.items():
        axes.loglog([1e6 * delay for delay in delays[1:]], own[1:], "o-", label=name)
    axes.axhline(1, color="0.6", lw=1)
    axes.set(xlabel="delay added to each reduction (µs)", ylabel="speed-up over KSPGMRES")
    axes.set(title="Simulation: injected latency, not a real network", yticks=[0.5, 1, 2, 3, 4, 6])
    axes.yaxis.set(major_formatter=ScalarFormatter(), minor_formatter=NullFormatter())
    axes.legend()
    figure.savefig(path, dpi=100)
