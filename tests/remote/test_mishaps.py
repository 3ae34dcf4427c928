"""Races and failures that a whole server cannot be made to meet on cue."""

import os
from pathlib import Path
from unittest.mock import Mock

import pytest

from labctl.bench.loading import load_bench
from labctl.errors import InputError, UnsafeError
from labctl.remote.addresses import Address
from labctl.remote.errors import StoppedError
from labctl.remote.server.jobs import JobQueue
from labctl.remote.server.leases import Leases
from labctl.remote.server.run_files import RunFiles
from labctl.remote.server.scheduler import Scheduler
from labctl.remote.server.setup import Setup
from labctl.remote.worker.bench_holder import BenchHolder
from labctl.remote.worker.procedures import Procedures

SCRIPT = """
from pathlib import Path

def procedure(lab, many: list[Path] = [], named: dict[str, Path] = {}): ...
"""


@pytest.fixture
def procedures(small_bench, tmp_path):
    (tmp_path / "paths.py").write_text(SCRIPT)
    folders = {"runs_folder": tmp_path / "runs", "procedure_folders": [tmp_path]}
    setup = Setup(bench={}, is_simulated=True, address=Address("127.0.0.1", 0), **folders)
    return Procedures(setup, load_bench(small_bench))


@pytest.fixture
def holder(small_bench):
    holder = BenchHolder(Mock(), load_bench(small_bench), Mock(), Mock())
    holder.reopen()
    yield holder
    holder.close()


def test_a_command_that_the_safe_state_has_overtaken_is_not_carried_out(holder):
    switch_on = holder.prepare_command("laser", "set_emission", {"on": True})
    holder.prepare_make_safe(["laser"])()
    holder._bench.laser.set_emission = Mock()
    with pytest.raises(StoppedError, match="cut short"):
        switch_on()
    holder._bench.laser.set_emission.assert_not_called()


def test_a_stop_that_a_device_fails_is_not_called_safe(holder):
    holder._bench.emergency_stop = lambda: ["laser: no answer"]
    with pytest.raises(UnsafeError, match="laser: no answer"):
        holder.prepare_stop("ada")()


def test_on_a_full_disk_no_job_starts_and_a_stop_still_holds(tmp_path, monkeypatch):
    queue, worker = JobQueue(tmp_path / "queue.json"), Mock()
    job, scheduler = (
        queue.add(procedure="count", who="ada"),
        Scheduler(queue, worker, Leases(), RunFiles(tmp_path)),
    )
    monkeypatch.setattr(os, "fsync", Mock(side_effect=OSError(28, "No space left on device")))
    scheduler.start_next()
    assert (job.state, job.run, scheduler.running) == ("waiting", None, None) and "No space" in queue.held
    worker.call.assert_not_called()
    scheduler.stop("emergency stop by ada")
    with pytest.raises(StoppedError, match="by ada"):
        scheduler.require_working()


def test_paths_in_lists_and_mappings_stay_in_the_runs_folder(procedures, tmp_path):
    confined = procedures.resolve("paths", {"many": ["a"], "named": {"first": "b"}})[1]
    assert [Path(confined["many"][0]), Path(confined["named"]["first"])] == [
        tmp_path.resolve() / "runs" / name for name in "ab"
    ]
    for outside in ({"many": ["a", "../b"]}, {"named": {"first": str(tmp_path)}}):
        with pytest.raises(InputError, match="must lie in the server's runs folder"):
            procedures.resolve("paths", outside)
