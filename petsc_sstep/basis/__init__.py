"""The tall block of basis vectors. Nothing outside this package knows where its memory lives."""

from .block import NONE, Apply, Block, width
from .deferral import Deferral
from .placement import allocate, physical_memory
from .reduction import Reducer, Sum
from .signed import SignedRows
from .tracked import Basis, RankLoss

__all__ = [
    "NONE",
    "Apply",
    "Basis",
    "Block",
    "Deferral",
    "RankLoss",
    "Reducer",
    "SignedRows",
    "Sum",
    "allocate",
    "physical_memory",
    "width",
]
