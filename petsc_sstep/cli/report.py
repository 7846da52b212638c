"""What `compare` and `tune` both print and write."""

import json
import math
from argparse import Namespace
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from petsc4py import PETSc

from . import system
from .measure import Run

show = PETSc.Sys.Print


def check_outputs(request: Namespace) -> None:
    """Fail before the solves, rather than lose their results."""
    for path in request.json, request.plot:
        system.check_writable(path, request)
    if request.plot:
        if find_spec("matplotlib") is None:
            raise ValueError("--plot needs matplotlib: run `pip install matplotlib`")
        from . import plot

        plot.check_format(request.plot)


def option_line(options: dict[str, str]) -> str:
    """Return options as they are typed."""
    return " ".join(f"-{name} {value or ''}".strip() for name, value in options.items())


def write(request: Namespace, A: PETSc.Mat, runs: list[Run], results: dict[str, Any]) -> None:
    """Write the JSON and the picture, if they were asked for."""
    if request.json:
        for record in results["runs"]:
            if not math.isfinite(record.get("true_residual", 0)):
                record["true_residual"] = None  # JSON has no NaN
            if "history" in record:
                record["history"] = [norm for norm in record["history"] if math.isfinite(norm)]
        whole = {
            "format": 1,
            "problem": request.problem,
            "unknowns": A.getSize()[0],
            "ranks": PETSc.COMM_WORLD.getSize(),
            "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
            **results,
        }
        system.on_first_rank(
            lambda: Path(request.json).write_text(json.dumps(whole, indent=1) + "\n")
        )
    if request.plot:
        from . import plot

        system.on_first_rank(lambda: plot.draw(runs, request.plot))
