"""The choice of block widths."""

import pytest

from petsc_sstep import options
from petsc_sstep.solver.step_size import SINGLE, StepSize

pytestmark = pytest.mark.serial


def warmed_up():
    size = StepSize(options.settle({}), rows=1e6, cheap=True, max_it=10000)
    while (width := size.block_width(90, 0, 1e-8)) < 15:
        size.observe_block(width, [1.0] * width)
    return size


def test_an_inherited_amplification_does_not_pin_the_width():
    size = warmed_up()
    size.observe_block(15, [1.0] * 10 + [5e4] * 5)  # too much, though under the limit
    widths = []
    for _ in range(6):
        widths.append(width := size.block_width(90, 30, 1e-8))
        size.observe_block(width, [1.0] + [3e4] * (width - 1))
    assert widths == [10] * 6


def test_a_new_cycle_inherits_nothing():
    size = warmed_up()
    size.observe_block(15, [1.0] * 10 + [5e4] * 5)
    size.observe_cycle(1e-3)
    size.observe_block(size.block_width(90, 30, 1e-8), [1.0] * 3 + [3e4] * 7)
    assert size.block_width(90, 40, 1e-8) == 3


@pytest.mark.parametrize("remaining", range(1, 16))
def test_the_last_block_covers_the_predicted_iterations(remaining):
    size = warmed_up()
    size.observe_norms([1.0, 0.5])
    assert size.block_width(15, 45, 1.1 * 0.5**remaining) == remaining


@pytest.mark.parametrize(
    ("rows", "rate", "blocks"),
    [(1e6, 0.1, False), (1e6, 0.5, True), (1e3, 0.5, False), (1e3, 0.9, True)],
)
def test_blocks_start_if_the_solve_will_repay_them(rows, rate, blocks):
    size = StepSize(options.settle({}), rows, cheap=False, max_it=10000)
    assert size.rests(2) and not size.rests(3)
    size.observe_norms([1.0, rate])
    assert (size.choose(27, 3, 9997, 1e-8 / rate**3, idle=True) != SINGLE) == blocks


def test_narrow_blocks_are_tried_ever_more_rarely():
    size, tries = StepSize(options.settle({}), 1e3, cheap=False, max_it=10000), []
    for iteration in range(3, 500):
        if not size.rests(iteration) and (width := size.choose(30, iteration, 999, 1e-8, True)) > 0:
            size.observe_block(width, [1.0])
            tries.append(iteration)
    assert 3 < len(tries) < 8
