import numpy as np
import pytest

from labctl.steps.parameters import Probes
from labctl.steps.probing.budget import Budget, ErrorBar

PHOTONS, CYCLE_S = 1e14, 12.0
BUDGET = Budget(Probes(precision=0.02), nominal_photons=1e16, photons_per_s=2e13)


def history(count, fall):
    """Error bars that reach the precision in the fortieth cycle."""
    return [
        ErrorBar(number, number * PHOTONS, number * CYCLE_S, 0.0195 * (40 / number) ** (fall / 2), 0.004)
        for number in range(1, count + 1)
    ]


@pytest.mark.parametrize("fall", [1.0, 0.6, 0.35])
@pytest.mark.parametrize("done", [10, 25])
def test_the_light_left_follows_the_rate_at_which_the_error_bar_really_falls(fall, done):
    assert BUDGET.photons_left(history(40, fall), 1.0) == 0
    cycles_left = BUDGET.photons_left(history(done, fall), 1.0) / PHOTONS
    assert 40 - done <= cycles_left < 48 - done


def test_a_cycle_is_taken_to_last_as_long_as_the_others_did():
    assert BUDGET.overhead_s(history(1, 1.0), 1.0) == 1.0
    assert BUDGET.overhead_s(history(5, 1.0), 1.0) == pytest.approx(CYCLE_S - 5)


def test_the_floor_is_learnt_again_as_the_cycles_double():
    asked = [bar.cycles for bar in history(30, 1.0) if BUDGET.needs_regression(bar)]
    np.testing.assert_array_equal(asked, [3, 6, 12, 24])
