"""Servers and workers that die."""

import json
import os
import signal
import subprocess
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest

from labctl.errors import InputError, RecordError, UnsafeError
from labctl.remote import NoAnswerError, RestartedError
from labctl.remote.server.jobs import JobQueue
from tests.remote.served import PATIENCE_S, Served, start_question, until


def test_after_kill_9_the_bench_is_safe_and_the_queue_and_its_clients_go_on(tmp_path):
    with Served(tmp_path) as served, served.client() as client, served.client(timeout_s=0.3) as hasty:
        events = client.events()
        first = start_question(client)
        second = client.submit("count", request_key="second")
        frame = client.fetch(client.status()["job"]["run"], "frames/000001.fits")
        before = next(events)
        assert served.is_laser_on()

        served.kill()
        until(lambda: not served.is_laser_on())
        with pytest.raises(NoAnswerError, match="may or may not"):
            hasty.submit("count")

        served.start()
        assert "The queue is held" in served.said
        hasty._connection.timeout_s = 60.0
        assert hasty.status()["queued"] == 2
        assert client.submit("count", request_key="second")["id"] == second["id"]
        with pytest.raises(InputError, match="different request"):
            client.submit("count", {"frames": 1}, request_key="second")
        client.resume()
        until(lambda: client.status()["state"] == "waiting")
        client.answer()
        assert [client.wait(job)["state"] for job in (first, second)] == ["completed"] * 2
        assert len(client.queue()) == len(client.runs()) == 2
        assert client.fetch(client.wait(first)["run"], "frames/000001.fits") == frame

        with events:
            gap = next(event for event in events if event.stream != before.stream)
            assert (gap.kind, next(events).number) == ("gap", 1)


def test_a_move_cut_off_by_a_restart_is_not_made_again_and_a_stop_outlasts_one(tmp_path):
    with (
        Served(tmp_path) as served,
        served.client() as client,
        ThreadPoolExecutor() as threads,
    ):
        move = threads.submit(client.polarizer.rotate, 700.0)
        until(lambda: served.calls("polarizer", "rotate"))
        served.kill()
        served.start()
        assert isinstance(move.exception(), RestartedError)
        assert served.calls("polarizer", "rotate") == [["rotate", 700.0]]

        client.emergency_stop()
        served.kill()
        served.start()
        assert client.status()["state"] == "stopped"


def test_ctrl_c_keeps_the_running_job_for_the_next_server(tmp_path):
    with Served(tmp_path) as served, served.client() as client:
        job = start_question(client)
        served.process.send_signal(signal.SIGINT)
        assert served.wait() == 0
        assert not served.is_laser_on()
        served.start("--continue-queue")
        until(lambda: client.status()["state"] == "waiting")
        client.answer()
        assert client.wait(job)["state"] == "completed"


def test_a_worker_that_crashes_is_replaced_by_one_that_makes_the_bench_safe(served, client):
    job = client.wait(client.submit("mishap", {"kind": "crash"}))
    assert (job["state"], "ended unexpectedly" in job["error"]) == ("failed", True)
    until(lambda: not served.is_laser_on())
    assert client.wait(client.submit("count", {"frames": 1}))["state"] == "completed"


def test_an_emergency_stop_works_on_a_worker_that_has_frozen(served, client):
    job = client.submit("mishap", {"kind": "freeze"})
    (worker,) = psutil.Process(served.process.pid).children()
    until(lambda: worker.status() == psutil.STATUS_STOPPED)
    assert served.is_laser_on()
    client.emergency_stop()
    assert not served.is_laser_on()
    assert client.wait(job)["state"] == "aborted"


def test_a_script_that_never_ends_costs_its_worker_and_frees_the_bench(served, client):
    job = client.submit("mishap", {"kind": "loop"})
    until(served.is_laser_on)
    client.emergency_stop()
    assert not served.is_laser_on()
    ended = client.wait(job, PATIENCE_S)
    assert (ended["state"], "the script did not end" in ended["error"]) == ("aborted", True)
    assert json.loads(client.fetch(ended["run"], "summary.json"))["status"] == "aborted"
    client.reset()
    assert client.wait(client.submit("chatter", {"lines": 0}))["state"] == "completed"


