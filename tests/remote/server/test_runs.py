"""Submitting, steering and fetching runs."""

import json
import os
import shutil

import pytest

from labctl.errors import DeviceError, InputError, UnsafeError
from labctl.remote import BusyError, StoppedError, wire
from tests.remote.served import HERE, start_question, until


def test_procedures_are_listed_with_their_parameters(client):
    count = next(entry for entry in client.procedures() if entry["name"] == "count")
    assert count["description"] == "Take some frames."
    assert count["parameters"]["properties"]["frames"]["default"] == 3


def test_a_run_is_made_listed_and_fetched(served, client, tmp_path):
    job = client.wait(client.submit("count", {"frames": 2}, seed=5))
    assert (job["state"], job["error"]) == ("completed", None)
    listed = {run["name"]: run for run in client.runs()}[job["run"]]
    assert (listed["procedure"], listed["status"], listed["contrast"]) == ("count", "completed", 1e-6)
    source = served.runs / job["run"]
    (source / "large.bin").write_bytes(os.urandom(2 * wire.MAX_CHUNK_BYTES + 5))
    (tmp_path / "copy").mkdir()
    (tmp_path / "copy" / ".DS_Store").touch()
    copy = client.download(job["run"], tmp_path / "copy")
    assert json.loads((copy / "run.json").read_text())["seed"] == 5
    for name in ("large.bin", "frames/000002.fits", "journal.jsonl", "report.html"):
        assert (copy / name).read_bytes() == (source / name).read_bytes()
    with pytest.raises(InputError, match="not empty"):
        client.download(job["run"], copy)
    assert not served.is_laser_on()


def test_nothing_outside_a_run_can_be_fetched(served, client):
    run = client.wait(client.submit("chatter", {"lines": 0}))["run"]
    (served.runs / run / "link").symlink_to(served.bench)
    (served.folder / "run.json").write_text("{}")
    (served.runs / "elsewhere").symlink_to(served.folder)
    for path in ("../../bench.yaml", str(served.bench), "link", "frames", "../.server/small/queue.json"):
        with pytest.raises(InputError, match="has no file"):
            client.fetch(run, path)
    for name in ("..", "elsewhere", str(served.folder), f"{run}/../..", ".server"):
        with pytest.raises(InputError, match="has no run"):
            client.fetch(name, "bench.yaml")
    assert "link" not in [file["path"] for file in client.files(run)]


@pytest.mark.parametrize(
    ("procedure", "parameters", "message"),
    [
        ("cuont", {}, "Did you mean count"),
        (str(HERE / "scripts" / "count.py"), {}, "has no procedure"),
        ("../scripts/count", {}, "has no procedure"),
        ("count", {"frame": 1}, "Did you mean frames"),
        ("count", {"exposure_s": float("nan")}, "cannot be sent"),
        ("count", {"start_from": "../bench.yaml"}, "runs folder"),
        ("count", {"start_from": str(HERE)}, "runs folder"),
    ],
)
def test_a_wrong_submission_is_refused_at_once(client, procedure, parameters, message):
    jobs = client.queue()
    with pytest.raises(InputError, match=message):
        client.submit(procedure, parameters)
    assert client.queue() == jobs


def test_a_path_names_a_run_on_the_server(served, client):
    job = client.wait(client.submit("count", {"frames": 0, "start_from": "earlier"}))
    summary = json.loads(client.fetch(job["run"], "summary.json"))
    assert summary["start_from"] == str(served.runs.resolve() / "earlier")


def test_pause_resume_and_abort_are_obeyed_and_journalled(served, client):
    job = client.submit("count", {"frames": 100_000})
    waiting = client.submit("count", {"frames": 0})
    until(lambda: client.status()["progress"])
    client.pause()
    until(lambda: client.status()["state"] == "paused")
    done = client.status()["progress"]["done"]
    with pytest.raises(BusyError, match=f"job {job['id']}"):
        client.analyzer.rotate(3.0)
    with pytest.raises(InputError, match="is not running"):
        client.abort(waiting)
    assert client.status()["progress"]["done"] == done
    client.resume()
    until(lambda: client.status()["progress"]["done"] > done)
    client.abort()
    ended = client.wait(job)
    assert ended["state"] == "aborted"
    assert not served.is_laser_on()
    controls = [entry for entry in served.journal(ended["run"]) if entry.get("who") == job["who"]]
    assert [entry.get("action") for entry in controls] == [None, "pause", "resume", "abort"]

    assert "aborted a run" in client.status()["held"]
    assert client.queue()[-1]["state"] == "waiting"
    client.resume()
    assert client.wait(waiting)["state"] == "completed"


