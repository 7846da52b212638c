"""Each fused kernel against the roofline: the longer of its memory time and its arithmetic time."""

import atexit
import ctypes
import time

import numpy as np
from petsc4py import PETSc

from petsc_sstep.basis import NONE, allocate
from petsc_sstep.bridge import threads
from petsc_sstep.sketch import SKETCHES, Embedding

WORLD = PETSc.COMM_WORLD.tompi4py()
BASIS = 52  # the middle of a cycle of 100


def measure(library, rows, repeats):
    """Return each kernel's share of its roofline: from the best times, and from the medians.

    It runs on all ranks at once, as in a solve. A column written counts as one more column moved.
    """
    limits = ctypes.CDLL(library)
    limits.multiply_add.restype = ctypes.c_double
    block = allocate(PETSc.Vec().createSeq(rows, comm=PETSc.COMM_SELF), "fused")
    block.resize(102)
    threads.limit()
    block.array[:rows] = np.random.default_rng(0).random((rows, 1))
    whole = ctypes.c_void_p(block.array.ctypes.data), ctypes.c_ssize_t(block.array.size)
    chains = ctypes.c_ssize_t(10**7), ctypes.c_double(0.5), ctypes.byref(ctypes.c_double())
    square = np.ones((900, 900))  # the product takes about as long as a kernel
    # name: (work, columns moved, flops per row)
    cases = {
        "bandwidth": (lambda: limits.stream(*whole), 102, 0),
        "flops": (lambda: limits.multiply_add(*chains), 0, limits.multiply_add(*chains) / rows),
        "shift": (lambda: [block.recur(j, 1, 0, 0) for j in range(2, 101, 3)], 33 * 4, 33 * 5),
        **_block_cases(block, 5),
        **_block_cases(block, 15),
        "for comparison: BLAS's dgemm": (lambda: square @ square, 0, 2 * len(square) ** 3 / rows),
    }
    times = {name: [] for name in cases}
    for _ in range(repeats):
        for name, (work, _, _) in cases.items():
            WORLD.Barrier()
            start = time.perf_counter()
            work()
            times[name].append(max(WORLD.allgather(time.perf_counter() - start)))
    times = {name: np.array([min(own), np.median(own)]) for name, own in times.items()}
    column, flop = times.pop("bandwidth") / 102, times.pop("flops") / cases["flops"][2]
    return {
        "bandwidth": 8 * rows / column[0],
        "flops": rows / flop[0],
        "kernels": {
            name: list(np.maximum(cases[name][1] * column, cases[name][2] * flop) / seconds)
            for name, seconds in times.items()
        },
    }


def _block_cases(block, w):
    k = BASIS
    Q, V, P = slice(0, k), slice(k, k + w), slice(0, k + w)
    C, R, flops = np.zeros((k, w)), np.eye(w), 2 * k * w + w * w
    last, c = slice(V.stop - 1, V.stop), np.zeros((V.stop - 1, 1))
    cases = {
        "inner product": (lambda: block.sweep(V, NONE, None, None, P), k + w, flops),
        "update and solve": (lambda: block.sweep(V, Q, C, R, NONE), k + 2 * w, flops),
        "both in one pass": (lambda: block.sweep(V, Q, C, R, P), k + 2 * w, 2 * flops),
        "the same, deferring": (
            lambda: block.sweep(last, slice(0, last.start), c, R[:1, :1], P, V),
            *(k + w + 1, flops + 2 * (k + w)),
        ),
    }
    for name, codes in ("count", 0.25), ("sparse_sign", 1):  # its table, in columns
        size = SKETCHES[name]().size(31)
        sketch = Embedding(block, SKETCHES[name]().rows(range(block.rows), 0, size, 0), size)
        panels = [slice(j, j + w) for j in range(0, 96, 16)]  # too many to stay in cache

        def work(sketch=sketch, panels=panels):
            return [sketch(panel) for panel in panels]

        cases[f"{name} sketch"] = work, len(panels) * (w + codes), 0
        atexit.register(sketch.destroy)
    return {f"{name}, {w} columns": case for name, case in cases.items()}
