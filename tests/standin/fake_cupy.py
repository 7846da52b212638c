"""The part of CuPy that the package uses, with CuPy's own parameter names."""

import types
from contextlib import contextmanager

import numpy as np

from . import fake_cublas
from .machine import machine
from .raw_kernel import RawKernel


class ndarray:
    __array_ufunc__ = None

    def __init__(self, memory, uploaded=False):
        self._memory, self.uploaded = memory, uploaded
        self.shape, self.dtype = memory.shape, memory.dtype
        self.ndim, self.size = memory.ndim, memory.size
        self._f_contiguous, self._c_contiguous = (
            memory.flags.f_contiguous,
            memory.flags.c_contiguous,
        )
        self.data = types.SimpleNamespace(ptr=memory.ctypes.data)

    def __array__(self, *arguments, **keywords):
        raise TypeError("Implicit conversion to a NumPy array is not allowed")

    def __len__(self):
        return len(self._memory)

    def __getitem__(self, key):
        return ndarray(self._memory[key], self.uploaded)

    def __dlpack__(self):
        assert machine.current_device == machine.device
        return types.SimpleNamespace(pointer=self.data.ptr, size=self._memory.size, used=False)

    def copy(self, order="C"):
        result = empty(self.shape, self.dtype, order)
        copyto(result, self)
        return result

    def span(self):
        assert self._f_contiguous or self._c_contiguous
        return self.data.ptr, self.data.ptr + self._memory.nbytes


def _operands(*arrays):
    machine.launch("cupy")
    assert all(type(a) is ndarray for a in arrays), "a host array was passed to a kernel"
    assert len({a.dtype for a in arrays}) == 1
    machine.moved += sum(a._memory.nbytes for a in arrays)
    return [a._memory for a in arrays]


def zeros(shape, dtype=float, order="C"):
    machine.launch("cupy")
    return ndarray(machine.allocate(shape, dtype, order))


def empty(shape, dtype=float, order="C"):
    result = zeros(shape, dtype, order)
    result._memory[...] = np.nan
    return result


def asarray(a, dtype=None, order=None):
    assert type(a) is np.ndarray
    return ndarray(machine.transfer(a, zeros(a.shape, dtype, order)._memory), uploaded=True)


def asnumpy(a):
    return machine.download(*_operands(a), np.empty(a.shape, a.dtype))


def copyto(dst, src):
    np.copyto(*_operands(dst, src))


def multiply(x1, x2, out=None):
    source, target = _operands(x1, out)
    with np.errstate(all="ignore"):
        target[...] = source * x2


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
        self.attributes = machine.attributes

    def synchronize(self):
        machine.wait()


def get_default_memory_pool():
    return types.SimpleNamespace(free_all_blocks=lambda: None)


def modules():
    def module(name, *functions, **members):
        result = types.ModuleType(name)
        vars(result).update({function.__name__: function for function in functions}, **members)
        return result

    stream = types.SimpleNamespace(null=_Scope("cupy_stream", "null"))
    cuda = module("cupy.cuda", Device, Stream=stream, cublas=fake_cublas.backend)
    functions = zeros, empty, asarray, asnumpy, copyto, multiply, get_default_memory_pool
    cupy = module("cupy", ndarray, RawKernel, *functions, cuda=cuda)
    cupy.cublas = fake_cublas.wrappers(cupy)
    return {"cupy": cupy, "cupy.cuda": cuda}
