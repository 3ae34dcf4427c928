import struct
import threading

import pytest

from labctl.bench.assembly import open_bench
from labctl.errors import Aborted, DeviceError
from tests.drivers.rigs import wait_until, with_device

ROTATORS = ["ell14", "kdc101", "esp301"]
QUICK = {"analyzer": "ell14+ell9"}


@pytest.mark.parametrize(
    ("model", "cause"),
    [("ell14", "mechanical timeout"), ("kdc101", "motion error"), ("esp301", "following error")],
)
def test_a_jam_is_named_and_not_pushed_again(lit, model, cause):
    rack, bench = lit(polarizer=f"{model}+ell6", **QUICK)
    bench.polarizer.home()
    motor = rack.motors["polarizer rotator"]
    motor.is_jammed, motor.moves = True, 0
    with pytest.raises(DeviceError, match=f"polarizer: .*{cause}.*in its safe state"):
        bench.polarizer.rotate(30.0)
    assert motor.moves == 1
    assert bench.polarizer.commanded_deg is None
    assert not rack.laser.is_emitting


@pytest.mark.parametrize("model", ROTATORS)
def test_a_rotator_that_never_arrives_is_given_up(lit, model):
    rack, bench = lit(polarizer=f"{model}+ell6", devices={"polarizer.rotator.move_timeout_s": 0.3}, **QUICK)
    bench.polarizer.home()
    motor = rack.motors["polarizer rotator"]
    motor.never_arrives = True
    with pytest.raises(DeviceError, match=r"still (moving|busy) after"):
        bench.polarizer.rotate(0.5)
    assert not rack.laser.is_emitting
    assert model == "ell14" or not motor.is_moving


@pytest.mark.parametrize("model", ["ell6", "mff101", "esp301"])
def test_an_inserter_that_never_arrives_is_given_up(lit, model):
    rack, bench = lit(polarizer=f"ell14+{model}", devices={"polarizer.inserter.move_timeout_s": 0.3}, **QUICK)
    rack.motors["polarizer inserter"].never_arrives = True
    with pytest.raises(DeviceError, match="obstruction"):
        bench.polarizer.set_inserted(True)
    assert bench.state().polarizer.inserted is None
    assert not rack.laser.is_emitting


@pytest.mark.parametrize(
    ("model", "count_deg"), [("ell14", 360 / 143360), ("k10cr1", 3 / 409600), ("esp301", 1e-3)]
)
def test_a_count_off_or_below_zero_is_reported_as_it_is(rig, driver, model, count_deg):
    rack, settings = rig(polarizer=f"{model}+ell6")
    stage, motor = driver(settings, "polarizer"), rack.motors["polarizer rotator"]
    for target_deg, counts in ((45.0, 1), (0.0, -1), (0.0, -5)):
        motor.lands_off_by = counts * count_deg
        stage.rotate(target_deg)
        assert stage.angle_deg() == pytest.approx(target_deg + counts * count_deg, abs=count_deg / 10)
    motor.lands_off_by = 0.5
    with pytest.raises(DeviceError, match="did not arrive"):
        stage.rotate(10.0)


def test_busy_is_not_final(rig, driver):
    rack, settings = rig()
    stage = driver(settings, "polarizer")
    rack.controllers["polarizer rotator"].units[0].busy_replies = 2
    rack.motors["polarizer rotator"].extra_time_s = 0.4
    stage.rotate(30.0)
    assert rack.path.bench.polarizer.true_axis_deg == pytest.approx(30.0, abs=0.002)
    assert rack.motors["polarizer rotator"].moves == 1


def test_an_elliptec_that_says_nothing_when_already_there(rig, driver):
    rack, settings = rig()
    rack.controllers["polarizer rotator"].units[0].is_silent_in_place = True
    stage = driver(settings, "polarizer")
    stage.rotate(0.0)
    assert stage.angle_deg() == 0.0


def test_apt_variants_and_more_moves_than_go_unacknowledged(rig, driver):
    rack, settings = rig(devices={"analyzer.rotator.timeout_s": 30.0})
    unit = rack.controllers["analyzer rotator"]
    unit.host_address, unit.ends_moves_with_status = 0, False
    rack.controllers["analyzer inserter"].name = "MFF002"
    stage = driver(settings, "analyzer")
    for angle_deg in range(55):
        stage.rotate(angle_deg)
    assert stage.angle_deg() == pytest.approx(54.0, abs=1e-3)
    assert unit._unacknowledged < 50


