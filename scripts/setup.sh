#!/usr/bin/env bash
# Make .venv with petsc4py and this package in it, installing what is missing.
#
#     scripts/setup.sh [EXTRAS]       for example: scripts/setup.sh test,lint
#
# petsc4py is the one that $PYTHON or python3 already has; else the distribution's; else it is
# built once from PyPI.
set -euo pipefail
cd "$(dirname "$0")/.."

has_petsc4py() {
    "$1" -c 'import petsc4py, sys
sys.exit(tuple(map(int, petsc4py.__version__.split(".")[:2])) < (3, 18))' 2>/dev/null
}

distribution_has_petsc4py() {
    scripts/apt-install.sh --refresh || return 1
    local version
    version=$(LC_ALL=C apt-cache policy python3-petsc4py | awk '/Candidate: [0-9]/ { print $2 }')
    [ -n "$version" ] && dpkg --compare-versions "$version" ge 3.18
}

if ! has_petsc4py .venv/bin/python; then
    python=
    for candidate in ${PYTHON:-python3 /usr/bin/python3}; do
        if has_petsc4py "$candidate"; then python=$candidate && break; fi
    done
    if [ -n "$python" ]; then
        echo "Using the petsc4py of $(command -v "$python")"
    elif distribution_has_petsc4py; then
        python=/usr/bin/python3
        scripts/apt-install.sh python3-petsc4py python3-petsc4py-real libpetsc-real-dev
    else
        python=${PYTHON:-python3}
        scripts/apt-install.sh gcc make python3 python3-dev mpi-default-dev libopenblas-dev
    fi
    command -v cc >/dev/null || scripts/apt-install.sh gcc libc6-dev
    command -v mpiexec >/dev/null || scripts/apt-install.sh mpi-default-bin
    if [ "$(command -v "$python")" = /usr/bin/python3 ]; then
        scripts/apt-install.sh python3-dev python3-venv python3-mpi4py python3-scipy
    fi

    "$python" -m venv --clear --system-site-packages .venv
    if ! has_petsc4py "$python"; then
        scripts/build-petsc.sh .venv/bin/python
    elif ! has_petsc4py .venv/bin/python; then # it lives in another virtual environment
        packages='import sysconfig; print(sysconfig.get_path("purelib"))'
        echo "import site; site.addsitedir('$("$python" -c "$packages")')" \
            >"$(.venv/bin/python -c "$packages")/parent.pth"
    fi
fi

if [[ ${1:-} == *test* ]] && ! command -v g++ >/dev/null; then
    scripts/apt-install.sh g++ # the tests compile the CUDA kernels for the host
fi

# petsc4py was compiled against this NumPy, so pip must not replace it.
.venv/bin/python -c 'import numpy; print(f"numpy=={numpy.__version__}")' >.venv/constraints.txt
echo "Installing petsc-sstep${1:+[$1]} and the Python packages it needs into .venv"
.venv/bin/python -m pip install --quiet --constraint .venv/constraints.txt --editable ".${1:+[$1]}"
