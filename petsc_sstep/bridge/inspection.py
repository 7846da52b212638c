"""What can be known about a Mat or a PC from its type, and from the types inside it.

All of it is local to one rank, and has no side effect.
"""

import ctypes
from collections.abc import Iterable
from functools import cache

from petsc4py import PETSc

from .library import HANDLES, NAME, Handle, address, call, fetch, getter, silenced

# From most known to least:
LINEAR = 0  # PETSc's own code, and a fixed linear map
VARYING = 1  # a library's code, which may be nonlinear, or start from what its output holds
FOREIGN = 2  # the application's code, which may also need ghost entries, or inputs of norm 1

_MULT, _MULT_TRANSPOSE = 3, 5  # of MatOperation
_ASSEMBLED = "aij", "dense", "sell", "diagonal"
_DIRECT = {
    *(b"none", b"jacobi", b"pbjacobi", b"vpbjacobi", b"sor", b"eisenstat", b"kaczmarz"),
    *(b"ilu", b"icc", b"lu", b"cholesky", b"qr", b"svd", b"spai"),
}
_PACKAGES = {b"hypre", b"ml", b"amgx", b"fieldsplit"}
_WITHOUT_SCHUR = 0, 1, 2  # of PCCompositeType: additive, multiplicative, and symmetrically so
_BLOCKS = {b"bjacobi": "PCBJacobiGetSubKSP", b"asm": "PCASMGetSubKSP", b"gasm": "PCGASMGetSubKSP"}
_INNER = {b"ksp": "PCKSPGetKSP", b"redundant": "PCRedundantGetKSP"}
_SINGLE = {b"preonly", b"none"}
_STATIONARY = {b"richardson", b"chebyshev"}

# These run in every solve with PETSc's default preconditioner.
_operation, _pc = getter("MatGetOperation"), getter("KSPGetPC")
_ksp_type, _pc_type = getter("KSPGetType", NAME), getter("PCGetType", NAME)


def of_matrix(mat: PETSc.Mat, transpose: bool = False) -> int:
    """Classify a Mat's product."""
    kind = mat.getType()
    if kind == "nest":
        rows, columns = mat.getNestSize()
        blocks = (mat.getNestSubMatrix(i, j) for i in range(rows) for j in range(columns))
        return max((of_matrix(b, transpose) for b in blocks if b.handle), default=LINEAR)
    product = _operation(mat.handle, _MULT_TRANSPOSE if transpose else _MULT)
    return LINEAR if _is_assembled(kind, product) else FOREIGN


def of_preconditioner(pc: PETSc.PC, kind: str) -> int:
    """Classify the application of a PC of this type that is set up."""
    if kind != "fieldsplit":
        return _of_pc(pc.handle, kind.encode())
    if fetch("PCFieldSplitGetType", pc.handle) not in _WITHOUT_SCHUR:
        return VARYING
    parts = [_of_ksp(ksp.handle) for ksp in pc.getFieldSplitSubKSP()]
    return _enclosed([*parts, *map(of_matrix, pc.getOperators())])


@cache
def _is_assembled(kind: str, product: int | None) -> bool:
    """``MatSetOperation`` can replace the product of any type."""
    return any(name in kind for name in _ASSEMBLED) and _home(product) == _home(address("MatMult"))


def _home(function: int | None) -> int | None:
    """Return where the library that holds a function is loaded."""
    information = (Handle * 4)()  # Dl_info
    ctypes.PyDLL(None).dladdr(Handle(function), information)
    base: int | None = information[1]
    return base


def _of_pc(pc: int, kind: bytes) -> int:
    if kind in _DIRECT:
        return LINEAR
    if kind in _BLOCKS:
        return _enclosed(map(_of_ksp, getter(_BLOCKS[kind], HANDLES)(pc)))
    if kind in _INNER:
        return _of_ksp(fetch(_INNER[kind], pc))
    if kind in (b"mg", b"gamg"):
        return _of_multigrid(pc)
    return VARYING if kind in _PACKAGES else FOREIGN


def _enclosed(parts: Iterable[int]) -> int:
    """Classify a PC whose parts see only Vecs of their own."""
    return VARYING if any(parts) else LINEAR


def _of_multigrid(pc: int) -> int:
    prefix = getter("PCGetOptionsPrefix", NAME)(pc).decode()
    # Asking for a smoother on the way up would create one, so such a cycle stays unknown.
    levels = [VARYING if PETSc.Options(prefix or None).hasName("pc_mg_distinct_smoothup") else 0]
    count = fetch("PCMGGetLevels", pc)
    for level in range(count):
        smoother = fetch("PCMGGetSmoother", pc, level)
        levels.append(_of_ksp(smoother, smooths=True))
        if level:
            transfer = fetch("PCMGGetInterpolation", pc, level)
            levels.append(_of_handle(transfer))
    return max(levels) if count else VARYING


def _of_ksp(ksp: int | None, smooths: bool = False) -> int:
    if not ksp:
        return FOREIGN
    kind = _ksp_type(ksp)
    pc = _pc(ksp)
    inside = _of_inner_pc(pc)
    if kind in _SINGLE and not smooths:
        return inside
    mat = Handle()
    call("PCGetOperators", Handle(pc), ctypes.byref(mat), None)
    fixed = kind in _SINGLE or (
        smooths and kind in _STATIONARY and fetch("KSPGetNormType", ksp) == 0
    )
    return max(inside, _of_handle(mat.value), LINEAR if fixed else VARYING)


def _of_inner_pc(pc: int) -> int:
    """Unlike the outermost one, it may not be set up before its first application."""
    kind = _pc_type(pc)
    if kind in _DIRECT:
        return LINEAR
    try:
        with silenced():
            return _of_pc(pc, kind)
    except PETSc.Error:
        return VARYING


def _of_handle(mat: int | None) -> int:
    if not mat:
        return FOREIGN
    kind = getter("MatGetType", NAME)(mat).decode()
    return LINEAR if _is_assembled(kind, _operation(mat, _MULT)) else FOREIGN