def test_an_apt_fault_message_stops_the_move(rig, driver):
    rack, settings = rig()
    stage, unit = driver(settings, "analyzer"), rack.controllers["analyzer rotator"]
    unit.motor.never_arrives = True
    reporter = threading.Thread(
        target=lambda: (wait_until(lambda: unit.motor.is_moving), unit.report_fault(7, "too hot"))
    )
    reporter.start()
    with pytest.raises(DeviceError, match=r"fault 7 \(too hot\)"):
        stage.rotate(20.0)
    reporter.join()
    assert not unit.motor.is_moving


@pytest.mark.parametrize("setting", ["velocity", "acceleration"])
def test_an_apt_stage_that_would_hang_is_given_its_usual_speed(rig, driver, setting):
    rack, settings = rig(analyzer="k10cr1+mff101")
    unit = rack.controllers["analyzer rotator"]
    setattr(unit, setting, 0)
    unit.ignored_requests = {0x0413}
    with pytest.raises(DeviceError, match="does not keep its speed"):
        driver(settings, "analyzer")
    unit.ignored_requests = set()
    driver(settings, "analyzer")
    assert (unit.velocity, unit.acceleration) == (73300775, 15020)


# What Thorlabs' own software was seen to send.
@pytest.mark.parametrize(
    ("model", "payload"),
    [
        ("k10cr1", struct.pack("<HHHii", 1, 2, 1, 73300775, 546133)),
        ("k10cr2", struct.pack("<HHHii", 1, 2, 1, 73300775, 546133)),
        ("kdc101", bytes.fromhex("0100 0200 0100 5F8D0600 FF1D0000")),
    ],
)
def test_an_apt_stage_that_another_program_homed_to_another_zero_is_homed_again(rig, model, payload):
    rack, settings = rig(analyzer=f"{model}+mff101")
    unit = rack.controllers["analyzer rotator"]
    unit.receive(bytearray.fromhex("100201015001 430401005001"))
    wait_until(lambda: unit.is_homed)
    for homings in (1, 0):
        with open_bench(settings) as bench:
            bench.analyzer.rotate(90.0)
            assert bench.analyzer.homings == homings
            assert bytes.fromhex("40040E00D001") + payload in b"".join(unit.wire.heard) or not homings
        assert rack.path.bench.analyzer.angle_deg() == pytest.approx(90.0, abs=1e-3)


def test_a_bench_file_that_names_a_k10cr1_takes_a_k10cr2(rig, driver):
    _, settings = rig(analyzer="k10cr2+mff101", devices={"analyzer.rotator.model": "k10cr1"})
    assert "K10CR2" in driver(settings, "analyzer").describe()


@pytest.mark.parametrize(("host", "source"), [(0x01, 0x00), (0x80, 0x50), (0x80, 0x00)])
def test_apt_replies_with_odd_addresses_are_understood(rig, driver, host, source):
    rack, settings = rig(devices={"analyzer.rotator.timeout_s": 30.0})
    unit = rack.controllers["analyzer rotator"]
    unit.host_address, unit.own_address = host, source
    stage = driver(settings, "analyzer")
    stage.home()
    stage.rotate(12.0)
    assert stage.angle_deg() == pytest.approx(12.0, abs=1e-3)


def test_stages_are_taken_over_as_their_last_user_left_them(rig):
    rack, settings = rig(analyzer="esp301+esp301")
    ell14 = rack.controllers["polarizer rotator"].units[0]
    ell14.is_jogging, ell14.status = True, 2
    newport = rack.controllers["analyzer rotator"]
    newport.errors = [6, 113]
    newport.axes[1].motor.never_arrives = True
    newport.receive(bytearray(b"1MO;1PA300\r"))
    newport.axes[1].motor.never_arrives = False
    with open_bench(settings) as bench:
        assert not (ell14.is_jogging or newport.axes[1].motor.is_moving)
        assert ell14.stored["v"] == 100
        bench.polarizer.rotate(5.0)
        bench.analyzer.rotate(5.0)


def test_a_stage_is_homed_once_and_a_lost_home_is_an_error(lit):
    rack, bench = lit()
    assert bench.state().analyzer.reported_deg is None
    bench.analyzer.rotate(90.0)
    bench.analyzer.rotate(91.0)
    assert bench.analyzer.homings == 1
    rack.controllers["analyzer rotator"].is_homed = False
    with pytest.raises(DeviceError, match="lost its home"):
        bench.analyzer.rotate(92.0)
    assert not rack.laser.is_emitting


