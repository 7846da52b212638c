"""The C twins against their NumPy originals."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from petsc_sstep import least_squares, small
from petsc_sstep.basis.fused import instruction_sets
from petsc_sstep.compiled import KERNELS, ORIGINALS, WHY_MISSING
from petsc_sstep.sketch import signs, sparse_sign

pytestmark = [pytest.mark.serial, pytest.mark.skipif(KERNELS is None, reason=str(WHY_MISSING))]
seeded = settings(derandomize=True, deadline=None, database=None, max_examples=150)
sizes, seeds = st.integers(2, 40), st.integers(0, 2**32)
flaws = st.sampled_from([None, None, 0.0, np.nan, np.inf])


def upper(n, seed, flaw=None):
    """Return a view, in either order, of a triangular matrix; `flaw` goes on its diagonal."""
    rng = np.random.default_rng(seed)
    whole = np.triu(rng.standard_normal((n + 2, n + 2)), 1) / n + np.diag(rng.uniform(1, 2, n + 2))
    R = np.array(whole, order=rng.choice(["C", "F"]))[:n, :n]
    if flaw is not None:
        R[(rng.choice([rng.integers(1, n), n - 1]),) * 2] = flaw
    return R


def twins(name, *arguments):
    """Return both results, each followed by the arrays as the call left them."""
    results = []
    for function in getattr(KERNELS, name), ORIGINALS[name]:
        copies = [np.array(a, order="K") if isinstance(a, np.ndarray) else a for a in arguments]
        with np.errstate(all="ignore"):
            results.append([function(*copies), *(a for a in copies if isinstance(a, np.ndarray))])
    return results


def agree(name, *arguments):
    for ours, theirs in zip(*twins(name, *arguments), strict=True):
        if theirs is not None:
            np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-13)


def test_every_twin_is_in_use_and_tested():
    for name in ORIGINALS:
        home = vars(small) | vars(least_squares) | vars(sparse_sign)
        assert home[name] is getattr(KERNELS, name)
        assert f"test_{name}" in globals()


@seeded
@given(sizes, seeds, flaws)
def test_is_finite(n, seed, flaw):
    A = 1e307 * upper(n, seed, flaw)
    assert KERNELS.is_finite(A) == ORIGINALS["is_finite"](A / 1e9) == (not flaw)
    assert KERNELS.is_finite(A.diagonal()) == (not flaw)


@seeded
@given(sizes, seeds, st.sampled_from([None, -1.0, 0.0, np.nan, np.inf]), st.data())
def test_continue_cholesky(n, seed, flaw, data):
    R, old = upper(n, seed), data.draw(st.integers(0, n - 1))
    G, rank = R.T @ R, n if flaw is None else data.draw(st.integers(old, n - 1))
    G[rank:, rank:] = flaw
    known = np.where(np.arange(n) < old, R, 0)
    for sound, factor, _ in twins("continue_cholesky", known, G[:, old:]):
        assert sound == rank
        np.testing.assert_allclose(factor[:rank, :rank], R[:rank, :rank], atol=1e-12)


def agree_up_to_a_flaw(name, R, start):
    """Past a flaw the values mean nothing, but both must refuse the same column."""
    ours, theirs = (result[0] for result in twins(name, R, start))
    sound = max(small.leading(np.isfinite(R.diagonal()) & (R.diagonal() != 0)) - start, 0)
    np.testing.assert_allclose(ours[:sound], np.where(np.isnan(theirs), ours, theirs)[:sound])
    if start + sound < len(R) and np.isfinite(R[:start]).all() and R.diagonal()[:start].all():
        assert small.within_bound(ours, 1e8) == sound >= small.within_bound(theirs, 1e8)


@seeded
@given(sizes, seeds, flaws, st.data())
def test_distortion(n, seed, flaw, data):
    agree_up_to_a_flaw("distortion", upper(n, seed, flaw), data.draw(st.integers(0, n - 1)))


@seeded
@given(sizes, seeds, flaws, st.data())
def test_amplification(n, seed, flaw, data):
    Z = upper(n, seed, flaw) * np.logspace(-30, 30, n)
    agree_up_to_a_flaw("amplification", Z, data.draw(st.integers(0, n - 1)))


@seeded
@given(sizes, seeds, st.sampled_from([None, 0.0, 1e-300]), st.booleans(), st.booleans())
def test_residual_norms(n, seed, pivot, singular, metric):
    K = upper(n, seed)
    if pivot is not None:
        K[-1, -1] = pivot
    if singular:
        K[:-1, -1] = 0
    agree("residual_norms", K, *[upper(n, seed + 1)] * metric)


@seeded
@given(sizes, seeds, st.booleans(), st.booleans())
def test_plain_minimizer(n, seed, invariant, singular):
    K = upper(n, seed)
    K[-1, -1] *= not invariant
    K[:, seed % (n - 1) + 1] *= not singular
    agree("plain_minimizer", K, upper(n - 1, seed + 1), upper(n, seed + 2), *np.zeros((2, n - 1)))


@seeded
@given(sizes, seeds, flaws)
def test_operator_norm(n, seed, flaw):
    agree("operator_norm", upper(n + 1, seed, flaw), upper(n, seed + 1, flaw))


@seeded
@given(st.integers(0, 9), st.integers(1, 9), st.integers(0, 3), seeds, st.booleans())
def test_change_basis(k, w, gap, seed, divides):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((k + w + 2 * gap, w + gap))
    X *= rng.random(X.shape) < 0.5
    C, R = rng.standard_normal((k, w)) if k else None, rng.standard_normal((w, w))
    agree("change_basis", X, gap, C, k + 2 * gap, R if divides else None)


@pytest.mark.parametrize("isa", [None, *instruction_sets()], ids=lambda isa: isa and isa.name)
@seeded
@given(sizes, st.integers(0, 30), seeds, st.sampled_from([1e-140, 1, 1e140]), st.data())
def test_householder(isa, n, extra, seed, scale, data):
    rng = np.random.default_rng(seed)
    expected = upper(n, seed) * np.logspace(0, -data.draw(st.integers(0, 15)), n)[:, None]
    # Nearly triangular columns are where a reflector's sign could cancel.
    tilt = data.draw(st.sampled_from([0, 1e-140, 1e-16, 1e-9, 1])) * rng.standard_normal(
        (n + extra, n)
    )
    flips = rng.choice([-1, 1], n)
    A = scale * np.linalg.qr(np.eye(n + extra, n) + tilt)[0] * flips @ expected
    H, tau, R, start = np.empty((n + extra, n), order="F"), np.empty(n), np.zeros((n, n)), 0
    while start < n:
        stop = data.draw(st.integers(start + 1, n))
        arguments = H, tau, A[:, start:stop], R[:stop, start:stop]
        KERNELS.householder(*arguments, isa.number) if isa else ORIGINALS["householder"](*arguments)
        start = stop
    assert R.diagonal().min() >= 0
    np.testing.assert_allclose(R / scale, expected, atol=1e-13)


@seeded
@given(
    st.integers(0, 50) | st.just(40000),
    st.integers(0, 2**40),
    st.integers(0, 2**64 - 1),
    st.integers(1, 130) | st.sampled_from([32767, 32768, 10**6, 2**31]),
)
def test_banded_codes(rows, first, state, size):
    codes = signs.empty_rows(rows, size, min(size, 4)).codes
    (_, ours), (_, theirs) = twins("banded_codes", codes, first, state, size)
    np.testing.assert_array_equal(ours, theirs)


@pytest.mark.parametrize("name", ["distortion", "amplification"])
def test_a_wrong_matrix_is_an_error_not_a_crash(name):
    with pytest.raises(TypeError, match="float64"):
        getattr(KERNELS, name)(np.eye(3, dtype=np.float32), 0)
    with pytest.raises(ValueError, match="needs"):
        getattr(KERNELS, name)(np.ones((3, 2)), 0)
