"""Compile the fused kernels. Without a compiler the package installs anyway, and uses BLAS."""

from glob import glob

from setuptools import Extension, setup

kernels = Extension(
    "petsc_sstep._kernels",
    ["petsc_sstep/module.c"],
    depends=glob("petsc_sstep/*.c"),
    extra_compile_args=["-O3", "-ffp-contract=fast", "-fno-wrapv", "-g0"],
    optional=True,
)

setup(ext_modules=[kernels])
