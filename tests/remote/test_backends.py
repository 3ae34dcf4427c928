"""The `remote` backend: a bench whose devices are on other computers."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from labctl.bench.assembly import open_bench
from labctl.bench.devices import Region
from labctl.bench.loading import load_bench
from labctl.engine.runner import run_procedure
from labctl.errors import Aborted, DeviceError, InputError
from tests.remote.served import HERE, ROLES, Served, until


def remote_bench(small_bench, addresses, **options):
    devices = {
        f"{role}.device": {"backend": "remote", "address": address, "timeout_s": 60.0, **options}
        for role, address in addresses.items()
    }
    return load_bench(small_bench, {"name": "near", **devices})


def test_a_procedure_runs_with_every_role_remote(served, small_bench, tmp_path):
    settings = remote_bench(small_bench, dict.fromkeys(ROLES, served.address))
    exposures = len(served.calls("camera", "expose"))
    outcome = run_procedure(HERE / "scripts" / "count.py", settings, out=tmp_path / "run", report=False)
    assert (outcome.status, outcome.summary["run"]["frames"]) == ("completed", 3)
    # The server's clock is an hour behind, and yet no frame was taken for stale.
    assert len(served.calls("camera", "expose")) == exposures + 3
    assert not served.is_laser_on()
    with served.client() as client:
        assert client.status()["claimed"] == {}


def test_the_camera_and_the_mirror_may_be_on_different_servers(served, small_bench, tmp_path):
    with Served(tmp_path, "--only", "mirror") as far:
        settings = remote_bench(small_bench, {"mirror": far.address, "camera": served.address}, lease_s=2.0)
        with open_bench(settings) as bench, far.client() as client:
            bench.mirror.apply(np.full((16, 16), 3e-9))
            assert bench.camera.expose(1e-3, Region(0, 0, 4, 5)).counts.shape == (4, 5)
            assert client.mirror.read_surface_m()[0, 0] == 3e-9
            with pytest.raises(InputError, match="has no camera"):
                client.camera.expose(1e-3)
            with pytest.raises(InputError, match="has only the mirror"):
                client.submit("count")

            # A mirror that was flattened over there must end the exposures here.
            client.emergency_stop()
            until(lambda: bench.clock.is_interrupted)
            with pytest.raises(Aborted):
                bench.camera.expose(1e-3, Region(0, 0, 4, 5))
    settings = remote_bench(small_bench, {"mirror": far.address}, timeout_s=0.2)
    with pytest.raises(DeviceError, match="mirror: no answer"), open_bench(settings):
        pass


@pytest.fixture
def borrowed_stages(served, small_bench):
    """Crossed, at full power. The laser is this computer's, so the server's guard cannot lower it."""
    settings = remote_bench(small_bench, dict.fromkeys(("polarizer", "analyzer"), served.address))
    with open_bench(settings) as bench:
        for stage, angle_deg in ((bench.polarizer, 0.0), (bench.analyzer, 90.0)):
            stage.rotate(angle_deg)
            stage.set_inserted(True)
        bench.laser.set_power(1.0)
        bench.laser.set_emission(True)
        yield bench
        for name in ("knocked", "slow"):
            (served.folder / name).unlink(missing_ok=True)


def test_a_remote_stage_moved_between_commands_lowers_the_light_here(served, borrowed_stages):
    laser = borrowed_stages.laser
    assert laser.power_fraction() == 1.0
    (served.folder / "knocked").touch()
    until(lambda: laser.power_fraction() == borrowed_stages.settings.laser.max_open_power_fraction)


def test_a_reading_that_the_safe_state_overtakes_is_no_fault(served, borrowed_stages):
    borrowed_stages.laser.set_emission(False)
    (served.folder / "slow").touch()
    readings = len(served.calls("analyzer", "angle_deg"))
    with ThreadPoolExecutor(1) as pool:
        reading = pool.submit(borrowed_stages.analyzer.angle_deg)
        until(lambda: len(served.calls("analyzer", "angle_deg")) > readings)
        borrowed_stages.analyzer.make_safe()
        (served.folder / "slow").unlink()
        assert reading.result() == pytest.approx(90.0)
