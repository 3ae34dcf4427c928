"""Clients that we did not write drive our emulators, so a driver and its emulator cannot share a mistake."""

import os

import pytest
import serial

from labctl_drivers.stages import apt_codec
from labctl_simulators.emulators.apt import AptUnit
from labctl_simulators.emulators.motor import sliding_motor, turning_motor
from labctl_simulators.emulators.wire import Wire
from tests.drivers.rigs import wait_until

pytestmark = [
    pytest.mark.skipif(os.name != "posix", reason="most of these clients need a pty"),
    pytest.mark.filterwarnings("ignore::FutureWarning", "ignore:could not cycle RTS"),
]


@pytest.fixture(autouse=True)
def _no_compiling(monkeypatch):
    """pylablib otherwise spends seconds in numba as it is imported."""
    monkeypatch.setenv("NUMBA_DISABLE_JIT", "1")


def test_elliptec_turns_and_slides(rig, witness):
    elliptec = witness("elliptec")
    rack, _ = rig(polarizer="ell14+ell9")
    stage = rack.path.bench.polarizer
    with elliptec.Controller(rack.controllers["polarizer rotator"].wire.port, debug=False) as controller:
        rotator = elliptec.Rotator(controller, address="0", debug=False)
        rotator.home()
        rotator.set_angle(-45)
        assert rotator.get_angle() == pytest.approx(-45, abs=0.003)
        assert stage.true_axis_deg == pytest.approx(-45, abs=0.003)
        slider = elliptec.Slider(controller, address="1", debug=False)
        slider.set_slot(2)
        assert slider.get_slot() == 2
        assert stage.is_inserted()


def test_apt_protocol_reads_every_reply_that_the_driver_uses(rig, witness):
    apt = witness("thorlabs_apt_protocol")
    rack, _ = rig()
    with serial.serial_for_url(rack.controllers["analyzer rotator"].wire.port, timeout=10) as port:
        replies = apt.Unpacker(port, on_error="raise")

        def ask(request):
            port.write(request)
            return next(replies)

        info = ask(apt.hw_req_info(0x50, 1))
        assert (info.model_number.rstrip(b"\0"), info.serial_number, info.nchs) == (b"KDC101", 27000001, 1)
        port.write(apt.mod_set_chanenablestate(0x50, 1, 1, 1))
        port.write(apt.mot_set_homeparams(0x50, 1, 1, 2, 1, 429417, 7679))
        assert ask(apt.mot_move_home(0x50, 1, 1)).msg == "mot_move_homed"
        moved = ask(apt.mot_move_absolute(0x50, 1, 1, 86384))
        assert (moved.msg, moved.position, moved.homed) == ("mot_move_completed", 86384, True)
        assert ask(apt.mot_move_relative(0x50, 1, 1, -1920)).position == 84464
        assert ask(apt.mot_req_poscounter(0x50, 1, 1)).position == 84464
        assert ask(apt.mot_req_velparams(0x50, 1, 1)).max_velocity == 429417
        assert ask(apt.mot_req_homeparams(0x50, 1, 1)).home_velocity == 429417
        assert ask(apt.mot_req_genmoveparams(0x50, 1, 1)).backlash_distance == 1920
        assert ask(apt.mot_move_stop(0x50, 1, 1, 1)).msg == "mot_move_stopped"
    assert rack.path.bench.analyzer.angle_deg() == pytest.approx(44.0, abs=1e-3)


def test_apt_protocol_encodes_as_the_driver_does(witness):
    apt, encode, ids = witness("thorlabs_apt_protocol"), apt_codec.encode, apt_codec.Id
    assert apt_codec.encode_move(-123456) == apt.mot_move_absolute(0x50, 1, 1, -123456)
    assert encode(ids.REQUEST_VELOCITY, 1) == apt.mot_req_velparams(0x50, 1, 1)
    assert encode(ids.REQUEST_HOMING, 1) == apt.mot_req_homeparams(0x50, 1, 1)
    assert encode(ids.REQUEST_BACKLASH, 1) == apt.mot_req_genmoveparams(0x50, 1, 1)
    homing, velocity = apt_codec.Homing(2, 1, 73300775, 546133), apt_codec.Velocity(0, 15020, 73300775)
    assert apt_codec.encode_homing(homing) == apt.mot_set_homeparams(0x50, 1, 1, *homing)
    assert apt_codec.encode_velocity(velocity) == apt.mot_set_velparams(0x50, 1, 1, *velocity)
    assert apt_codec.encode_home_switch(1920) == apt.mot_set_limswitchparams(0x50, 1, 1, 4, 1, 1920, 1920, 1)
    assert encode(ids.STOP_AUTOMATIC_STATUS) == apt.hw_stop_updatemsgs(0x50, 1)


