import math
import subprocess
import sys
import threading
import time

import pytest
import yaml

from labctl.bench.checking.survey import check_devices
from labctl.errors import Aborted, DeviceError, UnsafeError
from labctl_simulators.emulators.power_meter import PowerMeter
from labctl_simulators.emulators.wire import Wire
from tests.drivers.rigs import FILTERED, wait_until, with_device


@pytest.mark.parametrize(
    ("model", "mode"), [("extreme", 0), ("extreme", 1), ("fianium", 0), ("evo", 0), ("evo", 1)]
)
def test_the_power_reaches_the_light_in_every_mode(rig, driver, model, mode):
    rack, settings = rig(laser=model)
    laser = driver(settings, "laser")
    rack.laser.registers[0x31] = mode
    laser.set_power(0.0349)
    laser.set_emission(True)
    assert rack.laser.is_emitting
    assert rack.path.bench.laser.power_fraction() == laser.power_fraction() == 0.035


def test_external_control_is_refused(rig, driver):
    rack, settings = rig(laser="fianium")
    rack.laser.registers[0x31] = 4
    with pytest.raises(DeviceError, match="mode 4"):
        driver(settings, "laser").set_power(0.1)


@pytest.mark.parametrize("changes", [{"model": "evo"}, {"serial": "12345678"}])
def test_another_superk_is_refused_and_left_dark(rig, driver, changes):
    rack, settings = rig(devices={"laser.timeout_s": 0.05})
    rack.laser.press_emission()
    with pytest.raises(DeviceError, match=r"is the extreme with serial EMU00001.*was switched off"):
        driver(with_device(settings, "laser", **changes), "laser")
    assert not rack.laser.is_emitting
    rack.laser.press_emission()
    rack.laser.ignored_registers = {0x30}
    with pytest.raises(DeviceError, match="may be on"):
        driver(with_device(settings, "laser", **changes), "laser")


def test_a_laser_whose_watchdog_fails_is_left_dark(rig, driver):
    rack, settings = rig()
    rack.laser.press_emission()
    rack.laser.ignored_registers = {0x36}
    with pytest.raises(DeviceError, match=r"watchdog.*was switched off"):
        driver(settings, "laser")
    assert not rack.laser.is_emitting


def test_an_unknown_module_is_never_written_to_and_may_be_on(rig, driver):
    rack, settings = rig()
    rack.laser.press_emission()
    rack.laser.module_type, before = 0x74, dict(rack.laser.registers)
    with pytest.raises(DeviceError, match=r"type 0x74.*may be on"):
        driver(settings, "laser")
    assert rack.laser.registers == before


@pytest.mark.parametrize("description", [b"\0", b"SuperK FIANIUM", b"\0SuperK FIANIUM"])
def test_a_description_may_follow_the_module_s_type(rig, driver, description):
    rack, settings = rig(laser="fianium")
    rack.laser.description = description
    assert "FIANIUM" in driver(settings, "laser").describe()


def test_a_failed_interlock_circuit_is_not_a_closed_interlock(rig, driver):
    rack, settings = rig()
    rack.laser.has_circuit_failure = True
    assert driver(settings, "laser").is_interlock_closed() is False


def test_a_busy_laser_is_waited_for_but_not_for_ever(rig, driver):
    rack, settings = rig()
    laser = driver(settings, "laser")
    rack.laser.busy_replies = 2
    assert laser.is_interlock_closed()
    rack.laser.busy_replies = 1000
    with pytest.raises(DeviceError, match="busy"):
        laser.is_emitting()


def test_an_acknowledgement_is_not_taken_for_the_deed(rig, driver):
    rack, settings = rig(devices={"laser.emission_timeout_s": 0.1})
    laser = driver(settings, "laser")
    rack.laser.ignored_registers = {0x30, 0x38}
    with pytest.raises(DeviceError, match="holds 100 % when set to 5 %"):
        laser.set_power(0.05)
    with pytest.raises(DeviceError, match="did not start"):
        laser.set_emission(True)
    rack.laser.ignored_registers, rack.laser.registers[0x36] = {0x36}, 0
    with pytest.raises(DeviceError, match="watchdog"):
        laser.set_emission(True)
    assert not rack.laser.is_emitting


def test_a_laser_that_will_not_go_off_is_left_to_its_watchdog(lit):
    rack, bench = lit(devices={"laser.watchdog_s": 2, "laser.timeout_s": 0.1})
    rack.laser.ignored_registers = {0x30}
    assert "still emits" in bench.make_safe()[0]
    wait_until(lambda: not rack.laser.is_emitting)


@pytest.mark.parametrize(("act", "error"), [("door", UnsafeError), ("stop", Aborted)])
def test_a_laser_that_is_stopped_while_it_warms_up_is_not_waited_for(rig, driver, act, error):
    rack, settings = rig()
    laser, rack.laser.ramp_s = driver(settings, "laser"), 100.0
    stop = {"door": rack.laser.open_door, "stop": laser.make_safe}[act]
    stopper = threading.Thread(target=lambda: (wait_until(lambda: rack.laser.registers[0x30]), stop()))
    stopper.start()
    with pytest.raises(error):
        laser.set_emission(True)
    stopper.join()
    assert rack.laser.registers[0x30] == 0


