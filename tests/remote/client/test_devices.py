"""Single devices, and their leases."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from labctl.bench.devices import Region
from labctl.errors import DeviceError, LimitError
from labctl.remote import BusyError, LeaseError, StoppedError
from labctl.remote.client.devices import RemoteCamera
from tests.remote.served import ask, plain_socket, until


def test_every_device_is_read_and_commanded(served, client):
    surface_m = 1e-10 * np.arange(256.0).reshape(16, 16)
    client.mirror.apply(surface_m)
    client.analyzer.rotate(-12.5)
    client.polarizer.set_inserted(True)
    client.laser.set_power(0.05)
    client.laser.set_emission(True)
    frame = client.camera.expose(1e-3, (20, 25, 7, 9))
    np.testing.assert_array_equal(client.mirror.read_surface_m(), surface_m)
    assert (client.analyzer.angle_deg(), client.polarizer.is_inserted()) == (-12.5, True)
    assert (client.laser.is_emitting(), client.laser.power_fraction()) == (True, 0.05)
    assert client.monitor.read_power_w() > 0
    assert (frame.counts.shape, frame.region) == ((7, 9), Region(20, 25, 7, 9))
    assert frame.counts.max() > 0
    assert client.snapshot()["devices"]["analyzer"]["reported_deg"] == -12.5
    assert {"angle_deg": -12.5} in [entry.get("params") for entry in served.journal()]
    client.close()
    assert not served.is_laser_on()


@pytest.mark.parametrize(
    "surface_m",
    [np.full((16, 16), 1e-3), np.full((16, 16), np.nan), np.zeros((15, 16)), [[0.0], [0.0, 1.0]], {}],
)
def test_the_guard_stands_before_the_served_mirror(served, client, surface_m):
    before = served.calls("mirror", "apply")
    with pytest.raises(LimitError):
        client.mirror.apply(surface_m)
    assert served.calls("mirror", "apply") == before


def test_an_emergency_stop_cuts_a_move_short_and_drops_the_commands_behind_it(served, client):
    with ThreadPoolExecutor() as threads:
        move = threads.submit(client.polarizer.rotate, 700.0)
        until(lambda: ["rotate", 700.0] in served.calls("polarizer"))
        behind = threads.submit(client.analyzer.rotate, 33.0)
        until(lambda: {"angle_deg": 33.0} in [entry.get("params") for entry in served.journal()])
        client.emergency_stop()
        assert isinstance(move.exception(), StoppedError)
        assert isinstance(behind.exception(), StoppedError)
    assert ["rotate", 33.0] not in served.calls("analyzer")
    with pytest.raises(StoppedError, match="emergency stop by"):
        client.laser.set_emission(True)


def test_a_move_longer_than_the_time_out_is_waited_for_and_made_once(served):
    with served.client(timeout_s=2.0) as client:
        client.polarizer.rotate(2.5)
    assert served.calls("polarizer").count(["rotate", 2.5]) == 1


def test_the_laser_needs_a_lease_and_goes_off_when_it_lapses(served, client):
    with plain_socket(served.address) as socket:
        assert ask(socket, "laser.set_emission", on=True)["error"]["code"] == 1106
        lease = ask(socket, "claim", devices=["laser"], lease_s=1.5)["result"]["lease"]
        assert ask(socket, "laser.set_emission", on=True, lease=lease)["result"] is None
        assert served.calls("laser", "set_emission")[-1] == ["set_emission", True]
        until(lambda: not served.is_laser_on())
        assert ask(socket, "laser.set_emission", on=True, lease=lease)["error"]["code"] == 1106


def test_a_killed_client_does_not_leave_the_laser_on(served):
    program = (
        f"from labctl.remote import Client; laser = Client({served.address!r}, timeout_s=60).laser;"
        "laser.claim(1.5); laser.set_emission(True); print(flush=True); input()"
    )
    with subprocess.Popen(
        [sys.executable, "-c", program], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as process:
        assert process.stdout.readline()
        with pytest.raises(subprocess.TimeoutExpired):
            process.wait(2.0)
        assert served.is_laser_on()
        process.kill()
    until(lambda: not served.is_laser_on())


def test_a_claim_keeps_out_other_clients_and_the_queue(served, client):
    with served.client() as holder:
        holder.mirror.claim()
        with pytest.raises(BusyError, match="holds the mirror"):
            client.mirror.apply(np.zeros((16, 16)))
        client.analyzer.rotate(1.0)
        job = client.submit("count", {"frames": 0})
        assert client.status()["queued"] == 1
    assert client.wait(job)["state"] == "completed"


def test_a_holder_is_told_that_a_stop_ended_its_lease(served, client):
    client.laser.set_emission(True)
    client.emergency_stop()
    client.reset()
    with pytest.raises(LeaseError):
        client.laser.set_power(0.05)
    client.laser.set_emission(True)
    assert served.is_laser_on()


def test_a_stale_frame_stays_stale_on_this_computer_s_clock():
    class Line:
        def command(self, method, params, **_):
            return {"counts": None, "exposure_s": 1.0, "region": [0, 0, 1, 1], "start_delay_s": -0.25}

    times_s = iter([100.0, 103.0])
    assert RemoteCamera(Line(), "camera", lambda: next(times_s)).expose(1.0).started_s == 99.75


def test_one_device_s_fault_ends_every_lease(served, client):
    client.laser.set_emission(True)
    (knocked := served.folder / "knocked").touch()
    try:
        with pytest.raises(DeviceError, match="tolerance_deg"):
            client.analyzer.rotate(10.0)
    finally:
        knocked.unlink()
    assert not served.is_laser_on() and client.status()["claimed"] == {}
