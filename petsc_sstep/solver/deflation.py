"""Deflated restarts: R. B. Morgan, *GMRES with deflated restarting* (2002).

A cycle ends with Op·V[:, :m] = VH for an orthonormal V. Its residual, and those of all harmonic
Ritz pairs, are multiples of Vu, where u is the left null vector of H. So if P spans u and some
harmonic Ritz vectors G, then Op·VG = VP·PᴴHG, and the next cycle can go on from VP.
"""

import numpy as np

from ..kernels import small
from ..kernels.small import EPSILON, SCALAR, Array, adjoint
from .cycle import Cycle
from .state import State
from .verification import Outcome

# The kept relation is never recomputed. It is dropped when the true residual's norm is this far
# from the estimate, since the part of it outside the kept space would never be reduced. Dropping it
# any sooner costs products: by now, that part is most of the residual, and it is only noise.
_PARTED = 0.5
_DEFECT = EPSILON**0.6  # of the relation, beside ‖H‖: more than a wide block's own errors


def compress(state: State, cycle: Cycle, outcome: Outcome) -> Array | None:
    """Replace the basis by what is to be kept, and return its K; or None, for a plain restart."""
    space = state.space
    wanted = min(state.settings.deflate, space.steps - 2)
    complete = outcome.whole and cycle.steps == cycle.krylov.steps == space.steps
    if wanted < 1 or not complete or cycle.krylov.invariant:
        return None
    if not abs(outcome.norm - cycle.estimate) <= _PARTED * cycle.estimate:
        return None
    problem = cycle.problem()
    with np.errstate(all="ignore"):
        K, Z = problem.orthonormal()
        found = _kept_space(K, problem.hessenberg(), wanted)
        if found is None:
            return None
        P, kept = found
        combinations = P if problem.R2 is None else small.solve(problem.R2, P)
        combinations = space.shortcuts.stored(combinations)
        directions = small.solve(Z, P[:-1, :-1])
    if not (small.is_finite(combinations) and small.is_finite(directions)):
        return None
    cycle.krylov.settle()
    space.block.transform(combinations)
    if space.directions is not None:
        space.directions.transform(directions)
    return kept


def harmonic(H: Array, u: Array) -> Array:
    """Return the square matrix whose eigenpairs are H's harmonic Ritz pairs."""
    return H[:-1] - np.outer(u[:-1] / u[-1], H[-1])


def _kept_space(K: Array, H: Array, wanted: int) -> tuple[Array, Array] | None:
    """Return P, and the K of the basis VP."""
    try:
        u = np.linalg.solve(adjoint(K), small.identity(len(K))[0])
    except np.linalg.LinAlgError:
        return None
    u /= np.linalg.norm(u)
    G = _invariant_subspace(harmonic(H, u), wanted)
    if G is None:
        return None
    P = np.zeros((len(H), G.shape[1] + 1), SCALAR)
    P[:-1, :-1], P[:, -1] = G, u
    for _ in range(2):
        P[:-1, -1] -= G @ (adjoint(G) @ P[:-1, -1])
        P[:, -1] /= np.linalg.norm(P[:, -1])
    images = H @ G
    kept = adjoint(P) @ np.column_stack((u, images))
    defect = np.linalg.norm(images - P @ kept[:, 1:])
    return (P, kept) if defect <= _DEFECT * np.linalg.norm(H) else None


def _invariant_subspace(T: Array, wanted: int) -> Array | None:
    """Return Schur vectors for T's smallest eigenvalues; one more, if that completes a pair.

    Eigenvectors would span the same space, but may be nearly dependent.
    """
    if not small.is_finite(T):
        return None
    form, _, *parts, vectors, _, failed = small.lapack("gees")(lambda *_: 0, T)
    if failed:
        return None
    select = np.zeros(len(T), np.intc)
    sizes = abs(parts[0]) if len(parts) == 1 else np.hypot(*parts)
    select[np.argsort(sizes, kind="stable")[:wanted]] = 1
    _, vectors, *_, count, _, _, failed = small.lapack("trsen")(select, form, vectors, job="N")
    return None if failed else vectors[:, :count]
