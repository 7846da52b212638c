"""Factorizations of the small replicated matrices.

Those that every block needs have twins in C. Their definitions here go straight to LAPACK, since
SciPy's checked wrappers cost more than the factorizations do.
"""

import cmath
from functools import cache, lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from .compiled import compiled

Array = NDArray[Any]

SCALAR = np.dtype(PETSc.ScalarType)
EPSILON = float(np.finfo(SCALAR).eps)
TINY = float(np.finfo(SCALAR).tiny)
GRAM_BOUND: float = EPSILON**-0.25  # up to this condition, a Gram matrix leaves half of the digits


@cache
def lapack(name: str) -> Any:
    """Return a LAPACK routine. SciPy takes longer to import than many solves do, so it waits."""
    from scipy.linalg import get_lapack_funcs

    return get_lapack_funcs(name, dtype=SCALAR)


def adjoint(A: Array) -> Array:
    """Return Aᴴ, without a copy if A is real."""
    return A.conj().T if A.dtype.kind == "c" else A.T


def column_norms(A: Array) -> Array:
    """Return the 2-norm of each column."""
    return np.sqrt(np.add.reduce((A * A.conj()).real))


@compiled
def is_finite(A: Array) -> bool:
    """Tell whether every entry is finite."""
    return cmath.isfinite(np.add.reduce(A, None)) or bool(np.isfinite(A).all())


def leading(flags: Array) -> int:
    """Count the true entries before the first false one."""
    first = flags.tobytes().find(0)
    return len(flags) if first < 0 else first


def within_bound(values: list[float], bound: float) -> int:
    """Count the values before the first that is above the bound, or NaN."""
    for count, value in enumerate(values):
        if not value <= bound:
            return count
    return len(values)


def cholesky(G: Array, known: Array | None = None) -> Array:
    """Return the upper Cholesky factor of the largest leading part of G that has one.

    If the factor of the first columns is `known`, G holds only the others.
    """
    R = np.zeros((len(G), len(G)), G.dtype)
    if known is not None:
        R[: len(known), : len(known)] = known
    rank = continue_cholesky(R, G)
    return R[:rank, :rank]


@compiled
def continue_cholesky(R: Array, G: Array) -> int:
    """Fill in R's last columns from those of the Gram matrix; return the columns that are sound."""
    old = len(G) - G.shape[1]
    R[:old, old:] = C = solve(R[:old, :old], G[:old], adjoint=True)
    G = G[old:] - adjoint(C) @ C
    while len(G):
        factor, info = lapack("potrf")(G)
        rank = info - 1 if info else leading(np.isfinite(factor.diagonal()))
        if rank == len(G):
            R[old : old + rank, old : old + rank] = factor
            break
        G = G[:rank, :rank]
    return old + len(G)


@compiled
def distortion(R: Array, start: int) -> list[float]:
    """Return max(‖Re‖, ‖R⁻¹e‖) for the unit vectors e from `start` on; 1 if R is orthogonal."""
    stretch, shrinkage = column_norms(R[:, start:]), column_norms(inverse_columns(R, start))
    return list(np.maximum(stretch, shrinkage).tolist())


@compiled
def amplification(R: Array, start: int) -> list[float]:
    """Return ‖R⁻¹e‖ for the unit vectors e from `start` on, with R's columns scaled to norm 1.

    If X = QR, a column of Q is the combination R⁻¹e of X's, and inherits their errors that much.
    """
    return list(column_norms(inverse_columns(R / column_norms(R), start)).tolist())


@compiled
def change_basis(X: Array, q: int, C: Array | None, v: int, R: Array | None) -> None:
    """Rewrite coordinates X, now that the old V is QC + (new V)R. Q starts at q, and V at v."""
    if C is not None:
        X[q : q + len(C)] += C @ X[v : v + C.shape[1]]
    if R is not None:
        X[v : v + len(R)] = (R * _upper(len(R))) @ X[v : v + len(R)]


class GrowingQR:
    """Householder QR of a matrix that is given a few columns at a time."""

    def __init__(self) -> None:
        self._reflectors = self._tau = np.empty(0)

    def append(self, A: Array, after: int) -> tuple[Array, Array]:
        """Put A after the first columns; return the new columns of R, split at the diagonal.

        The diagonal is non-negative. Any columns beyond `after` are forgotten.
        """
        rows, width = A.shape
        if after + width > len(self._tau):
            reflectors = np.empty((rows, 2 * (after + width)), A.dtype, "F")
            tau = np.empty(2 * (after + width), A.dtype)
            if after:
                reflectors[:, :after], tau[:after] = self._reflectors[:, :after], self._tau[:after]
            self._reflectors, self._tau = reflectors, tau
        R = np.zeros((after + width, width), A.dtype)
        householder(self._reflectors, self._tau, A, R)
        return R[:after], R[after:]


@compiled
def householder(reflectors: Array, tau: Array, A: Array, R: Array) -> None:
    """Apply the reflectors so far to A, add its own, and put its columns of the factor in R.

    R starts as zeros, and its shape tells how many columns came before.
    """
    width, after = A.shape[1], len(R) - A.shape[1]
    if after:
        transpose = "C" if A.dtype.kind == "c" else "T"
        # A small workspace selects the unblocked algorithm, the faster for few columns.
        factors = reflectors[:, :after], tau[:after]
        A = lapack("ormqr")("L", transpose, *factors, A, width)[0]
    factored, tau[after : len(R)], _ = lapack("geqrfp")(A[after:])
    reflectors[after:, after : len(R)] = factored
    R[:after], R[after:] = A[:after], factored[:width] * _upper(width)


def solve(R: Array, B: Array, *, adjoint: bool = False) -> Array:
    """Return R⁻¹B or R⁻ᴴB for an upper triangular R."""
    X = np.array(B, SCALAR, order="C")
    substitute(R, X, adjoint)
    return X


@compiled
def substitute(R: Array, X: Array, adjoint: bool) -> None:
    """Overwrite X with R⁻¹X or R⁻ᴴX. A zero pivot counts as a tiny one."""
    if len(R):
        R = R + np.diag(R.diagonal() == 0) * TINY
        X[...] = lapack("trtrs")(R, X, 0, 2 if adjoint else 0)[0]


def inverse_columns(R: Array, start: int) -> Array:
    """Return the columns of R⁻¹ from `start` on, for an upper triangular R."""
    return solve(R, identity(len(R))[:, start:])


def identity(size: int) -> Array:
    """Return a read-only identity matrix."""
    return _identity(1 << size.bit_length())[:size, :size]


def enlarged(A: Array, size: int) -> Array:
    """Return square matrices of a larger size, with those of A in their corners."""
    larger = np.zeros((*A.shape[:-2], size, size), SCALAR)
    larger[..., : A.shape[-2], : A.shape[-1]] = A
    return larger


@cache
def _identity(size: int) -> Array:
    eye = np.eye(size, dtype=SCALAR, order="F")
    eye.flags.writeable = False
    return eye


@lru_cache(64)
def _upper(width: int) -> Array:
    return np.tri(width, dtype=bool).T