@pytest.mark.parametrize("model", ROTATORS)
def test_an_emergency_stop_ends_a_move_and_it_is_not_sent_again(lit, model):
    rack, bench = lit(polarizer=f"{model}+ell6", **QUICK)
    bench.polarizer.home()
    motor = rack.motors["polarizer rotator"]
    motor.never_arrives, motor.moves = True, 0
    stopper = threading.Thread(target=lambda: (wait_until(lambda: motor.is_moving), bench.emergency_stop()))
    stopper.start()
    with pytest.raises(Aborted):
        bench.polarizer.rotate(60.0)
    stopper.join()
    assert not rack.laser.is_emitting
    assert motor.moves == 1
    assert model == "ell14" or not motor.is_moving


@pytest.mark.parametrize(
    ("model", "button"), [("esp301", b"1ST\r"), ("kdc101", bytes.fromhex("650401015001"))]
)
def test_a_stop_at_the_controller_is_not_overridden(rig, driver, model, button):
    rack, settings = rig(polarizer=f"{model}+ell6")
    stage, controller = driver(settings, "polarizer"), rack.controllers["polarizer rotator"]
    motor = rack.motors["polarizer rotator"]
    motor.never_arrives = True

    def press_when_under_way():
        if motor.position < 29.0:
            controller.wire.later(0.01, press_when_under_way)
        else:
            controller.receive(bytearray(button))

    controller.wire.later(0.0, press_when_under_way)
    with pytest.raises(DeviceError, match="stopped"):
        stage.rotate(60.0)
    assert motor.moves == 1


def test_by_hand_asks_only_for_a_change_and_only_in_low_light(rig):
    rack, settings = rig(devices={"analyzer.inserter": {"model": "by-hand"}})
    asked = []
    with open_bench(
        settings, ask=lambda text: asked.append((text, rack.path.bench.laser.power_fraction()))
    ) as bench:
        assert bench.analyzer.is_inserted() is None
        bench.polarizer.set_inserted(True)
        bench.analyzer.rotate(90.0)
        bench.analyzer.set_inserted(True)
        bench.analyzer.set_inserted(True)
        bench.laser.set_power(1.0)
        bench.analyzer.set_inserted(False)
    assert asked == [("Put the analyzer in the beam.", 0.1), ("Take the analyzer out of the beam.", 0.1)]


def test_the_wrong_instrument_is_refused_before_anything_moves(rig, driver):
    rack, settings = rig(polarizer="ell14+ell6", analyzer="kdc101+esp301")
    ell14, ell6 = settings.polarizer.device.rotator, settings.polarizer.device.inserter
    kdc101, slide = settings.analyzer.device.rotator, settings.analyzer.device.inserter
    hand = {"model": "by-hand"}
    cases = [
        (ell14 | {"address": 1}, ell6 | {"address": 0}, "found an ELL6.*found an ELL14"),
        (ell14 | {"serial": "11400000"}, hand, "has serial 11401124"),
        (ell14 | {"address": 7}, hand, "no valid answer.*`address`"),
        (ell14, ell6 | {"address": 0}, "same unit as the polarizer's rotator"),
        (ell14, slide | {"port": ell14["port"]}, "named for Elliptec .* and for ESP301"),
        (kdc101 | {"model": "k10cr1"}, hand, "found a KDC101"),
        (kdc101 | {"serial": "27999999"}, hand, "has serial 27000001"),
        (kdc101 | {"port": slide["port"]}, hand, "no valid answer"),
        ({key: slide[key] for key in ("model", "port", "axis")}, hand, "does not count in degrees"),
    ]
    for rotator, inserter, message in cases:
        with pytest.raises(DeviceError, match=message):
            driver(with_device(settings, "polarizer", rotator=rotator, inserter=inserter), "polarizer")
    rack.controllers["analyzer inserter"].version = "1VE SMC_CC 3.0"
    with pytest.raises(DeviceError, match=r"no ESP301 .*SMC_CC"):
        driver(settings, "analyzer")
    assert not any(motor.moves for motor in rack.motors.values())


def test_a_port_in_use_is_not_shared_with_another_bench(rig, driver):
    _, settings = rig()
    if "://" in settings.polarizer.device.rotator["port"]:
        pytest.skip("only a serial port can be locked")
    driver(settings, "polarizer")
    with pytest.raises(DeviceError, match="another program holds it"):
        driver(settings, "polarizer")
