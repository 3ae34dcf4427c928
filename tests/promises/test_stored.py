"""What labctl 1.0 stored opens whole in every later release. Never regenerate the archive.

It holds three stopped runs, a calibration, and the queue of a server that was shut down in mid-run.
tests/records and tests/steps open completed runs, and the other kinds of calibration.
"""

import zipfile
from pathlib import Path

import pytest
from astropy.io import fits

from labctl.engine.control import Control
from labctl.engine.runner import resume_run, run_procedure
from labctl.errors import RecordError
from labctl.records.folder import RunFolder
from labctl.report import write_report
from tests.remote.served import Served, until

STATUS_KEYS = {
    *("state", "job", "progress", "contrast", "prompt", "queued", "held", "stopped", "claimed"),
    *("bench", "simulated", "events_port", "server_id", "protocol", "version"),
}


@pytest.fixture(autouse=True)
def _unpacked(tmp_path, monkeypatch):
    with zipfile.ZipFile(Path(__file__).with_name("stored-by-1.0.zip")) as archive:
        archive.extractall(tmp_path)
    for path in tmp_path.rglob("run.json"):
        path.write_text(path.read_text().replace("{folder}", tmp_path.as_posix()))
    monkeypatch.chdir(tmp_path)


def test_a_stopped_run_of_a_script_with_its_own_steps_resumes():
    totals = [fits.getdata(path).sum() for path in sorted(Path("scan/frames").iterdir())]
    control = Control()
    outcome = resume_run(
        "scan", control=control, on_event=lambda kind, _: kind == "prompt" and control.answer("yes")
    )
    assert outcome.status == "completed", outcome.error
    summary = outcome.summary
    assert (summary["totals"][:2], summary["height_nm"], summary["run"]["frames"]) == (totals, 3, 3)


@pytest.mark.parametrize("name", ["main", "dig"])
def test_a_stopped_run_of_the_built_in_steps_resumes_or_is_refused_and_its_frames_open(name):
    """A later release may measure in other steps, and then cannot go on from those that were stored."""
    run = RunFolder(name)
    counts = {path.name: fits.getdata(path) for path in run.frames_path.iterdir()}
    try:
        error = resume_run(name, report=False).error
    except RecordError as refusal:
        error = str(refusal)
    assert error is None or error.startswith("cannot resume: "), error
    assert counts
    for frame, stored in counts.items():
        assert (run.frame(frame).counts == stored).all()
    assert "stored" in write_report(run.path).read_text("utf-8")


def test_a_copy_of_the_main_script_still_measures():
    outcome = run_procedure("main/script.py", "bench.yaml", parameters={"method": "offset"}, report=False)
    assert outcome.status == "completed", outcome.error
    assert outcome.summary["relative_error"] < 0.1


def test_a_stored_calibration_is_found_and_used():
    script = Path("reuse.py")
    script.write_text("from labctl import steps\ndef procedure(lab): steps.calibrate(lab, up_to='camera')")
    (stored,) = Path("calibrations").glob("*/*")
    outcome = run_procedure(
        script, "bench.yaml", seed=3, overrides={"calibration.enabled": True}, report=False
    )
    assert outcome.status == "completed", outcome.error
    assert outcome.summary["calibrations"]["camera"] in stored.name
    assert list(Path("calibrations").glob("*/*")) == [stored]


def test_a_server_takes_up_a_stored_queue(tmp_path):
    server = Served(tmp_path, "--procedures", "scripts", bench=tmp_path / "bench.yaml")
    with server, server.client() as client:
        assert client.status().keys() >= STATUS_KEYS
        jobs = client.queue()
        assert [(job["procedure"], job["parameters"], job["seed"], job["state"]) for job in jobs] == [
            ("scan", {}, 2, "waiting"),
            ("darks", {}, None, "cancelled"),
            ("scan", {"shots": 2, "waits": False}, None, "waiting"),
            ("dark-hole", {"max_iterations": 1}, None, "waiting"),
        ]
        assert client.submit("scan", seed=2, request_key="night") == jobs[0]
        client.resume()
        until(lambda: client.status()["state"] == "waiting")
        client.answer("yes")
        assert [client.wait(number)["state"] for number in (1, 3, 4)] == ["completed"] * 3
    summary = RunFolder(server.runs / jobs[0]["run"]).summary()
    assert (summary["height_nm"], summary["run"]["frames"], summary["run"]["resumes"]) == (3, 3, 1)
