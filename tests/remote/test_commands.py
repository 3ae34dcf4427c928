"""`labctl remote`."""

import json
import signal
import subprocess
import sys

import numpy as np
import pytest
from astropy.io import fits
from typer.testing import CliRunner

from labctl.cli.main import build_app
from labctl.errors import InputError, LabctlError
from tests.commands import labctl
from tests.remote.served import start_question, until


@pytest.fixture
def remote(served, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("LABCTL_SERVER", served.address)
    app = build_app()

    def run(line):
        result = CliRunner().invoke(app, ["remote", "--timeout", "60", *line.split()], catch_exceptions=False)
        assert result.exit_code == 0, result.output
        return result.output

    return run


def test_a_run_from_submission_to_a_copy_here(remote, tmp_path):
    assert "count: Take some frames.\n    frames = 3" in remote("procedures")
    job = json.loads(remote("submit count --set frames=1 --wait --json"))
    assert f"job {job['id']} completed: count frames=1" in remote("queue")
    assert f"{job['run']}  completed  contrast 1.00e-05" in remote("runs")
    assert "frames/000001.fits" in remote(f"files {job['run']}")
    remote(f"fetch {job['run']}")
    remote(f"fetch {job['run']} summary.json")
    assert (tmp_path / "summary.json").read_bytes() == (tmp_path / job["run"] / "summary.json").read_bytes()
    with pytest.raises(InputError, match="never overwritten"):
        remote(f"fetch {job['run']} summary.json")
    with pytest.raises(LabctlError, match="did not complete"):
        remote("submit mishap --set kind=script --wait")


def test_tags_and_notes_go_through_the_server(remote, served, client):
    run = json.loads(remote("submit count --tag night --tag cold --note first --wait --json"))["run"]
    assert "tags: night, good\n" in remote(f"note {run} second --tag good --untag cold")
    assert f"{run}  completed  contrast 1.00e-07  [night]  [good]" in remote("runs")
    listed = {each["name"]: each for each in client.runs()}[run]
    assert [note["text"] for note in listed["notes"]] == ["first", "second"]
    assert "second" in labctl("note", served.runs / run)
    with pytest.raises(InputError, match="has no run"):
        client.note("..", "text")


def test_steering(remote, client):
    job = start_question(client, text="Ready?\x1b[2J")
    assert "Ready?\\x1b[2J" in remote("status")
    assert "The queue is held: paused by" in remote("pause")
    assert "held" not in remote("resume")
    remote("answer yes")
    assert client.wait(job)["state"] == "completed"
    remote("stop")
    assert "`labctl remote reset`" in remote("submit count")
    remote(f"cancel {client.queue()[-1]['id']}")
    assert "small: idle" in remote("reset")


def test_devices(remote, served, tmp_path):
    remote("device analyzer rotate -5")
    assert remote("device analyzer angle-deg") == "-5.0\n"
    assert "analyzer: inserted=false commanded_deg=-5.0" in remote("device")
    np.save("surface.npy", np.full((16, 16), 2e-9))
    remote("device mirror apply surface.npy")
    assert remote("device mirror read_surface_m") == "16 × 16, from 2e-09 to 2e-09\n"
    remote("device camera expose 0.001 --out frame.npy")
    assert np.load(tmp_path / "frame.npy").shape == (48, 56)
    remote("device camera expose 0.001 --out lit.fits --power 0.05")
    counts, header = fits.getdata("lit.fits", header=True)
    assert [header[card] for card in ("EXPTIME", "ANACMD", "LASERON", "LASERPWR")] == [1e-3, -5.0, True, 0.05]
    assert counts.sum() > np.load("frame.npy").sum() and not served.is_laser_on()
    with pytest.raises(InputError, match="takes: angle_deg"):
        remote("device analyzer rotate")


def test_the_laser_is_on_until_ctrl_c(served):
    words = [
        "remote",
        "--server",
        served.address,
        "--timeout",
        "60",
        "device",
        "laser",
        "set-emission",
        "true",
    ]
    with subprocess.Popen([sys.executable, "-m", "labctl", *words], stdout=subprocess.PIPE) as process:
        assert any(b"Ctrl-C" in line for line in process.stdout)
        assert served.is_laser_on()
        process.send_signal(signal.SIGINT)
    until(lambda: not served.is_laser_on())


def test_a_command_starts_without_the_heavy_libraries(served):
    words = [
        "-X",
        "importtime",
        "-m",
        "labctl",
        "remote",
        "--server",
        served.address,
        "--timeout",
        "60",
        "status",
    ]
    result = subprocess.run([sys.executable, *words], capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert "zmq" in imported
    assert not imported & {"numpy", "scipy", "astropy", "matplotlib"}
