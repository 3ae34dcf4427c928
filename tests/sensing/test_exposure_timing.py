import numpy as np
import pytest

from labctl.sensing.exposure_timing import fit_timing

SHORTEST_S = 2e-5
ASKED_S = SHORTEST_S * 25 ** (np.arange(64) * (5**0.5 - 1) / 2 % 1)


def worst_error(rounding, step_s, offset_s, seed=0):
    """Of the exposures that the fitted timing would ask for. The monitor is good to 0.15 %."""

    def lasts_s(asked_s):
        return (np.maximum(rounding(asked_s / step_s), 1) * step_s if step_s else asked_s) + offset_s

    def light_at(asked_s):
        return 3e4 * lasts_s(asked_s) * generator.normal(1, 1.5e-3, np.shape(asked_s))

    generator = np.random.default_rng(seed)
    timing, _ = fit_timing(ASKED_S, light_at(ASKED_S), light_at)
    asked_s = [timing.request_s(wanted_s, SHORTEST_S, 10.0) for wanted_s in np.geomspace(1e-6, 1, 300)]
    assert min(asked_s) >= SHORTEST_S
    ratios = np.array([timing.true_s(each) / lasts_s(each) for each in asked_s])
    return np.abs(ratios - 1).max(), timing


@pytest.mark.parametrize("rounding", [np.round, np.floor, np.ceil])
@pytest.mark.parametrize(("step_s", "offset_s"), [(35e-6, 20e-6), (7.3e-6, -5e-6), (61e-6, 0)])
def test_steps_are_found_however_the_camera_rounds(rounding, step_s, offset_s):
    error, timing = worst_error(rounding, step_s, offset_s)
    assert timing.step_s == pytest.approx(step_s, rel=0.004)
    assert error < 0.006


@pytest.mark.parametrize("offset_s", [0, 14e-6])
def test_noise_is_not_taken_for_steps(offset_s):
    error, timing = worst_error(None, 0, offset_s)
    assert timing.step_s == 0
    assert error < 0.005
