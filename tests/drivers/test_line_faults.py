"""One spoilt reply is recovered from. A line that stays bad is a named error in the safe state."""

import itertools
import math

import pytest

from labctl.errors import DeviceError, UnsafeError
from labctl_simulators.emulators.wire import Fault
from tests.drivers.rigs import TIMEOUT_S

ROTATORS = ["ell14", "kdc101", "esp301"]


def single_faults(marker, digit):
    """Each kind of fault. `digit` is the index of a byte whose damage leaves a well-formed, wrong value."""
    return [
        Fault("late", marker, delay_s=1.4 * TIMEOUT_S),
        Fault("drop", marker),
        Fault("deaf"),
        Fault("truncate", marker, index=digit),
        Fault("corrupt", marker, index=0, bits=0x80),
        *(Fault("corrupt", marker, after=after, index=digit) for after in range(2)),
        Fault("split", times=4),
        Fault("double", marker),
        Fault("interleave", times=2),
    ]


def each_struck(wire, faults):
    for fault in faults:
        wire.faults = [fault]
        yield fault
        assert fault.struck, fault
    wire.faults = []


@pytest.mark.parametrize(
    ("model", "marker", "digit"), [("ell14", b"PO", 7), ("kdc101", b"\x12\x04", 10), ("esp301", b".", 0)]
)
def test_a_rotator_recovers_from_any_one_fault(rig, driver, model, marker, digit):
    rack, settings = rig(polarizer=f"{model}+ell6")
    stage, wire = driver(settings, "polarizer"), rack.controllers["polarizer rotator"].wire
    for angle_deg, fault in zip(itertools.count(20.0, 3.0), each_struck(wire, single_faults(marker, digit))):
        stage.rotate(angle_deg)
        assert rack.path.bench.polarizer.true_axis_deg == pytest.approx(angle_deg, abs=0.002), fault
        assert stage.angle_deg() == pytest.approx(angle_deg, abs=0.002), fault


@pytest.mark.parametrize(
    ("model", "marker", "digit"), [("ell14", b"PO", 7), ("kdc101", b"\x12\x04", 10), ("esp301", b".", 0)]
)
def test_one_wrong_digit_never_becomes_an_angle(rig, driver, model, marker, digit):
    rack, settings = rig(polarizer=f"{model}+ell6")
    stage, wire = driver(settings, "polarizer"), rack.controllers["polarizer rotator"].wire
    stage.rotate(45.0)
    faults = [
        Fault("corrupt", marker, after=after, index=digit, bits=bits) for after in (0, 1) for bits in (1, 2)
    ]
    for fault in each_struck(wire, faults):
        assert stage.angle_deg() == pytest.approx(45.0, abs=0.002), fault


@pytest.mark.parametrize(("model", "command"), [("ell14", b"ma"), ("kdc101", b"\x53\x04"), ("esp301", b"PA")])
def test_a_lost_move_is_sent_again(rig, driver, model, command):
    rack, settings = rig(polarizer=f"{model}+ell6")
    stage, wire = driver(settings, "polarizer"), rack.controllers["polarizer rotator"].wire
    # The second is smaller than the tolerance, so the stage seems to be there already.
    for angle_deg, _ in zip(
        (30.0, 30.05), each_struck(wire, [Fault("deaf", command), Fault("deaf", command)]), strict=True
    ):
        stage.rotate(angle_deg)
        assert rack.path.bench.polarizer.true_axis_deg == pytest.approx(angle_deg, abs=0.002)


def test_a_garbled_empty_error_queue_does_not_end_a_move(rig, driver):
    rack, settings = rig(polarizer="esp301+ell6")
    stage, wire = driver(settings, "polarizer"), rack.controllers["polarizer rotator"].wire
    send, faults = wire.send, [b"1\r\n"]

    def garble(reply):
        has_ended = rack.path.bench.polarizer.angle_deg() == 12.0
        send(faults.pop() if faults and has_ended and reply == b"0\r\n" else reply)

    wire.send = garble
    stage.rotate(12.0)
    assert not faults


def test_a_lost_end_of_move_message_costs_only_time(rig, driver):
    rack, settings = rig()
    stage, wire = driver(settings, "analyzer"), rack.controllers["analyzer rotator"].wire
    for _ in each_struck(wire, [Fault("drop", b"\x64\x04")]):
        stage.rotate(12.0)
    assert stage.angle_deg() == pytest.approx(12.0, abs=0.001)
    assert rack.motors["analyzer rotator"].moves == 1


