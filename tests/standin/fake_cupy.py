"""The part of CuPy that the package uses, with CuPy's own parameter names."""

import ctypes
import types
from contextlib import contextmanager

import numpy as np
from scipy.linalg import solve_triangular

from .machine import machine


class ndarray:
    __array_ufunc__ = None

    def __init__(self, memory):
        self._memory, self.shape, self.dtype = memory, memory.shape, memory.dtype
        self.data = types.SimpleNamespace(ptr=memory.ctypes.data)

    def __array__(self, *arguments, **keywords):
        raise TypeError("Implicit conversion to a NumPy array is not allowed")

    def __getitem__(self, key):
        return ndarray(self._memory[key])

    def __dlpack__(self):
        assert machine.current_device == machine.device
        return types.SimpleNamespace(pointer=self.data.ptr, size=self._memory.size, used=False)


def _operands(*arrays):
    machine.launch("cupy")
    assert all(type(a) is ndarray for a in arrays), "a host array was passed to a kernel"
    assert all(a._memory.flags.f_contiguous and a._memory.size for a in arrays), "CuPy would copy"
    assert len({a.dtype for a in arrays}) == 1
    return [a._memory for a in arrays]


def zeros(shape, dtype=float, order="C"):
    machine.launch("cupy")
    assert order == "F"
    return ndarray(machine.allocate(shape, dtype))


def asarray(a, dtype=None, order=None):
    assert type(a) is np.ndarray
    return ndarray(machine.transfer(a, zeros(a.shape, dtype, order)._memory))


def asnumpy(a):
    return machine.transfer(*_operands(a), np.empty(a.shape, a.dtype))


def multiply(x1, x2, out=None):
    source, target = _operands(x1, out)
    target[...] = source * x2


def gemm(transa, transb, a, b, out=None, alpha=1.0, beta=0.0):
    assert transb == "N"
    left, right = _operands(a, b)
    product = alpha * {"N": left, "H": left.conj().T}[transa] @ right
    out = zeros(product.shape, a.dtype, "F") if out is None else out
    return _accumulate(product, beta, out, a, b)


def gemv(transa, alpha, a, x, beta, y):
    assert transa == "N" and len(x.shape) == len(y.shape) == 1
    matrix, vector = _operands(a, x)
    _accumulate(alpha * matrix @ vector, beta, y, a, x)


def _accumulate(product, beta, out, *inputs):
    target, *sources = _operands(out, *inputs)
    assert product.shape == target.shape
    assert not any(np.shares_memory(target, source) for source in sources)
    target[...] = product + beta * target if beta else product
    return out


ENUMS = {
    "CUBLAS_SIDE_RIGHT": 1,
    "CUBLAS_FILL_MODE_UPPER": 1,
    "CUBLAS_OP_N": 0,
    "CUBLAS_DIAG_NON_UNIT": 0,
}


def _trsm(dtype):
    def trsm(handle, side, uplo, trans, diag, m, n, alpha, Aarray, lda, Barray, ldb):
        machine.launch("cupy")
        assert (handle, side, uplo, trans, diag) == (machine.device, *ENUMS.values())
        assert lda >= n > 0 and ldb >= m > 0
        scale = np.frombuffer(ctypes.string_at(alpha, np.dtype(dtype).itemsize), dtype)
        R = machine.at(Aarray, lda * n, dtype).reshape((lda, n), order="F")[:n]
        B = machine.at(Barray, ldb * n, dtype).reshape((ldb, n), order="F")[:m]
        B[...] = scale * solve_triangular(R, B.T, trans="T", check_finite=False).T

    return trsm


TRSM = {f"{k}trsm": _trsm(t) for k, t in zip("sdcz", ("f4", "f8", "c8", "c16"), strict=True)}


@contextmanager
def _switched(name, value):
    before = getattr(machine, name)
    setattr(machine, name, value)
    yield
    setattr(machine, name, before)


class _Scope:
    def __init__(self, name, value):
        self._setting, self._open = (name, value), []

    def __enter__(self):
        self._open.append(_switched(*self._setting))
        self._open[-1].__enter__()

    def __exit__(self, *error):
        self._open.pop().__exit__(None, None, None)


class Device(_Scope):
    def __init__(self, device=None):
        super().__init__("current_device", device)
        self.id = self.cublas_handle = device

    def synchronize(self):
        machine.in_flight = None


def get_default_memory_pool():
    return types.SimpleNamespace(free_all_blocks=lambda: None)


def modules():
    def module(name, *functions, **members):
        result = types.ModuleType(name)
        vars(result).update({function.__name__: function for function in functions}, **members)
        return result

    stream = types.SimpleNamespace(null=_Scope("cupy_stream", "null"))
    cuda = module("cupy.cuda", Device, Stream=stream, cublas=module("backend", **ENUMS, **TRSM))
    functions = zeros, asarray, asnumpy, multiply, get_default_memory_pool
    cupy = module("cupy", *functions, cuda=cuda, cublas=module("cupy.cublas", gemm, gemv))
    return {"cupy": cupy, "cupy.cuda": cuda}
