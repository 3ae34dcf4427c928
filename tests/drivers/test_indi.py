import contextlib
import json
import shutil
import subprocess
import sys
import threading
from pathlib import Path

import pytest

from labctl.bench.assembly import open_bench
from labctl.bench.backend import BackendContext
from labctl.bench.clock import Clock
from labctl.bench.devices import Region
from labctl.errors import Aborted, DeviceError, LimitError, UnsafeError
from labctl_drivers.cameras.indi import IndiExposure, IndiExposureOptions
from tests.drivers.indi_simulators import ALONE, SLOW, verdicts
from tests.drivers.indi_stand_in import Mover, standing_in
from tests.drivers.rigs import wait_until, with_device

WINDOW = Region(8, 16, 8, 32)
FRESH = "every frame shows the light as it is now"


@pytest.fixture
def indi(stack, witness):
    """indi(...) -> (devices, bench), with the light on."""
    witness("indipyclient")

    def open_lit(**options):
        devices, settings = stack.enter_context(standing_in(**options))
        stack.enter_context(contextlib.suppress(UnsafeError))
        bench = stack.enter_context(open_bench(settings))
        bench.laser.set_power(0.05)
        bench.laser.set_emission(True)
        assert devices["block"].place == "out"
        return devices, bench

    return open_lit


def meddle(device, *places):
    """Another program moves it. Returns when it rests at the last place."""
    for place in places:
        done = threading.Event()
        device.wire.later(0.0, lambda place=place: device.go(place))
        device.wire.later(0.05, done.set)
        assert done.wait(20.0)
        wait_until(lambda place=place: device.place == place and device.states[device.moved] != "Busy")


def test_the_stand_in_conforms(indi):
    assert set(verdicts(indi()[1]).values()) == {"ok", "a monitor"}


def test_indis_own_simulators_turn_expose_and_get_the_stand_ins_verdicts(indi, tmp_path):
    if not all(map(shutil.which, ("indiserver", "unshare", "ip"))):
        pytest.skip("INDI's simulators were not run: install indi-bin and iproute2")
    network = subprocess.run([*ALONE, "ip", "-brief", "link"], capture_output=True, text=True)
    if [line.split()[0] for line in network.stdout.splitlines()] != ["lo"]:
        pytest.skip("INDI's simulators were not run: no network namespace with only loopback can be made")
    command = [*ALONE, sys.executable, "-m", "tests.drivers.indi_simulators", str(tmp_path)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, cwd=Path(__file__).parents[2]) as real:
        try:
            # No light passes from one of INDI's simulators to another.
            ours = verdicts(indi(has_light=False)[1], SLOW)
            seen = json.loads(real.communicate(timeout=240)[0])
        finally:
            real.kill()
    for found in (ours, seen["verdicts"]):
        assert "No light reaches it" in found.pop(FRESH)
    assert seen["verdicts"] == ours
    assert set(ours.values()) == {"ok", "a monitor"}
    assert seen["angle"] == pytest.approx(354.3)
    assert seen["frame"][:2] == [16, 32] and seen["frame"][2] > 0.0
    assert sorted(seen["window"]) == ["camera.CCD_FRAME.X=32", "camera.CCD_FRAME.Y=8"]
    assert "ABS_ROTATOR_ANGLE of the INDI device analyzer rotator" in seen["meddling"]


@pytest.mark.parametrize(
    ("role", "fault", "cause"),
    [
        ("analyzer", "ignores", "rests with absDeg at 0, when sent to 30"),
        ("analyzer", "never arrives", "still moving"),
        ("polarizer", "never arrives", "still moving"),
        ("polarizer", "alert", "a fault"),
    ],
)
def test_a_turn_that_fails_is_given_up_and_not_sent_again(indi, role, fault, cause):
    devices, bench = indi(timeout_s=0.5, move_timeout_s=0.8)
    rotator = devices[f"{role} rotator"]
    rotator.fault = fault
    with pytest.raises(DeviceError, match=f"{role}: .*{cause}.*in its safe state"):
        getattr(bench, role).rotate(30.0)
    wait_until(lambda: rotator.states[rotator.moved] != "Busy")
    assert [name for name, _ in rotator.commands].count(rotator.moved) == 1
    assert devices["block"].place == "in"


def test_a_step_within_the_tolerance_is_awaited_though_the_device_is_slow_to_stir(indi):
    devices, bench = indi()
    devices["analyzer rotator"].lag_s = 0.1
    bench.analyzer.rotate(0.05)
    assert bench.state().analyzer.reported_deg == pytest.approx(0.05)
    bench.camera.expose(0.01, WINDOW)


