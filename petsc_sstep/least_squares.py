"""The small problem of a cycle.

After k steps, the basis Q̄ has k + 1 columns and Gram matrix R₂ᴴR₂. The vectors to which Op was
applied are Q̄Z, and [r/β, Op·Q̄Z] = Q̄K with K upper triangular; so K = [e, B] with B Hessenberg.
GMRES minimizes ‖R₂(βe − By)‖ and adds Q̄Zy to the solution. The ill-conditioned Z is never inverted
on that path.
"""

from typing import NamedTuple

import numpy as np

from . import small
from .compiled import compiled
from .small import Array


class Solution(NamedTuple):
    """A minimizer y for β = 1, and what it says about rounding errors."""

    y: Array
    coordinates: Array  # Zy
    weight: float  # the size of the terms that are summed to form the correction
    length: float  # the size of their sum


@compiled
def residual_norms(K: Array, R2: Array | None = None) -> list[float]:
    """Return the least residual norm after 0, 1, … k steps, for β = 1 and by default R₂ = I.

    The residual is the part of e along the left null vector u of R₂B, so with Kᴴu = e₁ its norm
    after j steps is 1/‖(R₂⁻ᴴu)[:j + 1]‖.
    """
    invariant = K[-1, -1] == 0
    if invariant:
        K = K.copy()
        K[-1, -1] = 1
    u = small.solve(K, small.identity(len(K), K.dtype)[:, 0], adjoint=True)
    solved = invariant and u[-1] != 0
    if R2 is not None:
        u = small.solve(R2, u, adjoint=True)
    # An overflow in u, which may leave a NaN, is a residual too small to represent.
    norms = np.fmax(1 / np.hypot.accumulate(abs(u), dtype=float), 0)
    if invariant:  # the residual vanishes, unless Op is singular on the invariant space
        norms[-1] = 0 if solved else norms[-2]
    return list(norms.tolist())


def minimize(K: Array, Z: Array, R2: Array, noise: float = 0.0) -> Solution:
    """Solve the least-squares problem over all steps that give a finite y.

    With `noise`, the error in Op per unit of input, use only as many steps as make the residual
    and the error of its estimate smallest together.
    """
    y, coordinates = np.zeros((2, len(Z)), K.dtype)
    k, weight, length = plain_minimizer(K, Z, R2, y, coordinates)
    if not k or (not noise and small.is_finite(y)):
        return Solution(y[:k], coordinates[:k], weight, length)
    R, g = _triangularized(K, R2)
    # Column j of Y is the minimizer over j + 1 steps.
    Y = small.solve(R[:k, :k], np.triu(np.repeat(g[:k, None], k, axis=1)))
    residuals = np.hypot.accumulate(abs(g[::-1]))[::-1][: k + 1]
    errors = np.append(0, noise * small.column_norms(small.column_norms(Z)[:k, None] * Y))
    k = int(np.nan_to_num(residuals + errors, nan=np.inf).argmin())
    return _solution(Z, Y[:k, k - 1])


@compiled
def plain_minimizer(
    K: Array, Z: Array, R2: Array, y: Array, coordinates: Array
) -> tuple[int, float, float]:
    """Fill in y and Zy up to any zero pivot. Return that many steps, the weight and the length."""
    R, g = _triangularized(K, R2)
    k = small.leading(R.diagonal() != 0)
    y[:k], coordinates[:k], weight, length = _solution(Z, small.solve(R[:k, :k], g[:k]))
    return k, weight, length


@compiled
@np.errstate(all="ignore")
def operator_norm(K: Array, Z: Array) -> float:
    """Estimate ‖Op‖ from below, by how it stretched the vectors that it was applied to."""
    sizes = abs(K[:, 1:]).max(axis=0) / abs(Z).max(axis=0, initial=0)
    return float(sizes[np.isfinite(sizes)].max(initial=0))


def ritz_values(K: Array, Z: Array, R2: Array | None = None) -> Array:
    """Return the eigenvalues of the Hessenberg matrix BZ⁻¹, in the metric R₂ if it is given."""
    B, k = K[:, 1:], len(Z)
    if R2 is not None:
        B, Z = R2 @ B, R2[:k, :k] @ Z
    H = small.solve(Z, small.adjoint(B[:k]), adjoint=True)
    return small.eigenvalues(H).conj() if k and small.is_finite(H) else np.empty(0)


def _triangularized(K: Array, R2: Array) -> tuple[Array, Array]:
    """Return the upper triangular R and the g for which the problem is to minimize ‖g − Ry‖."""
    M = R2 @ K
    R = small.triangularize(np.concatenate((M[:, 1:], M[:, :1]), axis=1))
    return R[:, :-1], R[:, -1]


def _solution(Z: Array, y: Array) -> Solution:
    Z = Z[: len(y), : len(y)]
    coordinates = Z @ y
    return Solution(y, coordinates, small.norm(small.column_norms(Z) * y), small.norm(coordinates))