@pytest.mark.parametrize(("model", "scale"), [("kdc101", "PRM1-Z8"), ("k10cr1", "K10CR1")])
def test_pylablib_turns_an_apt_stage_by_its_own_scale(rig, witness, stack, model, scale):
    thorlabs = witness("pylablib.devices.Thorlabs")
    rack, _ = rig()
    # It sets RTS, which a pty lacks.
    wire = Wire(unit := AptUnit(model, turning_motor(rack.path, "analyzer", 10.0)), "socket")
    stack.callback(wire.unplug)
    unit.is_enabled = True
    with thorlabs.KinesisMotor(("network", f"127.0.0.1:{wire.tcp_port}"), scale=scale) as motor:
        motor.setup_homing(velocity=10, offset_distance=4)
        motor.home(force=True)
        assert motor.is_homed()
        motor.move_to(45)
        motor.wait_move()
        assert motor.get_velocity_parameters().max_velocity == pytest.approx(10, rel=1e-3)
    assert rack.path.bench.analyzer.angle_deg() == pytest.approx(45, abs=1e-3)


def test_pylablib_flips_the_mount(rig, witness, stack):
    thorlabs = witness("pylablib.devices.Thorlabs")
    rack, _ = rig()
    wire = Wire(AptUnit("mff101", sliding_motor(rack.path, "analyzer", 1.0, 2.0)), "socket")
    stack.callback(wire.unplug)
    with thorlabs.MFF(("network", f"127.0.0.1:{wire.tcp_port}")) as mount:
        mount.add_background_comm(0x0464)
        # It counts the positions from 0.
        assert mount.get_state() == 1
        mount.move_to_state(0)
        wait_until(lambda: mount.get_state() == 0)
    assert rack.path.bench.analyzer.is_inserted()


def test_pylablib_commands_the_laser(rig, witness):
    nkt = witness("pylablib.devices.NKT")
    rack, _ = rig(laser="fianium")
    with nkt.GenericInterbusDevice((rack.laser.wire.port, 115200)) as bus:
        assert bus.ib_get_reg(15, 0x61, "u8") == 0x88
        # Each of these holds a byte that must be escaped.
        for tenths in (0x010A, 0x020D, 0x015E):
            bus.ib_set_reg(15, 0x37, tenths, "u16")
            assert bus.ib_get_reg(15, 0x37, "u16") == tenths
        bus.ib_set_reg(15, 0x30, 3, "u8")
        wait_until(lambda: bus.ib_get_reg(15, 0x66, "u16") & 1)
    assert rack.path.bench.laser.power_fraction() == 0.35
    assert rack.path.bench.laser.is_emitting()


def test_pymeasure_reads_the_meter(rig, witness, stack):
    thorlabs = witness("pymeasure.instruments.thorlabs")
    rack, settings = rig()
    rack.path.bench.laser.set_emission(True)
    meter = thorlabs.ThorlabsPM100USB(
        settings.monitor.device.resource, visa_library="@py", read_termination="\n", write_termination="\n"
    )
    stack.callback(meter.adapter.connection.close)
    meter.wavelength = 1000
    assert meter.wavelength == 1000
    assert meter.power == 9.9e37
    meter.write("sense:power:dc:unit w")
    meter.write("POW:RANG:AUTO ON")
    meter.write("sense:power:dc:reference:state off")
    meter.write("sense:correction:loss:input:magnitude 0")
    assert meter.power == pytest.approx(2e-3)
    meter.write("SENS:AVER:1000")
    assert meter.ask("SYST:ERR?").startswith("-113")


def test_pymeasure_moves_an_esp301_axis(rig, witness, stack):
    newport = witness("pymeasure.instruments.newport")
    rack, _ = rig(polarizer="esp301+esp301")
    resource = f"ASRL{rack.controllers['polarizer rotator'].wire.port}::INSTR"
    controller = newport.ESP300(resource, visa_library="@py", read_termination="\r\n", write_termination="\r")
    stack.callback(controller.adapter.connection.close)
    controller.x.position = 10
    assert [error.message for error in controller.errors] == ["MOTOR NOT ENABLED"]
    controller.x.enable()
    controller.x.position = 45
    controller.x.wait_for_stop()
    assert (controller.x.position, controller.x.units, controller.y.units) == (45, "degree", "millimeter")
    assert controller.errors == []
    assert rack.path.bench.polarizer.true_axis_deg == 45
