"""CuPy's RawKernel, with the source compiled for the host by way of threads.h."""

import ctypes
import functools
import hashlib
import os
import re
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from .machine import machine

HEADER = Path(__file__).with_name("threads.h")
SANITIZED = "libasan" in os.environ.get("LD_PRELOAD", "")
FLAGS = (
    ["-fsanitize=address,undefined", "-fno-sanitize-recover=all", "-g"]
    if SANITIZED
    else ["-DTRACED", "-fsanitize=kernel-address", "--param=asan-globals=0", "-Wl,-Bsymbolic"]
)


class Launch(ctypes.Structure):
    _fields_ = (
        *((name, ctypes.c_int) for name in ("blocks", "threads", "shared_bytes", "count")),
        *((name, ctypes.c_void_p) for name in ("arguments", "sizes", "watched")),
        ("watched_count", ctypes.c_int),
    )


@functools.cache
def library(code, options):
    names = re.findall(r"__global__ void (\w+)", code)
    launchers = (f'extern "C" long run_{n}(Launch *l) {{ return run({n}, *l); }}' for n in names)
    text = "\n".join((HEADER.read_text(), code, *launchers))
    command = ["g++", "-O1", "-shared", "-fPIC", "-pthread", *FLAGS, *options, "-xc++", "-"]
    folder = Path(tempfile.gettempdir()) / f"petsc-sstep-standin-{os.getuid()}"
    folder.mkdir(mode=0o700, exist_ok=True)
    path = folder / f"{hashlib.sha256(f'{command}{text}'.encode()).hexdigest()}.so"
    if not path.exists():
        own = path.with_suffix(f".{os.getpid()}")
        done = subprocess.run([*command, "-o", own], input=text, text=True, capture_output=True)
        if done.returncode:
            raise RuntimeError(f"compilation failed: {done.stderr}")
        own.rename(path)
    return ctypes.CDLL(str(path))


class RawKernel:
    def __init__(self, code, name, options=()):
        self._source, self._name = (machine.tamper(code), options), name

    def __call__(self, grid, block, args, *, shared_mem=0):
        machine.launch("cupy")
        limits = machine.attributes
        assert grid[0] > 0 and 0 < block[0] <= limits["MaxThreadsPerBlock"]
        assert shared_mem <= limits["MaxSharedMemoryPerBlock"]
        arrays = [item for item in args if not isinstance(item, np.generic)]
        assert all(machine.at(a.data.ptr, a.size, a.dtype) is not None for a in arrays)
        values = [np.array(v if isinstance(v, np.generic) else np.uint64(v.data.ptr)) for v in args]
        pointers = np.array([value.ctypes.data for value in values], np.uint64)
        sizes = np.array([value.itemsize for value in values], np.intc)
        # Uploaded coefficients are read again and again, from the cache.
        ranges = np.array([a.span() for a in arrays if not a.uploaded], np.uint64)
        tables = pointers.ctypes.data, sizes.ctypes.data, ranges.ctypes.data
        run = getattr(library(*self._source), f"run_{self._name}")
        run.restype = ctypes.c_long
        moved = run(
            ctypes.byref(Launch(*grid, *block, shared_mem, len(args), *tables, len(ranges)))
        )
        assert moved >= 0, "the arguments do not fit the kernel's parameters"
        machine.moved += moved
        machine.kernels.add(self._name)
