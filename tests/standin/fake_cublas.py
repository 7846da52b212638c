"""cuBLAS as CuPy binds it, on addresses; and above it CuPy's own Python wrappers, if installed."""

import ctypes
import importlib.util
import sys
import types
from pathlib import Path
from unittest import mock

import numpy as np
from scipy.linalg import solve_triangular

from .machine import machine

ENUMS = {
    "CUBLAS_SIDE_RIGHT": 1,
    "CUBLAS_FILL_MODE_UPPER": 1,
    "CUBLAS_OP_N": 0,
    "CUBLAS_DIAG_NON_UNIT": 0,
    "CUBLAS_OP_T": 1,
    "CUBLAS_OP_C": 2,
    "CUBLAS_POINTER_MODE_HOST": 0,
}
_TYPES = dict(zip("sdcz", map(np.dtype, ("f4", "f8", "c8", "c16")), strict=True))
_SPEC = importlib.util.find_spec("cupy")
WRAPPERS = _SPEC and Path(_SPEC.origin).with_name("cublas.py")


def _functions(dtype):
    def number(pointer):
        return np.frombuffer(ctypes.string_at(pointer, dtype.itemsize), dtype)[0]

    def matrix(pointer, rows, columns, ld, operation=0):
        assert ld >= rows > 0 and columns > 0
        machine.moved += rows * columns * dtype.itemsize
        flat = machine.at(pointer, ld * (columns - 1) + rows, dtype)
        strides = dtype.itemsize, ld * dtype.itemsize
        entries = np.lib.stride_tricks.as_strided(flat, (rows, columns), strides)
        return (entries, entries.T, entries.conj().T)[operation]

    def gemm(handle, transa, transb, m, n, k, alpha, A, lda, B, ldb, beta, C, ldc):
        machine.launch("cupy")
        assert handle == machine.device
        left = matrix(A, *((k, m) if transa else (m, k)), lda, transa)
        right, result = (
            matrix(B, *((n, k) if transb else (k, n)), ldb, transb),
            matrix(C, m, n, ldc),
        )
        assert not np.shares_memory(result, left) and not np.shares_memory(result, right)
        kept = number(beta) * matrix(C, m, n, ldc) if number(beta) else 0
        with np.errstate(all="ignore"):
            result[...] = number(alpha) * left @ right + kept

    def gemv(handle, trans, m, n, alpha, A, lda, x, incx, beta, y, incy):
        assert (trans, incx, incy) == (0, 1, 1)
        gemm(handle, 0, 0, m, 1, n, alpha, A, lda, x, n, beta, y, m)

    def trsm(handle, side, uplo, trans, diag, m, n, alpha, Aarray, lda, Barray, ldb):
        machine.launch("cupy")
        assert (handle, side, uplo, trans, diag) == (machine.device, *list(ENUMS.values())[:4])
        R, B = matrix(Aarray, n, n, lda), matrix(Barray, m, n, ldb)
        solved = solve_triangular(R, B.T, trans="T", check_finite=False).T
        matrix(Barray, m, n, ldb)[...] = number(alpha) * solved

    return gemm, gemv, trsm


FUNCTIONS = {f"{k}{f.__name__}": f for k, dtype in _TYPES.items() for f in _functions(dtype)}
backend = types.SimpleNamespace(
    **ENUMS, **FUNCTIONS, getPointerMode=lambda handle: 0, setPointerMode=lambda handle, mode: None
)


def wrappers(cupy):
    """Return the module `cupy.cublas`."""
    if not WRAPPERS:
        return _bare_wrappers(cupy)
    device = types.SimpleNamespace(get_cublas_handle=lambda: machine.current_device)
    imports = {
        "cupy": types.SimpleNamespace(**vars(cupy), _core=None),
        "cupy.cuda": types.SimpleNamespace(device=device),
        "cupy.linalg": types.SimpleNamespace(_util=None),
        "cupy_backends.cuda.libs": types.SimpleNamespace(cublas=backend),
    }
    spec = importlib.util.spec_from_file_location("cupy.cublas", WRAPPERS)
    module = importlib.util.module_from_spec(spec)
    with mock.patch.dict(sys.modules, imports):
        spec.loader.exec_module(module)
    return module


def _bare_wrappers(cupy):
    """Without CuPy: the two calls that the package makes, for column-major operands."""

    def gemm(transa, transb, a, b, out=None, alpha=1.0, beta=0.0):
        m, k = a.shape if transa == "N" else a.shape[::-1]
        n = b.size // k
        out = cupy.empty((m, n), a.dtype, "F") if out is None else out
        assert transb == "N" and len(b) == k and all(x._f_contiguous for x in (a, b, out))
        alpha, beta = (np.array(value, a.dtype) for value in (alpha, beta))
        _functions(a.dtype)[0](
            *(machine.current_device, 2 * (transa == "H"), 0, m, n, k, alpha.ctypes.data),
            *(a.data.ptr, len(a), b.data.ptr, k, beta.ctypes.data, out.data.ptr, m),
        )
        return out

    def gemv(transa, alpha, a, x, beta, y):
        gemm(transa, "N", a, x, y, alpha, beta)

    return types.SimpleNamespace(gemm=gemm, gemv=gemv)
