"""The CUDA storage: on the stand-in always, and with `-m gpu` on a real device."""

import functools
import importlib.util
import inspect
import re
import sys
from unittest import mock

import numpy as np
import pytest
from petsc4py import PETSc
from scipy import sparse

from petsc_sstep.basis import allocate, placement

from .. import standin
from ..standin import fake_cupy, fake_petsc
from ..standin.machine import machine
from ..support import (
    GMRES,
    OURS,
    SCHEMES_AND_SKETCHES,
    WORLD,
    assert_as_good,
    assert_same,
    convection,
    deferring,
    mat,
    python,
    solve,
    vec,
)

both_backends = pytest.mark.parametrize(
    "backend", ["standin", pytest.param("device", marks=pytest.mark.gpu)]
)


@functools.cache
def why_no_gpu():
    if importlib.util.find_spec("cupy") is None:
        return "no GPU test: CuPy is not installed"
    try:
        PETSc.Vec().create(PETSc.COMM_SELF).setType("seqcuda")
    except PETSc.Error:
        return "no GPU test: this PETSc has no CUDA, or there is no device"
    return None


def cuda_solve(backend, A, b, options, host_pc=False):
    if backend == "standin":
        with standin.installed():
            return standin.solve(A, b, options, host_pc)
    if why_no_gpu():
        pytest.skip(why_no_gpu())
    A = A.convert("aijcusparse", PETSc.Mat())
    device_b = A.createVecLeft()
    device_b.setArray(b.getArray(readonly=True))
    assert "cuda" in device_b.getType()
    return solve(A, device_b, f"{OURS} {options}")  # PCSOR has no device code


@both_backends
@pytest.mark.parametrize(("scheme", "sketch"), SCHEMES_AND_SKETCHES)
def test_cuda_every_scheme(backend, scheme, sketch):
    A = convection()
    options = f"-pc_type jacobi -ksp_sstep_ortho {scheme} -ksp_sstep_sketch {sketch}"
    ours = cuda_solve(backend, A, vec(A), f"{options} -ksp_gmres_restart 12")
    theirs = solve(A, vec(A), f"{GMRES} -pc_type jacobi -ksp_gmres_restart 12")
    if scheme == "sketched":
        assert_as_good(ours, theirs, slack=1)
    else:
        assert_same(ours, theirs)


@both_backends
@pytest.mark.parametrize(
    "options",
    ["", "-ksp_pc_side right", "-ksp_sstep_basis monomial", "-ksp_sstep_big_step 7"],
)
def test_cuda_with_a_host_preconditioner(backend, options):
    A = convection()
    options = f"-pc_type sor -ksp_gmres_restart 20 {options}"
    ours = cuda_solve(backend, A, vec(A), options, host_pc=True)
    assert_same(ours, solve(A, vec(A), f"{GMRES} {options}"))


@both_backends
@pytest.mark.parametrize("host_pc", [False, True])
def test_cuda_flexible(backend, host_pc):
    A = convection()
    options = f"-pc_type {'sor' if host_pc else 'jacobi'}"
    ours = cuda_solve(backend, A, vec(A), f"{options} -ksp_sstep_flexible", host_pc)
    assert_as_good(ours, solve(A, vec(A), f"{options} -ksp_type fgmres"), slack=0)


@both_backends
@deferring
def test_cuda_deferred_updates(backend):
    A = convection()
    assert_same(cuda_solve(backend, A, vec(A), ""), solve(A, vec(A), GMRES))


@both_backends
@pytest.mark.ranks(2)
def test_cuda_rank_with_no_rows(backend):
    A = mat(sparse.diags([-1.2, 2.1, -0.8], [-1, 0, 1], (300, 300)), 300 * WORLD.rank)
    assert_same(cuda_solve(backend, A, vec(A), ""), solve(A, vec(A), GMRES))


@pytest.mark.parametrize(("scheme", "sketch"), SCHEMES_AND_SKETCHES)
def test_cuda_tall_vectors_stay_on_the_device(scheme, sketch):
    A = convection(110)
    options = f"-ksp_sstep_ortho {scheme} -ksp_sstep_sketch {sketch} -ksp_gmres_restart 8"
    with standin.installed():
        standin.solve(A, vec(A), f"{options} -pc_type jacobi -ksp_max_it 20")
        assert 0 < max(machine.transfers) < A.getLocalSize()[0] / 4
        standin.solve(A, vec(A), f"{options} -pc_type jacobi -ksp_max_it 2", host_pc=True)
        assert max(machine.transfers) == A.getLocalSize()[0]  # so the count can see one


