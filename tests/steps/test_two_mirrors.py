"""Calibrating and digging with two mirrors. The whole measurement is in test_against_hcipy.py."""

import numpy as np
import pytest

from labctl.bench.clock import SimulatedClock
from labctl.bench.layout.mirrors import each_surface
from labctl.bench.loading import load_bench
from labctl.errors import MeasurementError
from labctl.instrument.calibrated import Response
from labctl.instrument.nominal import commands_rad, propagated_model
from labctl.sensing.retrieval.fitted_optics import FittedSecondMirror
from labctl.steps.calibration.second_mirror import has_opposite_sign
from labctl_simulators.bench import SimulatedBench
from tests.steps.running import BENCHES, run

BENCH, STILL = BENCHES / "small-all-round.yaml", {"simulation.drift": None}
#: Nothing of the second mirror is as the bench file says, and nor is the first one's sign.
ASTRAY = STILL | {
    "mirror.sign": "unknown",
    "second_mirror.distance_m": -0.15,
    "second_mirror.max_stroke_m": 60e-9,
    "simulation.mirror.sign": -1,
    "simulation.second_mirror": {
        "orientation": "rotate-90",
        "sign": -1,
        "shift_pitches": 0,
        "place_pitches": [1.2, -0.7],
        "incidence_deg": 12,
        "distance_factor": 0.85,
    },
}


@pytest.fixture(scope="module")
def dug(tmp_path_factory):
    out = tmp_path_factory.mktemp("dug") / "run"
    return run(out, "small-all-round", "dark-hole", changes=ASTRAY, target_contrast=1e-8, max_iterations=10)


def test_images_show_the_second_mirror_and_settle_the_first_ones_sign(dug):
    folder, summary = dug
    second = folder.load("calibration_optics", Response).optics.second
    assert summary["mirror_sign"] == -1
    assert any(text.startswith("Set mirror.sign: -1") for text in summary["warnings"])
    assert summary["second_mirror_distance_m"] == pytest.approx(-0.15 * 0.85, rel=0.03)
    assert (second.orientation, second.is_ahead) == ("rotate-90", True)
    assert second.shift_pitches == pytest.approx((1.2, -0.7), abs=0.15)
    assert second.stretch[1] / second.stretch[0] == pytest.approx(np.cos(np.radians(12)), abs=0.007)
    assert np.median(second.gains) == pytest.approx(-0.95, rel=0.1)


def test_the_fitted_field_is_the_true_one_and_not_its_conjugate(dug):
    settings = load_bench(BENCH, ASTRAY)
    model = dug[0].load("calibration_optics", Response).optics.applied_to(propagated_model(settings))
    surface_m = 20e-9 * np.random.default_rng(0).standard_normal((18, 34))
    ours = model.fields(commands_rad(settings, surface_m))[0]
    true = SimulatedBench(settings, 0, SimulatedClock()).true_fields(surface_m, False, model.pixels)[0]
    assert abs(np.vdot(ours, true)) > 0.98 * np.linalg.norm(ours) * np.linalg.norm(true)


def test_both_mirrors_dig_all_round_within_their_own_limits(dug):
    settings, hole = load_bench(BENCH, ASTRAY), dug[0].load("hole")
    true = SimulatedBench(settings, 0, SimulatedClock()).true_fields(hole["surface_m"], False, hole["pixels"])
    assert np.mean(abs(true[0]) ** 2) < hole["history"][0]["contrast"] / 1000
    first_m, second_m = each_surface(hole["surface_m"], settings)
    assert 10e-9 < abs(second_m).max() <= 60e-9 < abs(first_m).max()


def test_a_second_mirror_on_the_other_side_stops_the_run(tmp_path):
    changes = STILL | {"simulation.second_mirror.distance_factor": -1}
    _, summary = run(tmp_path / "run", "small-all-round", "optics", changes=changes)
    assert "before the first. Change the sign of second_mirror.distance_m" in summary["error"]


@pytest.mark.parametrize(
    ("sign", "factor", "is_ahead", "outcome"),
    [
        (None, 1, False, False),
        (None, -1, False, True),
        (1, -1, False, "mirror.sign is 1, and the images of both mirrors show -1"),
        (None, 1, True, "if a relay .* set mirror.sign: 1"),
        (1, 1, True, False),
        (1, -1, True, "if a relay .* set mirror.sign: -1"),
    ],
)
def test_a_sign_that_has_two_readings_is_not_guessed(sign, factor, is_ahead, outcome):
    settings = load_bench(BENCH, {"mirror.sign": sign})
    rest = {"orientation": "identity", "shift_pitches": (0, 0), "rotation_rad": 0, "gains": np.ones(324)}
    second = FittedSecondMirror(**rest, field_error=0.01, distance_factor=factor, is_ahead=is_ahead)
    if isinstance(outcome, bool):
        assert has_opposite_sign(settings, second) is outcome
        return
    with pytest.raises(MeasurementError, match=outcome):
        has_opposite_sign(settings, second)


def test_one_mirror_with_a_hole_on_both_sides_is_warned_of_before_anything_moves(tmp_path):
    hole = {
        "shape": "annulus",
        "radius_lambda_over_d": [4, 5],
        "x_lambda_over_d": None,
        "y_lambda_over_d": None,
    }
    folder, summary = run(tmp_path / "run", "small", "dark-hole", changes={"hole": hole}, max_iterations=0)
    assert "both sides" in summary["warnings"][0]
    kinds = [entry["kind"] for entry in folder.journal()]
    assert kinds.index("warning") < kinds.index("frame")
