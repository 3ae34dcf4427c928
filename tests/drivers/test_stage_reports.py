"""Controllers whose reports mislead, or show what a person or a switch has done."""

import itertools
import struct

import pytest

from labctl.bench.assembly import open_bench
from labctl.errors import DeviceError
from labctl_simulators.emulators.apt import AptUnit
from labctl_simulators.emulators.wire import Wire


def test_an_esp301_motor_that_a_person_switched_off_stays_off(rig, driver):
    rack, settings = rig(polarizer="esp301+ell6")
    stage, axis = driver(settings, "polarizer"), rack.controllers["polarizer rotator"].axes[1]
    stage.rotate(5.0)
    axis.is_on = False
    for move in (lambda: stage.rotate(10.0), stage.home):
        with pytest.raises(DeviceError, match="went off without a command"):
            move()
    assert (axis.is_on, axis.motor.moves) == (False, 1)
    axis.is_on = True
    stage.rotate(10.0)


@pytest.mark.parametrize("from_s", [0.0, 0.1, 0.3])
def test_a_false_rest_does_not_end_an_esp301_s_move(rig, driver, from_s):
    rack, settings = rig(polarizer="esp301+ell6")
    stage, axis = driver(settings, "polarizer"), rack.controllers["polarizer rotator"].axes[1]
    axis.motor.extra_time_s, axis.false_rest_s = 0.4, (from_s, from_s + 0.15)
    stage.rotate(60.0)
    assert (axis.motor.is_moving, axis.motor.moves, stage.angle_deg()) == (False, 1, pytest.approx(60.0))


def test_jog_bits_count_only_while_the_stage_turns(rig, monkeypatch):
    rack, settings = rig(quirks=["stuck-jog-bits"])
    unit = rack.controllers["analyzer rotator"]
    with open_bench(settings) as bench:
        bench.analyzer.rotate(30.0)
        assert (unit.motor.position, bench.make_safe()) == (pytest.approx(30.0, abs=1e-3), [])
        with monkeypatch.context() as patch:
            counts = itertools.count(step=100)
            patch.setattr(unit, "_position", lambda: struct.pack("<i", next(counts)))
            assert "does not stop" in bench.make_safe()[0]


def test_a_limit_switch_is_named_and_homing_cures_it(rig, driver):
    rack, settings = rig()
    stage = driver(settings, "analyzer")
    stage.home()
    rack.controllers["analyzer rotator"].is_held_at_switch = True
    with pytest.raises(DeviceError, match=r"did not arrive in 3 tries; it is at a limit switch.*--home"):
        stage.rotate(20.0)
    stage.home()
    stage.rotate(20.0)


@pytest.mark.parametrize("stage_type", [2, 5, 9, 300])
def test_a_kdc101_with_another_stage_is_not_even_enabled(rig, driver, stage_type):
    rack, settings = rig()
    unit = rack.controllers["analyzer rotator"]
    unit.stage_type = stage_type
    with pytest.raises(DeviceError, match="no PRM1Z8"):
        driver(settings, "analyzer")
    assert not unit.is_enabled


@pytest.mark.filterwarnings("ignore:could not cycle RTS")
def test_pylablib_reads_the_stage_where_we_do(rig, witness):
    rack, _ = rig()
    unit = AptUnit("kdc101", rack.motors["analyzer rotator"])
    unit.stage_type, wire = 9, Wire(unit, "socket")
    rack.wires.append(wire)
    motor = witness("pylablib.devices.Thorlabs").KinesisMotor
    with motor(("network", f"127.0.0.1:{wire.tcp_port}"), scale="stage") as theirs:
        assert theirs.get_stage() == "Z825"


def test_an_apt_motor_that_was_disabled_is_named_and_left_so(rig, driver):
    rack, settings = rig()
    stage, unit = driver(settings, "analyzer"), rack.controllers["analyzer rotator"]
    unit.is_enabled = False
    with pytest.raises(DeviceError, match="its motor is off"):
        stage.rotate(20.0)
    assert not unit.is_enabled


def test_an_esp301_that_homes_elsewhere_or_will_not_stop_says_so(rig, driver, monkeypatch):
    rack, settings = rig(polarizer="esp301+ell6")
    stage, motor = driver(settings, "polarizer"), rack.motors["polarizer rotator"]
    motor.lands_off_by = 3.0
    with pytest.raises(DeviceError, match="not at 0 after homing"):
        stage.home()
    motor.is_moving = motor.is_jammed = True
    monkeypatch.setattr(motor, "stop", lambda: None)
    with pytest.raises(DeviceError, match="does not stop"):
        stage.make_safe()
