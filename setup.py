"""Compile the fused kernels. Without a compiler the package installs anyway, and uses BLAS."""

from setuptools import Extension, setup

kernels = Extension(
    "petsc_sstep.basis.libkernels",
    ["petsc_sstep/basis/kernels.c"],
    extra_compile_args=["-O3", "-ffp-contract=fast", "-fno-wrapv", "-g0"],
    optional=True,
)

setup(ext_modules=[kernels])
