"""The polarizers' own faults, against closed forms."""

import numpy as np
import pytest

from labctl.bench.clock import SimulatedClock
from labctl.bench.devices import Region
from labctl.bench.layout.geometry import hole_pixels
from labctl.bench.loading import load_bench
from labctl_simulators.bench import SimulatedBench
from labctl_simulators.randomness import random_direction

PLAIN = {
    "simulation.speckles.dominant_contrast": 0,
    "simulation.speckles.cross_contrast": 0,
    "simulation.polarizers.leakage": 0,
}
POKED = 40e-9 * np.random.default_rng(0).standard_normal((16, 16))


@pytest.fixture
def light(small_bench):
    def taken(changes, first_deg=0.0, second_deg=90.0, slide=0j):
        bench = SimulatedBench(load_bench(small_bench, changes), 0, SimulatedClock(0.0))
        for stage, axis_deg in ((bench.polarizer, first_deg), (bench.analyzer, second_deg)):
            stage.set_inserted(True)
            stage.true_axis_deg = axis_deg
        bench.polarizer.slide_widths = slide
        bench.laser.set_power(0.1)
        bench.laser.set_emission(True)
        return bench._light_w(bench.mirror.true_response_rad(POKED), 0.0, 1.0, Region(0, 0, 48, 56))

    return taken


@pytest.mark.parametrize("section", ["first_polarizer", "analyzer"])
def test_a_cross_map_passes_light_and_turns_only_with_its_own_plate(light, section):
    changes = PLAIN | {f"simulation.{section}.cross_rms": 0.05}
    crossed, parallel = light(changes), light(changes, second_deg=0.0)
    # The analyzer's map multiplies the light that is left. The first's also scatters the masked star.
    least, most = (0.5, 2) if section == "analyzer" else (2, 50)
    assert least < crossed.sum() / parallel.sum() / 0.05**2 < most
    first, second = light(changes, first_deg=180.0), light(changes, second_deg=270.0)
    own, other = (first, second) if section == "first_polarizer" else (second, first)
    np.testing.assert_allclose(other, crossed, atol=1e-3 * crossed.max())
    assert np.linalg.norm(own - crossed) > 0.2 * np.linalg.norm(crossed)


def test_sliding_moves_the_map_and_a_pinhole_removes_it(light):
    changes = PLAIN | {"simulation.first_polarizer.cross_rms": 0.05}
    assert np.linalg.norm(light(changes, slide=0.1) - light(changes)) > 0.1 * np.linalg.norm(light(changes))
    np.testing.assert_array_equal(light(changes | {"polarizer.before_pinhole": True}), light(PLAIN))


def test_a_wedge_in_the_first_polarizer_steers_the_star_the_other_way_after_half_a_turn(light):
    changes = PLAIN | {"simulation.first_polarizer.wedge_lambda_over_d": 0.3}
    for first_deg, sign in ((0.0, 1), (180.0, -1)):
        y, x = random_direction(0, "first wedge", sign * 0.3 * 3)
        moved = light(PLAIN | {"camera.star_pixel": [24 + y, 28 + x]}, second_deg=0.0)[:, :12]
        steered, still = light(changes, first_deg, 0.0)[:, :12], light(PLAIN, second_deg=0.0)[:, :12]
        assert np.linalg.norm(steered - moved) < 0.2 * np.linalg.norm(still - moved)


def test_the_true_field_is_the_benchs_own(small_bench):
    faults = {f"simulation.{key}": 1e-3 for key in ("first_polarizer.cross_rms", "analyzer.cross_rms")}
    fields = []
    for changes in ({}, faults | {"simulation.analyzer.ghost": 1e-3}):
        settings = load_bench(small_bench, changes)
        fields.append(
            SimulatedBench(settings, 0, SimulatedClock(0.0)).true_fields(POKED, True, hole_pixels(settings))
        )
    np.testing.assert_allclose(*fields)
