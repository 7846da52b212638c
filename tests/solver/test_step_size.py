"""The choice of block widths."""

import pytest

from petsc_sstep.pace import Pace

pytestmark = pytest.mark.serial


def warmed_up():
    pace = Pace(step=15, ceiling=1e7, epsilon=2e-16, cheap=True)
    while (width := pace.next_width(90, 0, 1e-8)) < 15:
        pace.observe_block(width, [1.0] * width)
    return pace


def test_an_inherited_amplification_does_not_pin_the_width():
    pace = warmed_up()
    pace.observe_block(15, [1.0] * 10 + [5e4] * 5)  # too much, though under the limit
    widths = []
    for _ in range(6):
        widths.append(width := pace.next_width(90, 30, 1e-8))
        pace.observe_block(width, [1.0] + [3e4] * (width - 1))
    assert widths == [10] * 6


def test_a_new_cycle_inherits_nothing():
    pace = warmed_up()
    pace.observe_block(15, [1.0] * 10 + [5e4] * 5)
    pace.observe_cycle(1e-3)
    pace.observe_block(pace.next_width(90, 30, 1e-8), [1.0] * 3 + [3e4] * 7)
    assert pace.next_width(90, 40, 1e-8) == 3


@pytest.mark.parametrize("remaining", range(1, 16))
def test_the_last_block_covers_the_predicted_iterations(remaining):
    pace = warmed_up()
    pace.observe_norms([1.0, 0.5])
    assert pace.next_width(15, 45, 1.1 * 0.5**remaining) == remaining


def test_an_ill_conditioned_block_is_remembered_for_one_more_cycle():
    pace, expectations = warmed_up(), []
    for amplification in 10, 5e4, 10, 10:
        pace.observe_cycle(1e-3)
        pace.observe_block(2, [1.0, amplification])
        expectations.append(pace.expects_conditioned())
    assert expectations == [True, False, False, True]