def test_a_turn_is_followed_and_one_across_zero_may_go_either_way(indi):
    devices, bench = indi()
    devices["polarizer rotator"].via = 180.0
    devices["polarizer rotator"].travel_s = 0.2
    bench.polarizer.rotate(-1.0)
    assert devices["polarizer rotator"].place == pytest.approx(359.0)
    assert bench.polarizer.angle_deg() == pytest.approx(-1.0)
    with pytest.raises(DeviceError, match=r"in a turn that should stay between -2\.00° and -1\.00°"):
        bench.polarizer.rotate(-2.0)


def test_a_stage_that_is_not_homed_is_homed_first_and_one_without_power_is_not_believed(indi):
    devices, bench = indi()
    rotator = devices["analyzer rotator"]
    rotator.values["fsm"]["state"] = "NOTHOMED"
    rotator.wire.later(0.0, lambda: rotator.tell("fsm", "Idle"))
    wait_until(lambda: bench.analyzer.angle_deg() == 0.0 and bench.state().analyzer.reported_deg is None)
    bench.analyzer.rotate(10.0)
    assert rotator.commands[0] == ("home", {"request": True})
    rotator.wire.later(0.0, lambda: rotator.tell("fsm", "Idle", state="POWEROFF"))
    with pytest.raises(DeviceError, match="in the state POWEROFF"):
        wait_until(lambda: bench.analyzer.angle_deg() is None)


def test_a_lost_server_is_not_answered_for_from_memory(indi, driver):
    devices, bench = indi(timeout_s=0.5)
    devices["analyzer rotator"].wire.unplug()
    with pytest.raises(DeviceError, match=r"analyzer: .*server run.*NOT confirmed for: analyzer\."):
        bench.analyzer.angle_deg()
    assert devices["block"].place == "in"
    with pytest.raises(DeviceError, match=r"rot at .* cannot be reached"):
        driver(bench.settings, "analyzer")


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"name": "nobody"}, "nobody .* is not there"),
        ({"out_slot": "parked"}, "has in, out in presetName, not parked and in"),
        ({"in_slot": 2, "out_slot": 1}, "not one number"),
    ],
)
def test_a_wrong_name_is_named(stack, witness, driver, changes, cause):
    witness("indipyclient")
    devices, settings = stack.enter_context(standing_in(timeout_s=0.5))
    with pytest.raises(DeviceError, match=cause):
        driver(with_device(settings, "laser", block=devices["block"].section | changes), "laser")


@pytest.mark.parametrize(
    ("name", "places"),
    [
        ("polarizer rotator", [0.01]),
        ("polarizer inserter", [2]),
        ("analyzer rotator", [20.0, 0.0]),
        ("analyzer inserter", ["in", "out"]),
    ],
)
def test_a_stage_that_another_program_moves_spoils_the_frame_even_if_it_comes_back(indi, name, places):
    devices, bench = indi()
    bench.camera.expose(0.01, WINDOW)
    meddle(devices[name], *places)
    with pytest.raises(DeviceError, match=f"{name.split()[0]}: .*with no command from labctl"):
        bench.camera.expose(0.01, WINDOW)
    assert devices["block"].place == "in"


def test_the_power_is_in_decibels_from_full_power(stack, witness, driver):
    witness("indipyclient")
    devices, settings = stack.enter_context(standing_in())
    attenuator = devices["attenuator"]
    attenuator.step = 0.01
    source = driver(
        with_device(settings, "laser", attenuator=attenuator.section | {"full_power_db": 10.0}), "laser"
    )
    source.set_emission(True)
    assert attenuator.place == pytest.approx(10.0)
    source.set_power(0.5)
    assert attenuator.place == pytest.approx(13.01)
    assert source.power_fraction() == 0.5
    meddle(attenuator, 30.0)
    assert source.power_fraction() == pytest.approx(0.01)


@pytest.mark.parametrize(
    ("name", "places"),
    [("block", ["in"]), ("attenuator", [13.5]), ("attenuator", [40.0]), ("attenuator", [12.0])],
)
def test_a_persons_stop_at_the_source_is_never_undone(indi, name, places):
    devices, bench = indi()
    meddle(devices[name], *places)
    bench.laser.look_for_stop()
    assert "the beam block or the attenuator moved" in bench.hold.reason
    with pytest.raises(LimitError, match="emission refused"):
        bench.laser.set_emission(True)
    assert (devices["block"].place, devices[name].place) == ("in", places[-1])
    bench.clear_stop()
    bench.laser.set_power(0.05)
    bench.laser.set_emission(True)
    assert bench.laser.is_emitting() and not bench.hold.reason


