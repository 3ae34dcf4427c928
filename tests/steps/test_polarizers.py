"""The polarizers' own field: the quick test, the procedure polarizers, and the runs that follow it."""

import numpy as np
import pytest

from labctl.analysis.regressing.command import regress_files
from labctl.bench.assembly import open_bench
from labctl.bench.devices import Region
from labctl.bench.loading import load_bench
from labctl.engine.control import Control
from labctl.errors import InputError, MeasurementError
from labctl.records.fits import read_images
from labctl.report import write_report
from labctl.steps.calibration import polarizer_check
from labctl_simulators.aberrations import Aberrations
from labctl_simulators.devices import SimulatedStage
from tests.commands import labctl
from tests.steps.running import BENCHES, BRIEF, logged, run

BENCH = "small-realistic"
MAPS = {f"simulation.{plate}.cross_rms": 2e-4 for plate in ("first_polarizer", "analyzer")}
TURNING = {"wavefront_turns": True, "wedge_lambda_over_d": 0.3, "axis_offset_widths": 0.04}
SLIDE = 0.07 - 0.08j


def slid_by(monkeypatch, slide):
    """The first stage to be built is the first polarizer's."""
    build, stages = SimulatedStage.__init__, []

    def built(self, *given, **named):
        build(self, *given, **named)
        self.slide_widths = 0j if stages else slide
        stages.append(self)

    monkeypatch.setattr(SimulatedStage, "__init__", built)
    return stages


@pytest.fixture(scope="module")
def changes(tmp_path_factory):
    first = {f"simulation.first_polarizer.{key}": value for key, value in TURNING.items()}
    return MAPS | first | {"calibration.folder": str(tmp_path_factory.mktemp("calibrations"))}


@pytest.fixture(scope="module")
def unaware(tmp_path_factory, changes):
    return run(tmp_path_factory.mktemp("unaware") / "run", BENCH, changes=changes, **BRIEF)[1]


@pytest.fixture(scope="module")
def measured(tmp_path_factory, changes, unaware):
    with pytest.MonkeyPatch.context() as monkeypatch:
        control, stages = Control(), slid_by(monkeypatch, 0j)

        def operator(kind, data):
            if kind == "prompt":
                stages[0].slide_widths = SLIDE
                control.answer("done", "operator")

        out = tmp_path_factory.mktemp("measured") / "run"
        return run(out, BENCH, "polarizers", changes=changes, on_event=operator, control=control, shift=True)


def test_the_quick_test_sends_the_user_to_measure_them(unaware):
    assert unaware["relative_error"] > 0.4
    assert not unaware["result_trusted"]
    assert unaware["error_over_sigma"] < 3
    assert max(unaware["error_budget"], key=unaware["error_budget"].get) == "polarizers"
    assert any("Run the procedure polarizers" in text for text in unaware["warnings"])


def test_the_slide_and_the_maps_are_measured(measured):
    folder, summary = measured
    assert summary["result_trusted"], summary["warnings"]
    assert summary["polarizer_shift_widths"] == pytest.approx(abs(SLIDE), abs=0.005)
    assert all(
        1e-4 < each["rms"] < 3e-4 and each["sigma"] < 0.7e-4 for each in summary["polarizers"].values()
    )
    assert summary["jones_errors"]["Jyx"]["without_tilt"] < 0.4
    assert read_images(folder.path / "polarizers.fits")["FIRST_RE"][0].shape == (128, 128)
    write_report(folder.path)
    assert "own cross maps" in folder.report_path.read_text("utf-8")


def crossed_frame(bench_file, changes):
    with open_bench(load_bench(bench_file, changes)) as bench:
        # Exactly crossed, which a stage's own angle is not.
        for role, axis_deg in (("polarizer", 0.0), ("analyzer", -90.0)):
            getattr(bench, role).set_inserted(True)
            getattr(bench.shared["simulation"], role).true_axis_deg = axis_deg
        bench.laser.set_power(0.1)
        bench.laser.set_emission(True)
        counts = bench.camera.expose(2e-6 / bench.monitor.read_power_w(), Region(34, 38, 14, 14)).counts
        assert counts.max() < bench.settings.camera.saturation_counts
    return counts.astype(float)


