"""Block orthogonalization schemes, after Yamazaki, Higgins, Boman and Szyld."""

from collections.abc import Callable
from functools import partial

from .intra import cholqr2, rand_cholqr, recursive_cholqr2
from .one_stage import BCGS2, CGS2
from .protocol import Orthogonalization
from .shortcuts import Shortcuts
from .two_stage import Sketched, TwoStagePIP, TwoStageRand

__all__ = ["SCHEMES", "Orthogonalization", "Shortcuts"]

SCHEMES: dict[str, Callable[[], Orthogonalization]] = {
    "cgs2": CGS2,
    "bcgs2_cholqr2": partial(BCGS2, cholqr2),
    "bcgs2_recursive_cholqr": partial(BCGS2, recursive_cholqr2),
    "bcgs2_randcholqr": partial(BCGS2, rand_cholqr, embeds="panel"),
    "two_stage_pip": TwoStagePIP,
    "two_stage_rand": TwoStageRand,
    "sketched": Sketched,
}
