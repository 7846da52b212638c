"""Factorizations of the small replicated matrices, straight through LAPACK.

SciPy's checked wrappers cost more than these factorizations do.
"""

from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import get_lapack_funcs

Array = NDArray[Any]


@cache
def _lapack(name: str, dtype: np.dtype[Any]) -> Any:
    return get_lapack_funcs(name, dtype=dtype)


@cache
def epsilon(dtype: np.dtype[Any]) -> float:
    """Return the machine precision of a real or complex type."""
    return float(np.finfo(dtype).eps)


def adjoint(A: Array) -> Array:
    """Return Aᴴ, without a copy if A is real."""
    return A.conj().T if A.dtype.kind == "c" else A.T


def column_norms(A: Array) -> Array:
    """Return the 2-norm of each column."""
    return np.sqrt(np.einsum("ij,ji->j", A, adjoint(A)).real)


def leading(flags: Array) -> int:
    """Count the true entries before the first false one."""
    return len(flags) if flags.all() else int(flags.argmin())


def cholesky(G: Array) -> Array:
    """Return the upper Cholesky factor of the largest leading part of G that has one."""
    while len(G):
        R, info = _lapack("potrf", G.dtype)(G)
        rank = info - 1 if info else leading(np.isfinite(R.diagonal()))
        if rank == len(G):
            return R
        G = G[:rank, :rank]
    return G


def householder(A: Array) -> tuple[Array, Array]:
    """Return the thin QR factors of A, with the diagonal of R non-negative."""
    reflectors, tau, _ = _lapack("geqrfp", A.dtype)(A)
    R = reflectors[: len(tau)] * _upper(len(tau))
    return _lapack("orgqr", A.dtype)(reflectors, tau, overwrite_a=True)[0], R


def triangularize(A: Array) -> Array:
    """Return the R of a square A's QR factorization."""
    return np.triu(_lapack("geqrf", A.dtype)(A, lwork=32 * len(A))[0])


def solve(R: Array, B: Array, *, adjoint: bool = False) -> Array:
    """Return R⁻¹B or R⁻ᴴB for an upper triangular R. From a zero pivot on, it is not finite."""
    if not len(R):
        return B
    if not R.diagonal().all():
        R = R + np.diag(R.diagonal() == 0) * np.finfo(R.dtype).tiny
    return _lapack("trtrs", R.dtype)(R, B, trans=2 if adjoint else 0)[0]


def inverse_columns(R: Array, start: int) -> Array:
    """Return the columns of R⁻¹ from `start` on, for an upper triangular R."""
    return solve(R, np.eye(len(R), len(R) - start, -start, R.dtype, "F"))


@cache
def _upper(width: int) -> Array:
    return np.tri(width, dtype=bool).T
