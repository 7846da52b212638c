"""The tall block of basis vectors. Nothing outside this package knows where its memory lives."""

from .block import NONE, Apply, Block, width
from .columns import Basis, RankLoss
from .memory import physical_memory
from .placement import allocate
from .reduction import Reducer, Sum
from .signed import HashedRows, SignedRows

__all__ = [
    "NONE",
    "Apply",
    "Basis",
    "Block",
    "HashedRows",
    "RankLoss",
    "Reducer",
    "SignedRows",
    "Sum",
    "allocate",
    "physical_memory",
    "width",
]
