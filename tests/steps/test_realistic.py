from dataclasses import replace

import numpy as np
import pytest

from examples.plain_field import plain_field
from labctl.bench.clock import SimulatedClock
from labctl.bench.loading import load_bench
from labctl.instrument.calibrated import AnalyzerEffect, Response
from labctl.instrument.photometry import CameraCalibration
from labctl.optics.mirror import ORIENTATIONS
from labctl.records import codec
from labctl.records.calibrations import read_calibration
from labctl.sensing.regression.estimate import Flag
from labctl.steps.probing.light_split import LightSplit
from labctl_simulators.bench import SimulatedBench
from tests.steps.running import BENCHES, BRIEF, logged, run

BENCH = "small-realistic"
#: Bright enough to stand far above the 5σ at which it counts as detected.
COMPANION = 3e-10


@pytest.fixture(scope="module")
def measured(tmp_path_factory):
    """One run with a companion, and the settings that keep its calibrations."""
    folder = tmp_path_factory.mktemp("realistic")
    changes = {"calibration.folder": str(folder / "calibrations"), "simulation.companion.contrast": COMPANION}
    return *run(folder / "run", BENCH, seed=3, changes=changes, split=True, target_contrast=3e-10), changes


def test_offset_is_right_and_its_error_bars_cover(measured):
    folder, summary, _ = measured
    assert summary["method"] == "offset"
    assert summary["contrast"] <= 3e-10
    assert summary["relative_error"] <= 0.01
    # About 0.85, with a scatter of 0.1.
    assert 0.3 < summary["error_over_sigma"] < 1.5
    assert "ghost" not in summary["error_budget"]
    estimate = folder.result().estimate
    assert (estimate.sigma_re > estimate.statistical_sigma_re).all()


def test_the_manuals_linear_equations_give_the_same_field_from_the_frames(measured):
    estimate = measured[0].result().estimate
    apart = abs(plain_field(measured[0]) - estimate.cross) / np.hypot(estimate.sigma_re, estimate.sigma_im)
    # The same frames, so far less than the 1 by which two measurements' noise would differ.
    assert np.sqrt(np.nanmean(apart**2)) < 1


def test_the_companion_is_found_within_its_error_bar(measured):
    companion = measured[0].load("light_split", LightSplit).companion
    assert companion.is_detected
    # Most of σ is the model's, and noise alone moves the answer by a quarter of it.
    assert abs(companion.contrast - COMPANION) < 1.5 * companion.sigma
    assert (companion.x_lambda_over_d, companion.y_lambda_over_d) == pytest.approx((3.8, 4.2), abs=0.2)


def test_the_camera_calibration_finds_the_true_camera(measured):
    folder = measured[0]
    camera = folder.load("calibration_camera", CameraCalibration)
    # It scatters by 2 %, and the bench file says 1.0.
    assert camera.electrons_per_count == pytest.approx(1.2, rel=0.11)
    assert camera.read_noise_counts * 1.2 == pytest.approx(3, rel=0.06)
    assert np.median(camera.dark_counts_per_s) * 1.2 == pytest.approx(25, rel=0.03)
    assert camera.hot.mean() == pytest.approx(0.02, abs=0.006)
    estimate, pixels, _ = folder.result()
    np.testing.assert_array_equal(estimate.flags & Flag.HOT_PIXEL > 0, camera.hot[*pixels.T])


def test_the_optics_calibration_finds_the_true_geometry(measured):
    open_, polarized = (
        measured[0].load(f"calibration_{kind}", Response) for kind in ("optics", "polarized-optics")
    )
    optics = open_.optics
    assert optics.star_pixel == pytest.approx((28.4, 31.3), abs=0.05)
    assert optics.pixels_per_lambda_over_d == pytest.approx(3.03, rel=0.002)
    assert np.hypot(*optics.shift_pitches) == pytest.approx(0.1, abs=0.015)
    assert np.degrees(optics.rotation_rad) == pytest.approx(0.3, abs=0.05)
    assert open_.peak_counts_per_joule == pytest.approx(0.8e18 / 1.2, rel=0.01)
    assert polarized.peak_counts_per_joule / open_.peak_counts_per_joule == pytest.approx(0.95, rel=0.01)
    mirror = SimulatedBench(load_bench(BENCHES / f"{BENCH}.yaml"), 3, SimulatedClock()).mirror
    gains = mirror.true_response_rad(np.full(256, 1e-7)) / (0.4 * np.pi)
    assert np.median(abs(optics.gains - gains)) < 0.005


def test_cross_light_is_not_taken_for_an_aberration_of_the_analyzer(tmp_path):
    # Steep parabolas, so that near crossed the cross light is far above the errors of the fit.
    parabolas = [{"focal_length_m": length_m, "off_axis_angle_deg": 40} for length_m in (0.8, 0.4, 0.4)]
    folder, _ = run(tmp_path / "run", BENCH, "analyzer", changes={"optics.parabolas": parabolas})
    # It is under 0.007, and 0.033 if that light is not allowed for.
    assert folder.load("calibration_analyzer", AnalyzerEffect).field_error < 0.016


def test_refinement_is_judged_on_frames_kept_out(measured):
    refinement = measured[1]["refinement"]
    assert refinement["kept"]
    assert refinement["held_out_misfit_after"] < refinement["held_out_misfit_before"]


