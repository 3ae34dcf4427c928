import numpy as np
import pytest

from labctl.analysis.regressing.command import regress_files
from labctl.bench.clock import SimulatedClock
from labctl.engine.control import Control
from labctl.engine.runner import resume_run
from labctl.errors import InputError
from labctl.instrument.calibrated import AnalyzerEffect, Response
from labctl.instrument.photometry import CameraCalibration
from labctl.instrument.reduction import Probing
from labctl.records.folder import RunFolder
from labctl.records.result import read_calibrated_axes
from labctl.report import write_report
from labctl.steps.probing.budget import ErrorBar
from tests.steps.running import logged, run

BENCH = "small-laboratory"


@pytest.fixture(scope="module")
def kept(tmp_path_factory):
    """The settings with which runs share their calibrations."""
    return {"calibration.folder": str(tmp_path_factory.mktemp("calibrations"))}


@pytest.fixture(scope="module")
def measured(tmp_path_factory, kept):
    return run(tmp_path_factory.mktemp("laboratory") / "run", BENCH, changes=kept, photons=2e14, split=True)


def assert_right(summary, error=0.03):
    assert summary["status"] == "completed", summary["error"]
    assert summary["relative_error"] < error
    assert summary["error_over_sigma"] < 2.5
    assert summary["result_trusted"]


def angles_probed(folder):
    return [shot.analyzer_angle_deg for shot in folder.load("probing_offset", Probing).shots]


def test_a_bench_that_drifts_steers_and_turns_is_measured_right(measured):
    folder, summary = measured
    assert_right(summary)
    assert summary["error_over_sigma"] > 0.3
    assert not summary["target_reached"] and not any("target" in text for text in summary["warnings"])
    inner, outer = summary["offset_angles_deg"]
    assert set(angles_probed(folder)) == {outer, inner, 0, -inner, -outer}
    assert summary["cycles"] >= 4
    assert folder.load("measurement")["photons"].sum() == pytest.approx(16 * 2e14, rel=0.15)
    page = write_report(folder.path).read_text("utf-8")
    assert all(
        text in page for text in ("The error bar after each cycle", "no mirror can dig", "cross matrix")
    )


def test_calibration_finds_what_the_bench_file_does_not_say(measured):
    folder = measured[0]
    optics = folder.load("calibration_optics", Response).optics
    assert np.hypot(*optics.occulter_offset_lambda_over_d) == pytest.approx(0.1, abs=0.04)
    assert optics.pixel_area == pytest.approx(1, abs=0.25)
    # A surface that follows the square of the voltage, 750 nm from rest, at a wavelength of 1 µm.
    assert optics.curvature_per_rad == pytest.approx(1 / (4 * 0.75 * 4 * np.pi), rel=0.3)
    assert optics.coupling[0] > 0.1
    assert 50_000 * folder.load("calibration_camera", CameraCalibration).loss_per_count < 0.035
    analyzer = folder.load("calibration_analyzer", AnalyzerEffect)
    assert np.hypot(*analyzer.star_shift_pixels) == pytest.approx(3 * np.sqrt(2), abs=0.3)
    assert analyzer.change_rms_rad == pytest.approx(0.05 * np.sqrt(2), rel=0.6)


def test_stored_frames_give_the_same_result(measured, tmp_path):
    summary = regress_files(measured[0].path, tmp_path / "again", report=False)
    again, first = RunFolder(tmp_path / "again").result().estimate, measured[0].result().estimate
    assert np.max(abs(again.cross - first.cross) / first.sigma_re) < 0.01
    assert summary["result_trusted"]


def test_probing_stops_at_the_precision_asked_and_says_how_it_goes(measured, kept, tmp_path):
    folder, summary = run(tmp_path / "run", BENCH, changes=kept, precision=0.04)
    *earlier, last = (bar.total for bar in folder.load("error_bars", tuple[ErrorBar, ...]))
    # It never stops on fewer than three cycles.
    assert last <= 0.04 < min(earlier[2:], default=1)
    assert summary["relative_sigma"] == pytest.approx(last, rel=0.05)
    assert_right(summary, error=0.08)
    assert "min of probing left" in logged(folder, "Cycle 1:")[0]


def test_probing_stops_when_the_time_is_spent(measured, kept, tmp_path):
    # A shallow hole, since digging down to the jitter takes from half a minute to two, and is not cut short.
    folder, summary = run(
        tmp_path / "run", BENCH, changes=kept, precision=1e-3, max_minutes=2, target_contrast=2e-8
    )
    journal = folder.journal()
    assert 80 < journal[-1]["time_s"] - journal[0]["time_s"] <= 120
    assert any("not the 0.1 % asked for" in text for text in summary["warnings"])


