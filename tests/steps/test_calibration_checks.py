"""Stored calibrations in real runs: which are kept, which fresh frames refuse, and what is said."""

import shutil
from dataclasses import replace

import pytest

from labctl import steps
from labctl.instrument.photometry import CameraCalibration
from labctl.records import codec
from labctl.records.calibrations import read_calibration
from tests.steps.running import BRIEF, logged, run

BENCH = "small-realistic"


def camera_only(lab):
    steps.calibrate(lab, up_to="camera")


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"simulation.camera.bias_counts": 800}, "the black level has changed by +300 counts"),
        ({"simulation.camera.bias_counts": 490}, "the black level has changed by -"),
        ({"simulation.camera.electrons_per_count": 1.2 / 0.7}, "electrons and is now 1."),
        ({"simulation.camera.electrons_per_count": 1.2 * 0.7}, "electrons and is now 0."),
        ({"camera.saturation_counts": 40000}, "camera.saturation_counts was "),
        ({"calibration.max_age_h": 0}, "h old, and lasts 0 h"),
    ],
)
def test_a_camera_that_changed_is_calibrated_again_and_one_line_says_why(tmp_path, change, reason):
    run(tmp_path / "first", BENCH, "darks")
    folder, summary = run(tmp_path / "second", BENCH, camera_only, changes=change)
    assert summary["status"] == "completed"
    (line,) = logged(folder, "the camera calibration")
    assert line.startswith("Taking")
    assert reason in line
    later, _ = run(tmp_path / "third", BENCH, camera_only, changes=change | {"calibration.max_age_h": 24})
    assert logged(later, "Using the camera")


def test_a_room_that_has_become_lighter_shows_in_the_long_dark(tmp_path):
    run(tmp_path / "first", BENCH, "darks", changes={"calibration.folder": str(tmp_path / "kept")})
    (path,) = tmp_path.glob("kept/*/camera.*.npz")
    stored = read_calibration(path, CameraCalibration)
    darker = replace(stored.value, dark_counts_per_s=0 * stored.value.dark_counts_per_s)
    codec.save(path, replace(stored, value=darker))
    changes = {"calibration.folder": str(tmp_path / "kept")}
    assert logged(run(tmp_path / "second", BENCH, camera_only, changes=changes)[0], "a long dark has changed")


def test_a_widened_hole_is_measured_with_the_calibrations_of_the_narrow_one(tmp_path):
    _, narrow = run(tmp_path / "narrow", BENCH, "refine-model", seed=3, target_contrast=1e-9)
    shutil.rmtree(tmp_path / "narrow")
    wider = {"hole.x_lambda_over_d": [3.0, 6.0], "hole.y_lambda_over_d": [2.5, 5.5]}
    folder, wide = run(tmp_path / "wide", BENCH, seed=3, changes=wider, target_contrast=1e-9, **BRIEF)
    # These stages scatter enough that, now and then, the crossed position is rightly scanned again.
    for kind in ("camera", "optics", "polarized-optics", "analyzer"):
        assert wide["calibrations"][kind] == narrow["calibrations"][kind]
    assert len(folder.result().pixels) > 1.8 * 49
    assert "refinement" in wide
    assert wide["contrast"] <= 1e-9
    assert wide["relative_error"] < 0.03
    assert wide["error_over_sigma"] < 1.5
