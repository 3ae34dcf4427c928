"""A frame that cannot be light is kept, named, counted and taken again, and nothing else gets the blame."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

from labctl.engine import Lab, step
from labctl.engine.runner import resume_run, run_procedure
from labctl.instrument.photometry import CameraCalibration
from labctl.records.folder import RunFolder
from labctl_simulators.camera import SimulatedCamera
from tests.drivers.rigs import emulated
from tests.steps.running import BENCHES, BRIEF, run

BIASED = {"simulation.camera.bias_counts": 500, "simulation.camera.read_noise_e": 3}
CLIPPING = {"simulation.camera.read_noise_e": 3}
LOST = {"all": np.s_[:], "two rows": np.s_[5:7], "last third": np.s_[-20:], "columns": np.s_[:, :4]}


def spoil(monkeypatch, is_spoilt, lost="all"):
    """Returns the list of the spoilt frames' start times, which grows."""
    honest, numbers, spoilt_s, sent = SimulatedCamera.expose, itertools.count(1), [], []

    def expose(camera, exposure_s, region):
        frame = honest(camera, exposure_s, region)
        if is_spoilt(next(numbers)):
            if lost == "stale":
                frame = replace(frame, counts=sent[0])
            else:
                frame.counts[LOST[lost]] = 0
            spoilt_s.append(frame.started_s)
        sent[:] = [frame.counts]
        return frame

    monkeypatch.setattr(SimulatedCamera, "expose", expose)
    return spoilt_s


def broken(folder):
    return [folder.frame(entry["name"]) for entry in folder.journal() if entry["kind"] == "broken_frame"]


@step
def shoot(lab: Lab, count: int) -> list[str]:
    frames = [lab.take_frame(lab.settings.camera.min_exposure_s * 5) for _ in range(count)]
    names = [frame.name for frame in frames]
    for frame in frames:
        frame.counts[:] = -1
    return names


def night(lab: Lab) -> None:
    darks = shoot(lab, 3)
    lab.mirror.apply(np.random.default_rng(0).normal(0, 4e-8, lab.mirror.surface_m.shape))
    lab.laser.set_power(0.05)
    lab.laser.set_emission(True)
    lab.keep("used", [*darks, *shoot(lab, 3), *shoot(lab, 3)])


def run_night(out, changes):
    return run_procedure(night, BENCHES / "small.yaml", overrides=changes, out=out / "run", report=False)


@pytest.mark.parametrize(
    ("changes", "lost", "numbers"),
    [
        *((BIASED, lost, numbers) for lost in LOST for numbers in ({1}, {4, 5, 6, 7}, {2, 4, 6, 8, 10})),
        *((changes, lost, {6, 9}) for changes in ({}, CLIPPING, BIASED) for lost in (*LOST, "stale")),
    ],
)
def test_they_are_kept_named_and_left_unused(tmp_path, monkeypatch, changes, lost, numbers):
    # Those that confirm the first dark of a camera with no black level.
    extra = 2 * (changes == {})
    spoilt_s = spoil(monkeypatch, lambda number: number - extra in numbers, lost)
    outcome = run_night(tmp_path, changes)
    folder = RunFolder(outcome.folder)
    assert [frame.started_s for frame in broken(folder)] == pytest.approx(spoilt_s, abs=1e-6)
    assert sorted(folder.load("used") + [frame.name for frame in broken(folder)]) == folder.frame_names()
    (warning,) = outcome.summary["warnings"]
    assert f"{len(numbers)} broken frame" in warning and broken(folder)[0].name in warning


@pytest.mark.parametrize(
    "changes",
    [{}, CLIPPING, {"simulation.camera.throughput": 0}, {"simulation.faults.dropouts_s": [[0.0, 0.002]]}],
)
def test_truly_dark_frames_are_not(tmp_path, changes):
    outcome = run_night(tmp_path, changes)
    assert (outcome.summary["warnings"], outcome.summary["run"]["frames"]) == ([], 9)


def test_a_camera_that_stays_broken_stops_the_run_and_its_resume(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        spoil(patch, lambda number: number > 7, "last third")
        outcome = run_night(tmp_path, BIASED)
        again = resume_run(outcome.folder, procedure=night, report=False)
    assert [each.error[:30] for each in (outcome, again)] == ["camera: 8 frames in a row, up "] * 2
    mended = resume_run(outcome.folder, procedure=night, report=False)
    assert mended.status == "completed" and "16 broken frames" in mended.summary["warnings"][0]


def test_through_a_real_driver(tmp_path):
    with emulated(tmp_path, BIASED, quirks=["lost-rows"]) as (_, settings):
        outcome = run_procedure(lambda lab: shoot(lab, 30), settings, out=tmp_path / "run", report=False)
    assert [frame.name for frame in broken(RunFolder(outcome.folder))] == ["000029.fits"]


def test_a_model_of_a_camera_with_no_noise_is_tested_once(tmp_path, monkeypatch):
    honest, frames = SimulatedCamera.expose, []

    def expose(camera, exposure_s, region):
        frames.append(honest(camera, exposure_s, region))
        return replace(frames[-1], counts=np.random.default_rng(0).integers(500, 5000, region[2:]))

    monkeypatch.setattr(SimulatedCamera, "expose", expose)
    assert (run_night(tmp_path, {}).summary["warnings"], len(frames)) == ([], 9 + 2)


def test_a_calibration_is_none_the_worse(tmp_path, monkeypatch):
    spoil(monkeypatch, lambda number: number % 7 == 1)
    folder, summary = run(tmp_path / "run", "small-realistic", "darks")
    camera = folder.load("calibration_camera", CameraCalibration)
    assert ["broken frames" in text for text in summary["warnings"]] == [True]
    assert np.median(camera.bias_counts) == pytest.approx(500, abs=1)
    assert camera.electrons_per_count == pytest.approx(1.2, rel=0.12)


def test_nor_is_a_measurement(tmp_path, monkeypatch):
    spoil(monkeypatch, lambda number: number % 5 == 0, "two rows")
    _, summary = run(tmp_path / "run", method="offset", **BRIEF)
    assert ["broken frames" in text for text in summary["warnings"]] == [True]
    assert summary["result_trusted"] and summary["error_over_sigma"] < 2
