"""One owner for a bench. No device is opened here: the ports are names only."""

import os
import subprocess
import sys

import pytest

from labctl.bench.file.device_sections import DeviceSettings
from labctl.bench.loading import load_bench
from labctl.engine.runner import run_procedure
from labctl.engine.running.ownership import own_bench
from labctl.errors import DeviceError
from tests.engine.support import SURVEY


@pytest.fixture
def settings(small_bench):
    return load_bench(small_bench)


def with_laser(settings, name, **device):
    laser = settings.laser.model_copy(update={"device": DeviceSettings(**device)})
    return settings.model_copy(update={"name": name, "laser": laser})


def test_hardware_has_one_owner_under_any_name(settings, tmp_path):
    port, alias, other = (str(tmp_path / name) for name in ("port", "alias", "other"))
    (tmp_path / "alias").symlink_to(port)
    with own_bench(with_laser(settings, "lab", backend="real", port=port), "digging"):
        for name, second_port in (("lab", other), ("copy", port), ("copy", alias)):
            second = with_laser(settings, name, backend="real", port=second_port)
            with pytest.raises(DeviceError, match=rf"owned by .*process {os.getpid()}, digging, since"):
                run_procedure(SURVEY, second, out=tmp_path / "run")
        with own_bench(with_laser(settings, "copy", backend="real", port=other), "another bench"):
            pass
    assert not (tmp_path / "run").exists()


def test_simulated_runs_go_side_by_side_unless_served(settings, tmp_path):
    with own_bench(settings, "running"):
        assert run_procedure(SURVEY, settings, out=tmp_path / "a", report=False).status == "completed"
    with own_bench(settings, "serving", serving=True):
        with pytest.raises(DeviceError, match=r"small is owned by .*serving"):
            run_procedure(SURVEY, settings, out=tmp_path / "b")
        assert run_procedure(SURVEY, settings, out=tmp_path / "b", is_owned=True, report=False).error is None
        with own_bench(
            with_laser(settings, "small", backend="remote", address="tcp://127.0.0.1:1"), "client"
        ):
            pass


def test_a_killed_owner_frees_the_bench(settings, small_bench):
    program = (
        "import sys; from labctl.bench.loading import load_bench\n"
        "from labctl.engine.running.ownership import own_bench\n"
        "with own_bench(load_bench(sys.argv[1]), 'serving', serving=True): print(flush=True); input()"
    )
    with subprocess.Popen([sys.executable, "-c", program, small_bench], stdin=-1, stdout=-1) as owner:
        owner.stdout.readline()
        with pytest.raises(DeviceError, match=f"process {owner.pid}"), own_bench(settings, "x", serving=True):
            pass
        owner.kill()
    with own_bench(settings, "running"), own_bench(settings, "serving", serving=True):
        pass