def test_a_prompt_is_answered_once(client):
    job = start_question(client)
    assert client.status()["prompt"] == "Is the lid closed?"
    with pytest.raises(InputError, match="that prompt has closed"):
        client.answer("no", prompt="Is the door open?")
    client.answer("yes", prompt="Is the lid closed?")
    assert json.loads(client.fetch(client.wait(job)["run"], "summary.json"))["reply"] == "yes"
    with pytest.raises(InputError, match="nothing is waiting"):
        client.answer("yes")


def test_an_aborted_run_is_finished_with_its_frames_kept(served, client):
    job = start_question(client)
    client.pause()
    client.abort()
    run = client.wait(job)["run"]
    frame = client.fetch(run, "frames/000001.fits")
    again = client.resume_run(run)
    until(lambda: client.status()["state"] == "waiting")
    client.answer()
    assert (client.wait(again)["state"], again["run"]) == ("completed", run)
    assert client.fetch(run, "frames/000001.fits") == frame
    with pytest.raises(InputError, match="is complete"):
        client.resume_run(run)


@pytest.mark.parametrize(("kind", "goes_on"), [("script", True), ("device", False)])
def test_the_queue_outlasts_a_slip_in_a_script_but_not_a_device_fault(client, kind, goes_on):
    client.pause()
    first, cancelled = client.submit("mishap", {"kind": kind}), client.submit("count")
    last = client.submit("count", {"frames": 0})
    client.cancel(cancelled)
    client.resume()
    assert client.wait(first)["state"] == "failed"
    if goes_on:
        assert client.wait(last)["state"] == "completed"
    else:
        assert "a cable fell out" in client.status()["held"]
    assert client.wait(cancelled)["run"] is None


def test_an_emergency_stop_cuts_a_run_s_exposure_short(served, client):
    job = client.submit("count", {"frames": 1, "exposure_s": 9.9})
    waiting = client.submit("count", {"frames": 0})
    until(lambda: ["expose", 9.9] in served.calls("camera"))
    assert served.is_laser_on()
    client.emergency_stop()
    assert not served.is_laser_on()
    ended = client.wait(job)
    assert ended["state"] == "aborted"
    assert not list((served.runs / ended["run"] / "frames").iterdir())
    assert any(
        entry.get("action") == "abort" and entry["who"] == job["who"]
        for entry in served.journal(ended["run"])
    )
    assert client.status()["state"] == "stopped"
    with pytest.raises(StoppedError, match="reset"):
        client.resume()
    client.reset()
    assert client.queue()[-1]["state"] == "waiting"
    client.resume()
    assert client.wait(waiting)["state"] == "completed"


def test_a_safe_state_that_is_not_confirmed_stops_the_bench_and_says_so(served, client):
    job = start_question(client)
    (served.folder / "stuck").touch()
    try:
        client.answer()
        assert client.wait(job)["state"] == "failed"
        assert "its shutter is stuck" in client.status()["stopped"]
        with pytest.raises(UnsafeError, match="NOT confirmed"):
            client.emergency_stop()
        with pytest.raises(DeviceError, match="its shutter is stuck"):
            client.reset()
        assert client.status()["state"] == "stopped"
    finally:
        (served.folder / "stuck").unlink()


def test_the_rest_of_a_run_that_has_vanished_is_not_started_afresh(served, client):
    run = client.wait(client.submit("mishap", {"kind": "script"}))["run"]
    client.pause()
    job = client.resume_run(run)
    shutil.rmtree(served.runs / run)
    client.resume()
    assert "is not a run" in client.wait(job)["error"]