@pytest.mark.parametrize(
    ("machine_state", "template"),
    [
        ({"stream": "nonblocking"}, {}),
        ({"host_products": True}, {}),
        ({}, {"ghosted": True}),
        ({}, {"dm": "a DM"}),
    ],
)
@pytest.mark.parametrize("side", ["left", "right"])
def test_cuda_details(machine_state, template, side):
    A = convection()
    options = f"-pc_type jacobi -ksp_pc_side {side}"
    with standin.installed(**machine_state):
        ours = standin.solve(A, vec(A), options, host_pc=True, template=template)
    assert_same(ours, solve(A, vec(A), f"{GMRES} {options}"))


@pytest.mark.parametrize("removed", ["w", "r", "view"])
def test_cuda_fails_without_a_mask_update(removed):
    A = convection()
    side = "left" if removed == "r" else "right"
    options = f"-pc_type jacobi -ksp_pc_side {side} -ksp_max_it 200 -ksp_sstep_adaptive false"
    options += " -ksp_sstep_ortho sketched"  # the other schemes survive even a stale sketch
    with standin.installed(host_products=True) as cuda:
        intact = standin.solve(A, vec(A), options, host_pc=True)
        access = cuda._access
        cuda._access = lambda vector, mode: None if mode == removed else access(vector, mode)
        if removed == "view":
            inert = dict.fromkeys(["getDenseColumnVec", "restoreDenseColumnVec"], lambda *_: None)
            cuda.PETSc.Mat = type("Mat", (fake_petsc.Mat,), inert)
        broken = standin.solve(A, vec(A), options, host_pc=True)
    assert intact.residual < 1e-7
    assert not np.array_equal(broken.history, intact.history)
    assert removed == "view" or not broken.residual < 1e-7


@pytest.mark.ranks(1)
def test_cuda_standin_is_strict():
    with standin.installed() as cuda:
        block = cuda.CudaBlock(fake_petsc.Vec(vec(convection())), 3)
        with pytest.raises(TypeError, match="Implicit conversion"):
            np.asarray(block._array)
        with pytest.raises(AssertionError, match="wrong device"):
            fake_cupy.asnumpy(block._array)
        alias = block.read(1)
        del block
        with pytest.raises(RuntimeError, match="illegal address"):
            alias.on_device("r")


def test_cuda_without_cupy_names_the_install_command():
    A = convection(5)
    missing = mock.patch.dict(sys.modules, {"cupy": None})
    with missing, pytest.raises(ImportError, match="pip install cupy-cuda12x"):
        standin.solve(A, vec(A), "")


@pytest.mark.serial
def test_cuda_is_imported_only_when_needed():
    script = "import sys; from petsc_sstep.cli import main; main(['solve', 'laplace2d:9']);"
    assert python("-c", script + "sys.exit('cupy' in sys.modules)").returncode == 0


@pytest.mark.serial
@pytest.mark.parametrize("kind", ["seqhip", "seqkokkos"])
def test_other_devices_go_through_the_host_and_say_so_once(kind, capsys):
    class Other(PETSc.Vec):
        def getType(self):
            return kind

    placement._say_once.cache_clear()
    blocks = [allocate(Other().createSeq(5, comm=PETSc.COMM_SELF), 2, "auto") for _ in range(2)]
    assert capsys.readouterr().err.count(f"{kind} vectors are copied") == 1
    blocks[0].write(0).set(3)
    assert not blocks[0].array.any()
    blocks[0].release()
    assert blocks[0].read(0).sum() == 15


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
    for name in "zeros", "asarray", "asnumpy", "get_default_memory_pool":
        assert_callable_alike(getattr(fake_cupy, name), getattr(cupy, name))
    assert cupy.multiply.nin == 2
    assert {"id", "cublas_handle", "synchronize", "__enter__"} <= set(dir(cupy.cuda.Device))
    assert {"__dlpack__", "data"} <= set(dir(cupy.ndarray))
    assert hasattr(cupy.cuda.Stream.null, "__enter__")
    assert hasattr(cupy.cuda.MemoryPool, "free_all_blocks")


@pytest.mark.serial
def test_cuda_standin_has_cupys_cublas_signatures():
    try:
        from cupy import cublas
        from cupy.cuda import cublas as backend
    except ImportError:
        pytest.skip("needs CuPy and the cuBLAS library, though no device")
    for name in "gemm", "gemv":
        assert_callable_alike(getattr(fake_cupy, name), getattr(cublas, name))
    for name, trsm in fake_cupy.TRSM.items():
        assert_callable_alike(trsm, getattr(backend, name))
    assert {name: getattr(backend, name) for name in fake_cupy.ENUMS} == fake_cupy.ENUMS