def test_precision_is_refused_for_the_method_that_cannot_obey_it(tmp_path):
    with pytest.raises(InputError, match="method=offset"):
        run(tmp_path / "run", BENCH, method="crossed", precision=0.01)


def test_a_given_angle_is_obeyed_and_a_turning_hole_is_named_as_the_doubt(measured, kept, tmp_path):
    folder, summary = run(
        tmp_path / "run", BENCH, changes=kept, photons=3e12, offset_deg=5.7, pair_contrast=2e-8
    )
    assert set(angles_probed(folder)) == {5.7, 0, -5.7}
    assert summary["pair_contrast"] == 2e-8
    assert summary["relative_error"] > 0.05
    assert not summary["result_trusted"]
    assert any("as the analyzer turns" in text for text in summary["warnings"])


def during_the_second_cycle(action):
    """An `on_event` that acts once, a few frames after the first cycle has ended."""
    frames = []

    def on_event(kind, data):
        if frames or (kind == "log" and data["text"].startswith("Cycle 1:")):
            frames.extend([kind] * (kind == "frame" or not frames))
            if len(frames) == 25 and kind == "frame":
                action()

    return on_event


def test_the_hole_is_mended_after_a_pause(measured, kept, tmp_path, monkeypatch):
    clocks, build = [], SimulatedClock.__init__
    monkeypatch.setattr(
        SimulatedClock, "__init__", lambda self, *given: (build(self, *given), clocks.append(self))[0]
    )
    pause = during_the_second_cycle(lambda: clocks[-1].sleep(3600))
    folder, summary = run(tmp_path / "run", BENCH, changes=kept, on_event=pause, photons=5e13)
    assert len(logged(folder, "The cycle was interrupted")) == 1
    # Left alone, it would have brightened by 4e-9.
    assert np.mean(abs(folder.truth().dominant) ** 2) < 1.5e-9
    assert_right(summary, error=0.05)


def test_a_run_that_was_stopped_while_probing_resumes_on_a_bench_that_has_drifted(measured, kept, tmp_path):
    control = Control()
    stop = during_the_second_cycle(control.abort)
    folder, summary = run(tmp_path / "run", BENCH, changes=kept, on_event=stop, control=control, photons=5e13)
    assert summary["status"] == "aborted"
    assert_right(resume_run(folder.path, report=False).summary, error=0.05)
    assert logged(folder, "The cycle was interrupted")


def test_a_first_polarizer_before_the_pinhole_takes_the_offset(tmp_path):
    changes = {
        "polarizer": {"before_pinhole": True, "sense": "y-to-x"},
        "simulation.analyzer.wedge_pixels": 6,
    }
    folder, summary = run(tmp_path / "run", BENCH, changes=changes, photons=5e13)
    assert_right(summary, error=0.05)
    assert not summary["model_contradicted"]
    turns = [entry for entry in folder.journal() if entry["kind"] == "device" and entry["action"] == "rotate"]
    # The search for a ghost is the last thing to turn the analyzer.
    *_, searched = (entry["n"] for entry in folder.journal() if entry.get("name") == "ghost_in_hole")
    assert {entry["role"] for entry in turns if entry["n"] > searched} == {"polarizer"}


def test_fast_drift_is_not_blamed_on_the_laser_or_the_stage(tmp_path):
    changes = {"simulation.drift.contrast_per_hour": 1e-6, "simulation.stages.speed_deg_per_s": 25}
    folder, summary = run(
        tmp_path / "run",
        changes=changes | {"camera.peak_electrons_per_joule": 2e16},
        method="offset",
        photons=2e13,
    )
    assert summary["status"] == "completed", summary["error"]
    assert not logged(folder, "dropped out") + logged(folder, "less light than the monitor")
    assert 1e-6 / 3 < summary["drift_per_hour"] < 3e-6
    assert summary["error_over_sigma"] < 2.5 or not summary["result_trusted"]


def test_jitter_is_not_taken_for_a_companion_or_for_the_cameras_noise(measured):
    folder, summary = measured
    assert summary["light"]["incoherent"] > 1e-9
    assert not summary["companion_detected"]
    assert folder.load("calibration_camera", CameraCalibration).electrons_per_count == pytest.approx(
        1.2, rel=0.2
    )


def test_the_results_axes_follow_the_star_that_the_wedge_moved(measured):
    folder = measured[0]
    axes, (_, pixels, _) = read_calibrated_axes(folder.result_path), folder.result()
    assert np.hypot(*np.subtract(axes.star_pixel, (32.4, 34.3))) == pytest.approx(3, abs=0.3)
    assert axes.frequencies(pixels).mean(axis=0) == pytest.approx([4, 4], abs=0.5)
