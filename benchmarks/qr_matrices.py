"""The standard test matrices of block Gram-Schmidt, and the errors of a factorization."""

import numpy as np
from petsc4py import PETSc

from petsc_sstep import block_qr


def _conditioned(rows, columns, decades, rng):
    """Return a random matrix whose singular values are log-spaced over some decades."""
    U, V = (np.linalg.qr(rng.standard_normal((k, columns)))[0] for k in (rows, columns))
    return U * np.logspace(0, -decades, columns) @ V.T


def glued(rows, panels, step, across, within, seed=0):
    """Panels of condition 10^within, in a matrix of condition up to 10^(across + within)."""
    rng = np.random.default_rng(seed)
    W = np.linalg.qr(rng.standard_normal((step, step)))[0]
    panel = np.logspace(0, -within, step)[:, None] * W.T
    return _conditioned(rows, panels * step, across, rng) @ np.kron(np.eye(panels), panel)


def monomial(rows, panels, step, seed=0):
    """Panels [y, Ay, …] of a diagonal A, each from its own random y."""
    powers = np.vander(np.linspace(0.1, 1, rows), step, increasing=True)
    starts = np.random.default_rng(seed).random((panels, rows, 1))
    return np.hstack([y / np.linalg.norm(y) * powers for y in starts])


def piled(rows, panels, step, decades, seed=0):
    """Each panel is the one before plus a new one of condition 10^decades."""
    rng = np.random.default_rng(seed)
    return np.hstack(np.cumsum([_conditioned(rows, step, decades, rng) for _ in range(panels)], 0))


def laeuchli(rows, columns, eta):
    """A row of ones above η·I."""
    return np.vstack((np.ones(columns), eta * np.eye(rows - 1, columns)))


def laplace_powers(points, count):
    """The vectors v, Av, A²v, … for the 2D Laplacian A and v = A·1/‖A·1‖."""

    def apply(u):
        u = np.pad(u, 1)
        return 4 * u[1:-1, 1:-1] - u[2:, 1:-1] - u[:-2, 1:-1] - u[1:-1, 2:] - u[1:-1, :-2]

    vectors = [apply(np.ones((points, points)))]
    vectors[0] /= np.linalg.norm(vectors[0])
    while len(vectors) < count:
        vectors.append(apply(vectors[-1]))
    return np.column_stack([v.ravel() for v in vectors])


def dense_mat(array):
    """Distribute an array that every rank has."""
    mat = PETSc.Mat().createDense(array.shape)
    mat.setUp()
    mat.getDenseArray()[:] = array[slice(*mat.getOwnershipRange())]
    mat.assemble()
    return mat


def factor(array, **keywords):
    """Return block_qr's factors as arrays on every rank."""
    V = dense_mat(array)
    try:
        Q, R = block_qr(V, **keywords)
    finally:
        V.destroy()
    whole = np.vstack(PETSc.COMM_WORLD.tompi4py().allgather(Q.getDenseArray().copy()))
    Q.destroy()
    return whole, R


def errors(V, Q, R):
    """Return ‖I − QᴴQ‖ and ‖V − QR‖/‖V‖ in the 2-norm."""

    def norm(A):
        return np.sqrt(np.linalg.norm(A.conj().T @ A, 2))

    return np.linalg.norm(np.eye(len(R)) - Q.conj().T @ Q, 2), norm(V - Q @ R) / norm(V)
