"""A cycle's last block without its first stage, against KSPGMRES."""

import contextlib
from unittest import mock

import numpy as np
import pytest
from numpy.linalg import LinAlgError
from scipy import sparse

from petsc_sstep import gallery
from petsc_sstep.krylov import KrylovSpace
from petsc_sstep.ortho.two_stage import TwoStageRand
from petsc_sstep.pace import Pace
from petsc_sstep.referee import Referee

from ..support import GMRES, OURS, assert_same, both, closing, deferring, mat, solve, vec

LONG = "-ksp_max_it 120 -ksp_rtol 1e-30"
either_length = pytest.mark.parametrize("long", [False, True])


@contextlib.contextmanager
def attempts(long=False, then=None):
    """Yield a list of the outcomes of `close`; `then` is called after each success."""
    outcomes, original = [], KrylovSpace.close

    def close(krylov, width):
        outcomes.append(original(krylov, width))
        if outcomes[-1] and then:
            then(krylov)
        return outcomes[-1]

    with mock.patch.object(KrylovSpace, "close", close), contextlib.ExitStack() as stack:
        if long:
            stack.enter_context(deferring)
        yield outcomes


def laplacian():
    A = gallery.problem("laplace2d", 60)
    return A, vec(A)


@either_length
@pytest.mark.parametrize("scheme", ["two_stage_rand", "two_stage_pip"])
@pytest.mark.parametrize("restart", [6, 30])
def test_each_cycle_saves_a_reduction(long, scheme, restart):
    (A, b), shared = laplacian(), f"{LONG} -ksp_gmres_restart {restart}"
    with attempts(long) as outcomes:
        ours = solve(A, b, f"{OURS} {shared} -ksp_sstep_ortho {scheme}")
    assert_same(ours, solve(A, b, f"{GMRES} {shared}"), digits=8)
    statistics = ours.statistics
    assert outcomes == [True] * statistics.cycles
    assert statistics.reductions == statistics.blocks + statistics.cycles  # and its first norm


@pytest.mark.parametrize("own", ["adaptive false", "big_step 15", "ortho bcgs2_randcholqr"])
def test_the_papers_schemes_are_kept(own):
    with attempts() as outcomes:
        solve(*laplacian(), f"{OURS} {LONG} -ksp_sstep_step 5 -ksp_sstep_{own}")
    assert not outcomes


@either_length
@closing
def test_an_ill_conditioned_block_gets_its_first_stage(long):
    A, b = laplacian()
    with attempts(long) as outcomes:
        ours = solve(A, b, f"{OURS} {LONG} -ksp_sstep_basis monomial")
    assert_same(ours, solve(A, b, f"{GMRES} {LONG}"))
    assert False in outcomes
    assert not ours.statistics.repairs


@either_length
@closing
def test_a_krylov_space_that_ends_in_the_last_block(long):
    A = mat(sparse.diags(np.resize(np.arange(1.0, 9), 200)))
    with (
        attempts(long) as outcomes,
        mock.patch.object(Pace, "next_width", lambda _, room, *a: room),
    ):
        ours, theirs = both(A, vec(A), "-ksp_gmres_restart 12")
    assert outcomes == [False]
    assert (ours.reason > 0, ours.iterations) == (True, theirs.iterations)
    assert ours.residual < 1e-8


@either_length
def test_a_repaired_cycle_is_not_closed(long):
    failures, original = [LinAlgError], TwoStageRand.preprocess

    def preprocess(scheme, basis, Q, V):
        if V.start > 2 and failures:
            raise failures.pop()
        return original(scheme, basis, Q, V)

    with attempts(long) as outcomes, mock.patch.object(TwoStageRand, "preprocess", preprocess):
        ours, theirs = both(*laplacian(), LONG)
    assert_same(ours, theirs, digits=7)
    assert (ours.statistics.repairs, outcomes) == (1, [True] * 3)


def test_refusals_do_not_recur():
    with attempts() as outcomes, mock.patch("petsc_sstep.basis.Deferral.close", return_value=False):
        assert_same(*both(*laplacian(), f"{LONG} -ksp_max_it 300"))
    assert 0 < len(outcomes) <= 3


@either_length
def test_the_cycle_goes_on_after_a_cut(long):
    with attempts(long, then=lambda krylov: krylov.cut(krylov.steps - 2)) as outcomes:
        ours, theirs = both(*laplacian(), LONG)
    assert_same(ours, theirs, digits=7)
    assert ours.statistics.cuts == sum(outcomes) > 0


@either_length
def test_the_cycle_goes_on_if_a_monitor_raises_max_it(long):
    def prepare(ksp):
        ksp.setTolerances(max_it=20)
        ksp.setMonitor(lambda ksp, k, norm: k == 19 and ksp.setTolerances(max_it=50))

    with attempts(long) as outcomes:
        ours, theirs = both(*laplacian(), prepare=prepare)
    assert_same(ours, theirs, digits=7)
    assert outcomes[0]
    assert ours.iterations == 50


@either_length
def test_convergence_is_confirmed_after_a_deferred_update(long):
    """A correction that looks as accurate as KSPGMRES's would be believed otherwise."""
    A, b = laplacian()
    tolerance = 1.0001 * solve(A, b, f"{GMRES} -ksp_max_it 24").history[-1]
    judge, options = Referee._judge, f"{OURS} -ksp_atol {tolerance} -ksp_max_it {24 + 36 * long}"

    def lightly(self, cycle, solution, reason):
        return judge(self, cycle, solution._replace(weight=solution.length), reason)

    even_blocks = mock.patch.object(Pace, "next_width", lambda _, room, *rest: min(room, 3))
    with attempts(long) as outcomes, mock.patch.object(Referee, "_judge", lightly), even_blocks:
        ours = solve(A, b, options)
    assert outcomes == [True] * (not long)
    assert (ours.reason, ours.iterations) == (3, 24)
    assert ours.statistics.operator_applications == sum(ours.statistics.widths) + 1