def test_a_block_that_went_in_and_out_again_is_a_stop(stack, witness, driver):
    witness("indipyclient")
    devices, settings = stack.enter_context(standing_in())
    source = driver(settings, "laser")
    source.set_emission(True)
    meddle(devices["block"], "in", "out")
    assert not source.is_emitting()


def test_a_block_that_another_program_takes_out_spoils_a_dark_frame(indi):
    devices, bench = indi()
    bench.laser.set_emission(False)
    meddle(devices["block"], "out")
    with pytest.raises(DeviceError, match=r"laser: .*with no command from labctl"):
        bench.camera.expose(0.01, WINDOW)
    assert devices["block"].place == "in"


def test_a_stop_overtakes_a_block_that_has_yet_to_say_that_it_is_leaving(indi):
    devices, bench = indi()
    block = devices["block"]
    bench.laser.set_emission(False)
    block.lag_s, block.travel_s, block.commands = 0.3, 0.1, []
    failures = []
    stopper = threading.Thread(
        target=lambda: wait_until(lambda: block.commands) or failures.append(bench.emergency_stop())
    )
    stopper.start()
    with pytest.raises(Aborted):
        bench.laser.set_emission(True)
    stopper.join()
    assert failures == [[]]
    assert [asked for _, asked in block.commands[:2]] == [{"out": True}, {"in": True}]
    assert block.place == "in"


def test_a_block_that_does_not_close_is_reported_unsafe(indi):
    devices, bench = indi(timeout_s=0.5)
    devices["block"].fault = "ignores"
    (failure,) = bench.make_safe()
    assert "laser: " in failure and "at out, when sent to in" in failure
    devices["block"].fault = None


def test_a_frame_of_another_exposure_is_taken_again_and_a_new_gain_is_refused(indi):
    devices, bench = indi()
    camera = devices["camera"]
    assert camera.values["CCD_BINNING"] == {"HOR_BIN": 1, "VER_BIN": 1}
    camera.foreign_s, camera.commands = [0.02], []
    bench.camera.expose(0.01, WINDOW)
    assert [name for name, _ in camera.commands].count("CCD_EXPOSURE") == 2
    camera.wire.later(0.0, lambda: camera.tell("CCD_GAIN", "Ok", GAIN=100))
    with pytest.raises(DeviceError, match="CCD_GAIN changed by another program"):
        bench.camera.expose(0.01, WINDOW)


class FreeCamera(Mover):
    def __init__(self):
        super().__init__("camsci", "exptime", 1.0, lambda exposure_s: None)
        self.values |= {f"roi_region_{part}": {"current": 64.0, "target": None} for part in "xywh"}
        self.values["roi_set"] = {"request": False}
        self.states = dict.fromkeys(self.values, "Idle")
        self.step, self.lag_s = 1e-4, 0.05

    def obey(self, name, asked):
        if name == "roi_set":
            for part in (f"roi_region_{part}" for part in "xywh"):
                self.tell(part, "Idle", current=self.values[part]["target"])
        elif name.startswith("roi_region"):
            self.tell(name, "Ok", target=asked["target"])
        else:
            super().obey(name, asked)


@pytest.mark.parametrize("changed", ["exptime", "roi_region_x"])
def test_a_free_camera_gets_its_region_and_exposure_and_keeps_them(stack, witness, changed):
    witness("indipyclient")
    camera = FreeCamera()
    stack.callback(camera.wire.unplug)
    region = {"x": 99.5, "y": 49.5, "w": 32, "h": 16}
    options = IndiExposureOptions(**camera.section, region=region)
    exposure = IndiExposure(options, BackendContext("camera", None, Clock(), 0, 0, print))
    stack.callback(exposure.close)
    assert {part: camera.values[f"roi_region_{part}"]["current"] for part in region} == region
    assert exposure.set_exposure(0.01234) == pytest.approx(0.0123)
    assert exposure.set_exposure(0.0125) == pytest.approx(0.0125)
    camera.commands = []
    camera.wire.later(0.0, lambda: camera.tell(changed, "Idle", current=0.5))
    with pytest.raises(DeviceError, match=f"{changed} .*changed"):
        wait_until(lambda: not exposure.set_exposure(0.0125))
    assert not camera.commands
