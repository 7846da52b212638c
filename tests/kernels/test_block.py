"""Each instruction set's kernels, and BLAS, against NumPy."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from petsc4py import PETSc

from petsc_sstep.basis import SignedRows
from petsc_sstep.basis.fused import FusedBlock, instruction_sets
from petsc_sstep.basis.host import HostBlock
from petsc_sstep.compiled import WHY_MISSING
from petsc_sstep.sketch import Embedding

from ..support import COMPLEX, random

pytestmark = pytest.mark.serial
every_kind = pytest.mark.parametrize(
    "kernels", [None, *instruction_sets()], ids=lambda k: k and k.name
)
seeded = settings(derandomize=True, deadline=None, database=None, max_examples=80)
row_counts = st.one_of(st.integers(0, 50), st.integers(250, 1500))


def filled(kernels, rows, columns):
    template = PETSc.Vec().createSeq(rows, comm=PETSc.COMM_SELF)
    block = FusedBlock(template, columns, kernels) if kernels else HostBlock(template, columns)
    block.array[:rows] = X = random((rows, columns))
    return block, X


@pytest.mark.skipif(COMPLEX, reason="the kernels are for real scalars")
def test_the_kernels_are_compiled():
    assert WHY_MISSING is None


@every_kind
@seeded
@given(
    rows=row_counts, before=st.integers(0, 40), w=st.just(1) | st.integers(1, 35), data=st.data()
)
def test_sweep(kernels, rows, before, w, data):
    def span(stop):
        ends = st.one_of(st.sampled_from([0, before, stop]), st.integers(0, stop))
        return slice(*sorted((data.draw(ends), data.draw(ends))))

    V, Q, P = slice(before, before + w), span(before), span(before + w + 2)
    P = slice(P.start, V.stop) if data.draw(st.booleans()) and P.start < V.stop else P
    block, X = filled(kernels, rows, V.stop + 2)
    C = random((Q.stop - Q.start, w), 1)
    R = data.draw(st.sampled_from([None, np.triu(random((w, w), 2)) / w + 2 * np.eye(w)]))
    W = data.draw(st.none() | st.builds(slice, st.integers(0, before), st.just(V.stop)))
    gram = block.sweep(V, Q, C, R, P, W)
    X[:, V] = (X[:, V] - X[:, Q] @ C) @ np.linalg.inv(np.eye(w) if R is None else R)
    np.testing.assert_allclose(block.array[:rows], X, atol=1e-11)
    np.testing.assert_allclose(gram, X[:, P].conj().T @ X[:, W or V], atol=1e-8)
    assert not block.array[rows:].any()
    block.destroy()


@every_kind
@seeded
@given(
    rows=row_counts,
    w=st.integers(1, 20),
    per_row=st.integers(1, 9),
    size=st.integers(1, 70) | st.sampled_from([4096, 4097, 8192, 8193, 16384, 16385]),
    compact=st.booleans(),
)
def test_sketch(kernels, rows, w, per_row, size, compact):
    block, X = filled(kernels, rows, w + 1)
    codes = np.random.default_rng(w).integers(2 * size, size=(rows, per_row))
    codes[:1] = 2 * size - 1  # the largest must fit the kernel's table
    expected = np.zeros((size, w), X.dtype)
    np.add.at(expected, codes // 2, 0.3 * (-1) ** codes[..., None] * X[:, None, 1:])
    theta = SignedRows(codes, size, 0.3)
    embedding = Embedding(block, theta if compact else theta.tocsr(), size)
    np.testing.assert_allclose(embedding(slice(1, w + 1)), expected, atol=1e-11)
    embedding.destroy()
    block.destroy()


@every_kind
def test_column_operations(kernels):
    block, X = filled(kernels, 101, 6)
    block.recur(3, 0.5, -2.0, 3.0)
    block.scale(3, 4.0, 4)
    block.combine(y := random(5), 5)
    X[:, 3] = X[:, 1:4] @ [3, -2, 0.5]
    X[:, 4] = 4 * X[:, 3]
    X[:, 5] = X[:, :5] @ y
    np.testing.assert_allclose(block.array[:101], X, atol=1e-13)
    assert np.shares_memory(block.read(2).getArray(readonly=True), block.array[:, 2])
    block.release()
    block.destroy()
