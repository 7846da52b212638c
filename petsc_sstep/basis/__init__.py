"""The tall block of basis vectors. Nothing outside this package knows where its memory lives."""

from .block import NONE, Block, width
from .placement import allocate, missing_kernels, physical_memory
from .reduction import Reducer, Sum
from .tracked import Basis, RankLoss

__all__ = [
    "NONE",
    "Basis",
    "Block",
    "RankLoss",
    "Reducer",
    "Sum",
    "allocate",
    "missing_kernels",
    "physical_memory",
    "width",
]