def test_the_exported_maps_add_the_same_light_to_a_twin_s_frames(measured, changes, tmp_path, monkeypatch):
    labctl("model", "maps", measured[0].path, "--out", tmp_path, "--polarizers")
    twin, bench = tmp_path / "twin.yaml", BENCHES / f"{BENCH}.yaml"
    clean = {key.replace("rms", "map"): None for key in MAPS}
    predicted, seen = crossed_frame(twin, {}) - crossed_frame(twin, clean), 0.0
    for sign, own in ((1, MAPS), (-1, dict.fromkeys(MAPS, 0.0))):
        with monkeypatch.context() as patch:
            slid_by(patch, SLIDE)
            seen += sign * crossed_frame(bench, changes | own)
    assert np.linalg.norm(predicted - seen) < 0.6 * np.linalg.norm(seen)


def test_later_runs_and_their_regression_give_the_benchs_own_field(measured, changes, tmp_path, monkeypatch):
    slid_by(monkeypatch, SLIDE)
    folder, summary = run(tmp_path / "run", BENCH, changes=changes, **BRIEF)
    assert logged(folder, "Using the polarizers calibration")
    assert summary["result_trusted"], summary["warnings"]
    assert summary["relative_error"] < 0.35 * summary["polarizer_share"]
    assert 0.25 < summary["error_over_sigma"] < 2.5
    estimate, truth = folder.result()[0], folder.truth().cross
    assert np.linalg.norm(estimate.as_seen - truth) > 2 * np.linalg.norm(estimate.cross - truth)
    assert estimate.polarizer_share == pytest.approx(summary["polarizer_share"])
    again = regress_files(folder.path, tmp_path / "again", report=False)
    assert again["relative_error"] == pytest.approx(summary["relative_error"], rel=0.02)


def test_a_jones_pupil_is_the_benchs_own_once_the_maps_are_known(measured, changes, tmp_path, monkeypatch):
    slid_by(monkeypatch, SLIDE)
    _, summary = run(tmp_path / "run", BENCH, "jones-pupil", changes=changes, patterns=6, predict=False)
    assert summary["result_trusted"], summary["warnings"]
    # The two maps are each as strong as the bench's.
    assert summary["jones_errors"]["Jyx"]["without_tilt"] < 0.6


def test_maps_and_pupil_are_dropped_if_the_polarizer_has_moved_since(
    measured, changes, tmp_path, monkeypatch
):
    slid_by(monkeypatch, -SLIDE)
    _, summary = run(tmp_path / "run", BENCH, changes=changes, **BRIEF)
    assert any("stored polarizers calibration is not used" in text for text in summary["warnings"])
    assert not summary["result_trusted"]


def test_clean_polarizers_give_a_limit_and_a_changed_bench_voids_its_pupil(tmp_path, monkeypatch):
    changes = {"calibration.folder": str(tmp_path / "calibrations")}
    folder, summary = run(tmp_path / "first", BENCH, "jones-pupil", changes=changes, patterns=6)
    assert summary["result_trusted"], summary["warnings"]
    assert 0 < summary["polarizer_share"] < 0.6
    assert "polarizers" not in summary["error_budget"]
    assert folder.result()[0].as_seen is None
    # A mirror has been swapped, and the bench file says nothing of it.
    screen = Aberrations.birefringence
    monkeypatch.setattr(Aberrations, "birefringence", lambda self: screen(self)[..., ::-1, :])
    _, summary = run(tmp_path / "second", BENCH, "analyzer", changes=changes)
    assert any("stored jones-pupil calibration is not used" in text for text in summary["warnings"])


def test_the_quick_test_can_be_left_out(tmp_path):
    folder, summary = run(tmp_path / "run", BENCH, check_polarizers=False, **BRIEF)
    assert summary["polarizer_share"] is None
    assert "The polarizers add no cross field of their own." in folder.result()[0].assumptions


def test_a_test_that_cannot_be_made_is_a_doubt_and_no_stop(tmp_path, monkeypatch):
    def failing(*given):
        raise MeasurementError("a polarizer clips the beam")

    monkeypatch.setattr(polarizer_check, "measure_turned", failing)
    _, summary = run(tmp_path / "run", BENCH, **BRIEF)
    assert (summary["status"], summary["result_trusted"], summary["polarizer_share"]) == (
        "completed",
        False,
        None,
    )
    assert any("clips the beam" in text for text in summary["warnings"])


def test_nothing_before_the_pinhole_is_to_be_shifted(tmp_path):
    with pytest.raises(InputError, match="no map to shift"):
        run(tmp_path / "run", BENCH, "polarizers", changes={"polarizer.before_pinhole": True}, shift=True)
