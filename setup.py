"""Compile the kernels. Without a compiler the package installs anyway, and uses BLAS."""

import copy
import os
import platform
from glob import glob

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

SCALARS = {"real": [], "complex": ["-DCOMPLEX"]}
INSTRUCTION_SETS = {"portable": []}
if platform.machine().lower() in ("x86_64", "amd64"):
    INSTRUCTION_SETS["avx2"] = ["-mavx2", "-mfma"]
    INSTRUCTION_SETS["avx512"] = ["-mavx512f", "-mfma", "-mprefer-vector-width=256"]
FLAGS = ["-O3", "-ffp-contract=fast", "-fno-math-errno", "-fno-wrapv", "-fvisibility=hidden", "-g0"]


class BuildApart(build_ext):
    """The modules share their sources, so each needs its own folder of object files."""

    def finalize_options(self):
        super().finalize_options()
        self.parallel = self.parallel or True

    def build_extension(self, extension):
        own = copy.copy(self)
        own.build_temp = os.path.join(self.build_temp, extension.name)
        build_ext.build_extension(own, extension)


setup(
    cmdclass={"build_ext": BuildApart},
    ext_modules=[
        Extension(
            f"petsc_sstep.kernels._{scalar}_{name}",
            sorted(glob("petsc_sstep/kernels/c/*.c")),
            depends=glob("petsc_sstep/kernels/c/*.h"),
            extra_compile_args=[*FLAGS, *kind, *flags, f"-DMODULE=_{scalar}_{name}"],
            optional=True,
        )
        for scalar, kind in SCALARS.items()
        for name, flags in INSTRUCTION_SETS.items()
    ],
)
