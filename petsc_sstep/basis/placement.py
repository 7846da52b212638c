"""Choose the storage for the block from the type of the application's Vecs."""

import os
import sys
from functools import cache

import numpy as np
from petsc4py import PETSc

from ..compiled import WHY_MISSING
from .block import Block
from .fused import FusedBlock, instruction_sets
from .host import HostBlock

_OTHER_DEVICES = ("hip", "kokkos", "viennacl")


def allocate(template: PETSc.Vec, columns: int, kernels: str) -> Block:
    """Return a zero block of vectors like `template`, without communication."""
    kind = template.getType()
    if "cuda" in kind and not template.boundToCPU():
        return _cuda_block(template, columns)
    if any(name in kind for name in _OTHER_DEVICES) and template.getComm().getRank() == 0:
        _say_once(f"{kind} vectors are copied to the host and back in every iteration")
    needed = columns * template.getLocalSize() * np.dtype(PETSc.ScalarType).itemsize
    if needed > physical_memory():
        raise MemoryError(f"the basis needs {needed / 2**30:.3g} GiB on one rank")
    if kernels == "blas" or WHY_MISSING:
        return HostBlock(template, columns)
    return FusedBlock(template, columns, instruction_sets()[-1])


def physical_memory() -> int:
    """Return the bytes of memory in this machine."""
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")


def _cuda_block(template: PETSc.Vec, columns: int) -> Block:
    try:
        from . import cuda
    except ImportError as error:
        raise ImportError(
            "CUDA vectors need CuPy: run `pip install cupy-cuda12x` (cupy-cuda13x for CUDA 13); "
            f"importing it gave: {error}"
        ) from error
    if not hasattr(cuda.PETSc, "DeviceContext"):
        raise ImportError("CUDA vectors need PETSc and petsc4py 3.19 or newer")
    return cuda.CudaBlock(template, columns)


@cache
def _say_once(message: str) -> None:
    print(f"petsc_sstep: {message}", file=sys.stderr, flush=True)