def test_a_later_run_reuses_the_calibrations_and_crossed_never_fails_quietly(measured, tmp_path):
    folder, summary = run(
        tmp_path / "run",
        BENCH,
        seed=3,
        changes=measured[2],
        method="crossed",
        restore="sum",
        joint=True,
        candidates=12,
        target_contrast=3e-10,
    )
    # These stages scatter enough that, now and then, the crossed position is rightly scanned again.
    for kind in ("camera", "optics", "polarized-optics", "analyzer"):
        assert logged(folder, f"Using the {kind} ")
        assert summary["calibrations"][kind] == measured[1]["calibrations"][kind]
    assert not any(folder.frame(name).purpose in ("dark", "pattern") for name in folder.frame_names())
    assert summary["contrast_after_sum"] < measured[1]["contrast_on_insertion"] / 20
    assert summary["model_contradicted"] or summary["error_over_sigma"] < 1.5
    # The model's error, not the noise, makes it 0.24 ± 0.04.
    assert summary["relative_error"] < 0.5


def test_no_companion_is_found_where_there_is_none(tmp_path):
    _, summary = run(tmp_path / "run", BENCH, seed=4, split=True, target_contrast=3e-10, **BRIEF)
    assert not summary["companion_detected"]
    # The share is 0.2 ± 0.06, and would be 1.2 if the cross light were left in.
    assert abs(summary["light"]["incoherent"]) < 0.7 * summary["light"]["cross"]


@pytest.mark.parametrize("orientation", ORIENTATIONS)
def test_any_orientation_is_found_on_a_bench_far_from_its_file(tmp_path, orientation):
    changes = {
        "simulation.mirror": {
            "orientation": orientation,
            "gain": 0.75,
            "shift_pitches": 0.6,
            "rotation_deg": -2,
        },
        "simulation.camera": {"star_offset_pixels": [-2.5, 3], "plate_scale_factor": 0.94, "throughput": 0.3},
    }
    folder, _ = run(tmp_path / "run", BENCH, "optics", changes=changes)
    optics = folder.load("calibration_optics", Response).optics
    assert optics.orientation == orientation
    assert optics.star_pixel == pytest.approx((25.5, 35), abs=0.1)
    assert np.median(optics.gains) == pytest.approx(0.75, rel=0.02)
    assert optics.field_error < 0.03


def test_calibrations_expire_and_belong_to_one_bench(tmp_path):
    def takes_darks(name, **keywords):
        folder, summary = run(tmp_path / name, BENCH, "crossed-position", **keywords)
        assert summary["status"] == "completed"
        return not logged(folder, "Using the camera")

    assert takes_darks("first")
    assert not takes_darks("second")
    assert takes_darks("expired", changes={"calibration.max_age_h": 0})
    assert takes_darks("other-bench", seed=1)


def test_a_damaged_calibration_is_taken_again_with_a_warning(tmp_path):
    changes = {"calibration.folder": str(tmp_path / "kept")}
    run(tmp_path / "first", BENCH, "darks", changes=changes)
    (path,) = tmp_path.glob("kept/*/camera.*.npz")
    path.write_bytes(path.read_bytes()[:100])
    _, summary = run(tmp_path / "second", BENCH, "optics", changes=changes)
    assert summary["status"] == "completed"
    assert "cannot be read" in summary["warnings"][0]


def test_the_crossed_position_is_found_far_from_the_files(tmp_path):
    # The run's own homings cannot be repeated on the second bench, so they must hardly scatter.
    changes = {"simulation.stages.max_zero_error_deg": 10, "simulation.stages.repeatability_deg": 0.01}
    folder, summary = run(tmp_path / "run", BENCH, "crossed-position", seed=5, changes=changes)
    bench = SimulatedBench(load_bench(BENCHES / f"{BENCH}.yaml", changes), 5, SimulatedClock())
    crossed_deg = folder.load("calibration_crossed-position", float)
    bench.analyzer.rotate(crossed_deg)
    assert abs(crossed_deg - 90) > 3
    assert (bench.analyzer.true_axis_deg - bench.polarizer.true_axis_deg) % 180 == pytest.approx(90, abs=0.4)
    assert "analyzer.crossed_deg" in summary["warnings"][0]
    later, _ = run(tmp_path / "later", BENCH, "polarized-optics", seed=5, changes=changes)
    assert logged(later, "Using the crossed-position")


def test_stored_optics_that_no_longer_match_the_bench_are_taken_again(tmp_path):
    changes = {"calibration.folder": str(tmp_path / "kept")}
    run(tmp_path / "first", BENCH, "optics", changes=changes)
    (path,) = tmp_path.glob("kept/*/optics.*.npz")
    stored = read_calibration(path, Response)
    crept = replace(
        stored.value.optics, shift_pitches=tuple(np.add(stored.value.optics.shift_pitches, (0.05, 0)))
    )
    codec.save(path, replace(stored, value=replace(stored.value, optics=crept)))
    folder, summary = run(tmp_path / "second", BENCH, "dark-hole", changes=changes, max_iterations=0)
    assert logged(folder, "no longer holds")
    assert summary["calibrations"]["optics"] != stored.date
