"""GMRES-DR as Morgan (2002) gives it, in NumPy, with Gram-Schmidt twice."""

import numpy as np
import scipy.linalg


def gmres_dr(operator, b, m, k, rtol=1e-8, most=3000):
    """Return the products that solve operator(x) = b, or None if `most` do not."""
    V, H = np.zeros((len(b), m + 1), b.dtype), np.zeros((m + 1, m), b.dtype)
    c, kept, products = np.zeros(m + 1, b.dtype), 0, 0
    V[:, 0], c[0] = b / np.linalg.norm(b), np.linalg.norm(b)
    while products < most:
        for j in range(kept, m):
            w, products = operator(V[:, j]), products + 1
            for _ in range(2):
                h = V[:, : j + 1].conj().T @ w
                w, H[: j + 1, j] = w - V[:, : j + 1] @ h, H[: j + 1, j] + h
            H[j + 1, j] = np.linalg.norm(w)
            V[:, j + 1] = w / (H[j + 1, j] or 1)
            U = np.linalg.qr(H[: j + 2, : j + 1], "complete")[0][:, -1]
            residual = U * np.vdot(U, c[: j + 2])
            if np.linalg.norm(residual) <= rtol * np.linalg.norm(b):
                return products
        values, vectors = scipy.linalg.eig(H.conj().T @ H, H[:m].conj().T)
        chosen = np.argsort(abs(values))[:k]
        G = vectors[:, chosen]
        if b.dtype.kind != "c":  # the real and imaginary parts, and a pair once
            lone = values[chosen[-1]].imag != 0 and np.count_nonzero(values[chosen].imag) % 2
            G = np.linalg.svd(np.hstack((G.real, G.imag)))[0][:, : k + int(lone)]
        kept = G.shape[1]
        P = np.linalg.qr(np.column_stack((np.vstack((G, np.zeros(kept))), residual)))[0]
        V[:, : kept + 1], leading = V @ P, P.conj().T @ H @ P[:m, :kept]
        H[:], c[:] = 0, 0
        H[: kept + 1, :kept], c[: kept + 1] = leading, P.conj().T @ residual
    return None