def test_a_door_opened_and_shut_stops_the_next_frame(lit):
    rack, bench = lit()
    rack.laser.open_door()
    rack.laser.close_door()
    with pytest.raises(UnsafeError, match=r"interlock is open.*in its safe state"):
        bench.camera.expose(1e-3, (0, 0, 4, 4))
    with pytest.raises(UnsafeError, match="interlock"):
        bench.laser.set_emission(True)
    assert abs(rack.mirror.surface_m).max() < 1e-18
    assert rack.laser.interlock == 1


def test_the_watchdog_is_fed_while_the_process_lives_and_bites_when_it_is_killed(rig, tmp_path):
    rack, settings = rig(devices={"laser.watchdog_s": 2}, timeout_s=None, camera="micro-manager")
    (tmp_path / "bench.yaml").write_text(yaml.safe_dump(settings.model_dump(mode="json")))
    script = """
import sys
from labctl.bench.assembly import open_bench
from labctl.bench.loading import load_bench
with open_bench(load_bench(sys.argv[1])) as bench:
    bench.laser.set_emission(True)
    print("on", flush=True)
    sys.stdin.read()
"""
    command = [sys.executable, "-c", script, str(tmp_path / "bench.yaml")]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        assert process.stdout.readline().strip() == b"on"
        time.sleep(2.3)
        assert rack.laser.is_emitting
        process.kill()
    wait_until(lambda: not rack.laser.is_emitting)


def test_the_meter_is_set_up_whatever_its_last_user_left(rig, driver):
    rack, settings = rig()
    rack.path.bench.laser.set_emission(True)
    assert driver(settings, "monitor").read_power_w() == pytest.approx(2e-3)
    assert (rack.monitor.unit, rack.monitor.wavelength_nm, rack.monitor.samples) == ("W", 1000, 10)


def test_a_meter_left_reading_peaks_is_set_to_the_mean_or_refused(rig, driver):
    rack, settings = rig(quirks=["meter-in-peak-mode"])
    rack.path.bench.laser.set_emission(True)
    rack.monitor.keeps_mode = True
    with pytest.raises(DeviceError, match="PEAK"):
        driver(settings, "monitor")
    rack.monitor.keeps_mode = False
    assert driver(settings, "monitor").read_power_w() == pytest.approx(2e-3)


def test_a_meter_with_fewer_commands_and_other_flags_works(rig, driver):
    rack, settings = rig(devices={"monitor.attenuation_db": 10.0})
    rack.monitor.lacks, rack.monitor.sensor_codes = ("AVER",), "1,18,288"
    rack.path.bench.laser.set_emission(True)
    assert driver(settings, "monitor").read_power_w() == pytest.approx(2e-2)


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pty")
@pytest.mark.parametrize(("rate", "stated"), [(115200, None), (9600, None), (57600, 57600), (57600, None)])
def test_a_serial_meter_is_reached_at_its_baud_rate(rig, driver, stack, rate, stated):
    rack, settings = rig()
    wire = Wire(PowerMeter(rack.path), "pty")
    stack.callback(wire.unplug)
    wire.baud_rate = rate
    settings = with_device(settings, "monitor", resource=f"ASRL{wire.port}::INSTR", baud_rate=stated)
    if (rate, stated) == (57600, None):
        with pytest.raises(DeviceError, match="at 115200 or 9600 baud; check `baud_rate`"):
            driver(settings, "monitor")
    else:
        assert driver(settings, "monitor").read_power_w() == 0.0


def test_overrange_is_never_a_power(lit):
    rack, bench = lit()
    for text in ("9.9E37", "-9.9E37", "9.91E+37", "INF", "-inf", "NaN"):
        rack.monitor.overrange_readings, rack.monitor.overrange_text = 2, text
        assert bench.monitor.read_power_w() == pytest.approx(1e-4)
    rack.monitor.overrange_readings = math.inf
    with pytest.raises(UnsafeError, match="overrange"):
        bench.monitor.read_power_w()
    assert not rack.laser.is_emitting


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("identity", "Thorlabs,ITC4001,M00000001,1.8.0", "no Thorlabs PM100 or PM16.*ITC4001"),
        ("identity", "Thorlabs,PM16-122,190000001,1.5.0", "has serial 190000001"),
        ("sensor", ("no sensor", 0, 0), "no power sensor"),
        ("sensor_codes", "3,2,35", "no power sensor"),
        ("sensor", ("S120VC", 200, 900), "covers 200 to 900 nm, not 1000"),
    ],
)
def test_the_wrong_meter_or_sensor_is_refused(rig, driver, name, value, message):
    rack, settings = rig(devices={"monitor.serial": "P0000001"})
    setattr(rack.monitor, name, value)
    with pytest.raises(DeviceError, match=message):
        driver(settings, "monitor")


def test_the_check_fails_an_open_door_and_still_reads_the_filter(rig):
    rack, settings = rig(overrides=FILTERED, timeout_s=None)
    rack.laser.open_door()
    found = {each.role: each for each in check_devices(settings)}
    assert not found["laser"].is_ok and "interlock is open" in found["laser"].text
    assert found["filter"].text.endswith("a run sets it to 640 nm, 12.8 nm wide")