@pytest.mark.parametrize(("model", "command"), [("ell6", b"fw"), ("mff101", b"\x6a\x04"), ("esp301", b"PA")])
def test_an_inserter_recovers(rig, driver, model, command):
    rack, settings = rig(polarizer=f"ell14+{model}")
    stage, wire = driver(settings, "polarizer"), rack.controllers["polarizer inserter"].wire
    faults = [
        Fault("deaf", command),
        Fault("drop", after=2),
        Fault("interleave", times=2),
        Fault("split", times=4),
    ]
    for inserted, fault in zip(itertools.cycle((True, False)), each_struck(wire, faults)):
        stage.set_inserted(inserted)
        assert rack.path.bench.polarizer.is_inserted() is stage.is_inserted() is inserted, fault


def test_a_garbled_identity_never_sets_the_scale(rig, driver):
    rack, settings = rig()
    for _ in each_struck(rack.controllers["polarizer rotator"].wire, [Fault("corrupt", b"IN0E", index=-7)]):
        driver(settings, "polarizer").rotate(90.0)
    assert rack.path.bench.polarizer.true_axis_deg == 90.0


def test_the_laser_recovers_from_any_one_fault(rig, driver):
    rack, settings = rig()
    laser = driver(settings, "laser")
    for steps, fault in enumerate(each_struck(rack.laser.wire, single_faults(b"\x08\x38", 5)), start=10):
        laser.set_power(steps / 1000)
        assert laser.power_fraction() == rack.path.bench.laser.power_fraction() == steps / 1000, fault
        assert not laser.is_emitting(), fault


def test_the_monitor_recovers_from_any_one_fault(rig, driver):
    rack, settings = rig()
    monitor, laser = driver(settings, "monitor"), rack.path.bench.laser
    laser.set_emission(True)
    for percent, fault in enumerate(each_struck(rack.monitor.wire, single_faults(b"E-", -2)), start=10):
        laser.set_power(percent / 100)
        assert monitor.read_power_w() == pytest.approx(percent * 2e-5), fault


def assert_safe(rack):
    assert not rack.laser.is_emitting
    assert abs(rack.mirror.surface_m).max() < 1e-18


@pytest.mark.parametrize("model", ROTATORS)
@pytest.mark.parametrize("trouble", ["garbled", "unplugged"])
def test_a_dead_stage_line_is_named(lit, model, trouble):
    rack, bench = lit(
        polarizer=f"{model}+ell6", analyzer="esp301+ell9" if model != "esp301" else "ell14+ell9"
    )
    wire = rack.controllers["polarizer rotator"].wire
    if trouble == "unplugged":
        wire.unplug()
    else:
        wire.faults = [Fault("corrupt", times=math.inf, index=1, bits=0x80)]
    with pytest.raises(DeviceError, match=rf"polarizer: .*{wire.port}.*check"):
        bench.polarizer.rotate(10.0)
    assert_safe(rack)
    wire.faults = []


@pytest.mark.parametrize("trouble", ["silent", "unplugged"])
def test_a_dead_monitor_is_unsafe(lit, trouble):
    rack, bench = lit()
    if trouble == "unplugged":
        rack.monitor.wire.unplug()
    else:
        rack.monitor.wire.faults = [Fault("drop", times=math.inf)]
    with pytest.raises(UnsafeError, match=r"monitor: .*cable.*in its safe state"):
        bench.monitor.read_power_w()
    assert_safe(rack)


def test_an_unplugged_laser_is_not_called_safe(lit):
    rack, bench = lit(laser="evo")
    rack.laser.wire.unplug()
    with pytest.raises(UnsafeError, match="NOT confirmed for: laser"):
        bench.camera.expose(1e-3, (0, 0, 4, 4))
    assert abs(rack.mirror.surface_m).max() < 1e-18


@pytest.mark.parametrize("role", ["mirror", "camera"])
def test_an_unplugged_mirror_or_camera_is_named(lit, role):
    rack, bench = lit()
    getattr(rack, role).wire.unplug()
    with pytest.raises(DeviceError, match=rf"{role}: .*cable"):
        bench.mirror.apply(bench.mirror.surface_m)
        bench.camera.expose(1e-3, (0, 0, 4, 4))
    assert not rack.laser.is_emitting
