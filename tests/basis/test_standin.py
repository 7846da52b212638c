"""The stand-in's signatures, against those of petsc4py and CuPy."""

import inspect
import re

import pytest
from petsc4py import PETSc

from .. import standin
from ..standin import fake_cublas, fake_cupy, fake_petsc


def parameters(function):
    try:
        names = list(inspect.signature(function).parameters)
    except (TypeError, ValueError):  # compiled without a signature: it heads the docstring
        head = re.search(r"\w\((.*)\)", function.__doc__).group(1)
        names = [part.split("=")[0].split()[-1] for part in head.split(",") if part.strip()]
    return [name for name in names if name != "self"]


def assert_callable_alike(fake, real):
    """Every call that fits the stand-in must fit the real function."""
    assert parameters(real)[: len(parameters(fake))] == parameters(fake), fake


@pytest.mark.serial
@pytest.mark.parametrize("name", ["Vec", "Mat", "DeviceContext"])
def test_cuda_standin_has_petsc4pys_signatures(name):
    if PETSc.Sys.getVersion() < (3, 19) and name != "Vec":
        pytest.skip("the CUDA storage needs petsc4py 3.19")
    real = getattr(PETSc, name)
    for method in vars(getattr(fake_petsc, name)).keys() - {"real"}:
        if not method.startswith("_"):
            assert_callable_alike(getattr(getattr(fake_petsc, name), method), getattr(real, method))
    assert hasattr(PETSc.Vec, "__dlpack_device__")


@pytest.mark.serial
def test_cuda_standin_has_cupys_signatures():
    cupy = pytest.importorskip("cupy")
    for name in "zeros", "empty", "asarray", "asnumpy", "copyto", "get_default_memory_pool":
        assert_callable_alike(getattr(fake_cupy, name), getattr(cupy, name))
    assert re.match(r"RawKernel\(\w+ code, \w+ name, tuple options", cupy.RawKernel.__doc__)
    assert "shared_mem" in cupy.RawKernel.__call__.__doc__
    assert {"_f_contiguous", "_c_contiguous"} <= set(dir(cupy.ndarray))
    with standin.installed() as cuda:
        assert cuda.cublas.gemm.__code__.co_filename.startswith(cupy.__path__[0])
    assert cupy.multiply.nin == 2
    assert {"id", "attributes", "cublas_handle", "synchronize", "__enter__"} <= set(
        dir(cupy.cuda.Device)
    )
    assert {"__dlpack__", "data"} <= set(dir(cupy.ndarray))
    assert hasattr(cupy.cuda.Stream.null, "__enter__")
    assert hasattr(cupy.cuda.MemoryPool, "free_all_blocks")


@pytest.mark.serial
def test_cuda_standin_has_cupys_cublas_signatures():
    try:
        from cupy.cuda import cublas as backend
    except ImportError:
        pytest.skip("needs CuPy and the cuBLAS library, though no device")
    for name, function in fake_cublas.FUNCTIONS.items():
        assert len(parameters(function)) == len(parameters(getattr(backend, name)))
    assert {name: getattr(backend, name) for name in fake_cublas.ENUMS} == fake_cublas.ENUMS
