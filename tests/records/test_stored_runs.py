"""Runs written in format version 1 must open in every later release. Never regenerate the archive."""

import json
import zipfile
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

from labctl.bench.devices import Region
from labctl.bench.settings import BenchSettings
from labctl.engine.bookkeeping.listing import list_runs
from labctl.engine.runner import resume_run
from labctl.errors import RecordError
from labctl.instrument.nominal import model_hash
from labctl.records.folder import RunFolder
from labctl.records.frames import write_frame

TOTALS = [31357775.0, 31314205.0, 31259144.0]


@pytest.fixture(autouse=True)
def _unpacked(tmp_path, monkeypatch):
    with zipfile.ZipFile(Path(__file__).with_name("runs-format-1.zip")) as archive:
        archive.extractall(tmp_path)
    monkeypatch.chdir(tmp_path)


def edit_description(folder, **changes):
    run = RunFolder(folder)
    run.description_path.write_text(json.dumps(run.description() | changes))


def test_a_completed_run_opens_whole():
    run = RunFolder("completed")
    assert BenchSettings.model_validate(run.description()["bench"]).camera.shape == (48, 56)
    assert run.summary()["totals"] == TOTALS
    assert len(run.journal()) == len(run.journal_path.read_text().splitlines())
    frames = [run.frame(name) for name in run.frame_names()]
    assert [frame.counts.sum() for frame in frames] == TOTALS
    assert (frames[1].region, frames[1].purpose, frames[1].power_w) == (Region(3, 5, 6, 9), "shot 1", 1e-4)
    commands = [entry["details"]["command_id"] for entry in run.journal() if entry.get("action") == "apply"]
    assert np.array_equal(run.surface_m(commands[0]), np.full((16, 16), 1e-9))
    assert [(shot["total"], shot["field"].real) for shot in run.load("shots")] == list(
        zip(TOTALS, range(3), strict=True)
    )
    estimate, pixels, shape = run.result()
    assert (pixels.tolist(), shape) == ([[34, 38], [35, 37]], (48, 56))
    assert estimate.cross.tolist() == [1e-6 + 2e-6j, -3e-6j] and estimate.sigma_im.tolist() == [2e-8, 4e-8]
    assert (estimate.flags.tolist(), estimate.warnings) == ([0, 2], ("note",))
    assert np.isfinite(run.truth().cross).sum() == 2
    assert [row["status"] for row in list_runs([Path()])] == ["completed", "aborted"]


def test_its_report_can_be_written():
    assert resume_run("completed").summary["warnings"] == ["a warning"]
    assert "stored" in Path("completed/report.html").read_text("utf-8")


def test_a_stopped_run_and_its_script_go_on():
    # A release may revise the optical model, which rightly bars a resume, but is no matter of format.
    bench = BenchSettings.model_validate(RunFolder("stopped").description()["bench"])
    edit_description("stopped", model_hash=model_hash(bench))
    outcome = resume_run("stopped", report=False)
    assert outcome.status == "completed", outcome.error
    assert outcome.summary["totals"][:2] == TOTALS[:2] and outcome.summary["run"]["frames"] == 3
    assert RunFolder("stopped").load("shots")[2]["surface_m"].max() == pytest.approx(3e-9, abs=1e-15)


@pytest.mark.parametrize(
    ("change", "message"),
    [({"format_version": 2}, "Upgrade labctl"), ({"bench": None}, "not made by `labctl run`, or is damaged")],
)
def test_a_later_or_foreign_run_is_refused_plainly(change, message):
    edit_description("stopped", **change)
    with pytest.raises(RecordError, match=message):
        resume_run("stopped")


def test_a_frame_is_never_rewritten_and_a_changed_mirror_map_is_refused():
    run = RunFolder("completed")
    frame = run.frame(run.frame_names()[0])
    with pytest.raises(RecordError, match="never rewritten"):
        write_frame(run.frames_path / frame.name, frame, 0 * frame.counts, {})
    assert run.frame(frame.name).counts.sum() == TOTALS[0]
    path = next(run.path.glob("mirror/*.fits"))
    with fits.open(path, mode="update") as units:
        units[0].data[3, 3] += 1e-9
    with pytest.raises(RecordError, match="do not match their hash"):
        run.surface_m(path.stem)
