#!/usr/bin/env bash
# Build optimized petsc and petsc4py wheels from PyPI once, and install them for a Python.
#
#     scripts/build-petsc.sh PYTHON
#
# A plain `pip install petsc petsc4py` compiles PETSc twice, at -O1. The wheels are tuned to
# this processor, so they are cached per machine, in $PETSC_SSTEP_CACHE.
set -euo pipefail

python=$1
abi=$("$python" -c 'import sysconfig; print(sysconfig.get_config_var("SOABI"))')
wheels=${PETSC_SSTEP_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/petsc-sstep}/wheels/$abi
mkdir -p "$wheels"
unset PETSC_DIR PETSC_ARCH

"$python" -m pip install --quiet --upgrade pip setuptools wheel cython numpy mpi4py

if ! compgen -G "$wheels/petsc-*.whl" >/dev/null; then
    echo "Building PETSc from PyPI into $wheels (about 15 minutes, once)"
    # PETSc's hand-written AVX-512 row product uses gathers, which halve MatMult's speed on some
    # processors.
    PETSC_CONFIGURE_OPTIONS="--with-fc=0 --with-cxx=0 --with-avx512-kernels=0 COPTFLAGS=\"'-O3 -march=native'\"" \
        "$python" -m pip wheel --no-deps --no-cache-dir --wheel-dir "$wheels" petsc
fi
"$python" -m pip install --quiet --no-deps "$wheels"/petsc-*.whl

if ! compgen -G "$wheels/petsc4py-*.whl" >/dev/null; then
    echo "Building petsc4py from PyPI into $wheels (about 8 minutes, once)"
    version=$("$python" -c 'from importlib.metadata import version; print(version("petsc"))')
    "$python" -m pip wheel --no-deps --no-cache-dir --no-build-isolation --wheel-dir "$wheels" \
        "petsc4py==${version%.*}.*"
fi
"$python" -m pip install --quiet --no-deps "$wheels"/petsc4py-*.whl