def test_a_server_with_a_stuck_script_does_not_outlive_sigterm(tmp_path):
    with Served(tmp_path) as served, served.client() as client:
        client.submit("mishap", {"kind": "compute"})
        until(served.is_laser_on)
        served.process.terminate()
        assert served.wait() == 0
    assert not served.is_laser_on()
    assert JobQueue(served.runs / ".server" / "small" / "queue.json").find(1).state == "waiting"


class Impatient(Served):
    """Its limits for a silent device are short. The device stays silent, so their length decides nothing."""

    def command(self, *options):
        python, _, _, *words = super().command(*options)
        program = (
            "from labctl.remote.server import emergency_stop as stop; from labctl.__main__ import main; "
            "stop.LIMIT_S = stop.OPENING_S = 0.2; main()"
        )
        return [python, "-c", program, *words]


def test_a_device_that_never_answers_holds_up_neither_a_stop_nor_the_server_s_end(tmp_path):
    with Impatient(tmp_path) as served, served.client() as client:
        (tmp_path / "silent").touch()
        with pytest.raises(UnsafeError, match=r"NOT confirmed.*within 0\.2 s"):
            client.emergency_stop()
        (tmp_path / "silent").unlink()
        client.reset()
        start_question(client)

        (tmp_path / "silent").touch()
        served.process.terminate()
        assert served.wait() != 0


@pytest.mark.parametrize(
    ("options", "message"),
    [((), "already keeps the queue"), (("--runs", "other"), "is owned by")],
)
def test_a_second_server_is_told_of_the_first(served, options, message):
    second = subprocess.run(
        served.command("--bind", "tcp://127.0.0.1:*", *options),
        cwd=served.folder,
        env=served.environment,
        capture_output=True,
        text=True,
    )
    assert (second.returncode, message in second.stderr, "Traceback" in second.stderr) == (1, True, False)


FIRST_FORMAT = {
    "format_version": 1,
    "next_id": 5,
    "held": "paused by ada",
    "stopped": None,
    "jobs": [
        {
            "id": 4,
            "procedure": "dark-hole",
            "parameters": {"iterations": 3},
            "seed": 2,
            "who": "ada",
            "submitted": "2026-01-05T21:00:00.000+00:00",
            "state": "running",
            "run": "20260105-210000-dark-hole-4",
            "resumes": False,
            "error": None,
            "request_key": "ada:night",
        }
    ],
}


def test_a_queue_of_the_first_format_opens_whole(tmp_path):
    path = tmp_path / "queue.json"
    path.write_text(json.dumps(FIRST_FORMAT))
    queue = JobQueue(path)
    assert queue.with_key("ada:night").model_dump() == {
        **FIRST_FORMAT["jobs"][0],
        "state": "waiting",
        "tags": [],
        "note": "",
    }
    assert (queue.held, queue.add(procedure="count", who="ada").id) == ("paused by ada", 5)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("{", "not a labctl queue"),
        ('{"format_version": 1, "jobs": 3}', "damaged"),
        ('{"format_version": 2}', "upgrade"),
    ],
)
def test_a_queue_that_cannot_be_read_is_refused_and_left_as_it_is(tmp_path, text, message):
    path = tmp_path / "queue.json"
    path.write_text(text)
    with pytest.raises(InputError, match=message):
        JobQueue(path)
    assert path.read_text() == text


def test_a_job_that_cannot_be_saved_is_not_accepted(tmp_path, monkeypatch):
    def full_disk(*_):
        raise OSError(28, "No space left on device")

    queue = JobQueue(tmp_path / "queue.json")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(RecordError, match="No space"):
        queue.add(procedure="count", who="ada")
    assert queue.jobs == []
