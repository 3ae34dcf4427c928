import importlib.util
import itertools
import threading

import numpy as np
import pytest

from labctl.bench.assembly import connect
from labctl.bench.backend import BackendContext
from labctl.bench.clock import Clock
from labctl.bench.devices import Frame, Region
from labctl.bench.loading import load_bench
from labctl.bench.settings import BenchSettings
from labctl.errors import Aborted, DeviceError, InputError
from tests.drivers.rigs import SMALL, wait_until, with_device

WHOLE = Region(0, 0, 48, 56)
PATTERN = np.arange(48 * 56).reshape(48, 56) * 23


@pytest.fixture(params=["micro-manager", "basler", "no library"])
def make(request, witness, monkeypatch):
    if request.param == "no library":
        find = importlib.util.find_spec
        monkeypatch.setattr(
            importlib.util,
            "find_spec",
            lambda name, *rest: None if name == "pymmcore_plus" else find(name, *rest),
        )
        return "micro-manager"
    witness("pypylon" if request.param == "basler" else "pymmcore_plus")
    return request.param


def show_pattern(rack):
    """Each frame is the pattern plus the frame's number."""
    numbers, clock = itertools.count(), rack.path.clock
    rack.path.bench.camera.expose = lambda exposure_s, region: Frame(
        PATTERN[region.slices] + next(numbers), exposure_s, region, clock.now_s()
    )


def test_frames_arrive_bit_for_bit(rig, driver, make):
    rack, settings = rig(camera=make)
    show_pattern(rack)
    camera = driver(settings, "camera")
    for number, region in enumerate((WHOLE, Region(5, 3, 7, 21), Region(47, 55, 1, 1))):
        np.testing.assert_array_equal(camera.expose(1e-3, region).counts, PATTERN[region.slices] + number)


def test_flips_transposes_and_corners_agree_with_numpy(rig):
    rack, settings = rig()
    show_pattern(rack)
    region = Region(2, 9, 5, 8)
    for number, (transpose, flip_x, flip_y) in enumerate(itertools.product((False, True), repeat=3)):
        bench = settings.model_dump()
        bench["camera"]["shape"] = (20, 30)
        bench["camera"]["device"] |= {
            "corner": (4, 7),
            "transpose": transpose,
            "flip_x": flip_x,
            "flip_y": flip_y,
        }
        expected = (PATTERN[4:, 7:].T if transpose else PATTERN[4:, 7:])[:20, :30]
        expected = np.flip(expected, [axis for axis, flip in enumerate((flip_y, flip_x)) if flip])
        with connect(
            BackendContext("camera", BenchSettings.model_validate(bench), Clock(), 0, 0, print)
        ) as camera:
            np.testing.assert_array_equal(
                camera.expose(1e-3, region).counts, expected[region.slices] + number
            )


@pytest.mark.parametrize("mishap", ["failed", "repeated"])
def test_a_bad_frame_is_retaken_and_a_run_of_them_is_an_error(lit, make, mishap):
    rack, bench = lit(camera=make, analyzer="ell14+ell9")
    show_pattern(rack)
    bench.camera.expose(1e-3, WHOLE)
    rack.camera.mishaps = [mishap] * 2
    np.testing.assert_array_equal(bench.camera.expose(1e-3, WHOLE).counts, PATTERN + 1)
    rack.camera.mishaps = [mishap] * 3
    with pytest.raises(DeviceError, match=r"camera: .*3 bad frames in a row.*in its safe state"):
        bench.camera.expose(1e-3, WHOLE)
    assert not rack.laser.is_emitting


def test_a_frame_that_comes_sooner_than_its_exposure_is_retaken(rig, driver):
    rack, settings = rig(overrides={"real_time_factor": 1.0})
    show_pattern(rack)
    rack.camera.mishaps = ["early"]
    np.testing.assert_array_equal(driver(settings, "camera").expose(0.6, WHOLE).counts, PATTERN + 1)


@pytest.mark.parametrize(("discard_frames", "is_fresh"), [(0, False), (1, True)])
def test_discarding_cures_an_adapter_that_streams(lit, discard_frames, is_fresh):
    rack, bench = lit(devices={"camera.discard_frames": discard_frames})
    rack.camera.is_lagging = True
    bench.camera.expose(1e-3, WHOLE)
    bench.laser.set_emission(False)
    assert bench.camera.expose(1e-3, WHOLE).counts.any() != is_fresh


def test_a_camera_that_hangs_is_given_up(lit):
    rack, bench = lit(devices={"camera.timeout_s": 0.5})
    rack.camera.mishaps = ["hung"]
    with pytest.raises(DeviceError, match=r"camera: .*no answer"):
        bench.camera.expose(1e-3, WHOLE)
    assert not rack.laser.is_emitting
    rack.camera.wire.unplug()


def test_an_emergency_stop_does_not_wait_for_the_exposure(lit):
    rack, bench = lit(devices={"camera.timeout_s": 600.0})
    rack.camera.mishaps = ["hung"]
    stopper = threading.Thread(
        target=lambda: (wait_until(lambda: not rack.camera.mishaps), bench.emergency_stop())
    )
    stopper.start()
    with pytest.raises(Aborted):
        bench.camera.expose(1.0, WHOLE)
    stopper.join()
    assert not rack.laser.is_emitting
    rack.camera.wire.unplug()


def test_basler_reports_the_exposure_that_it_really_took(rig, driver, witness):
    witness("pypylon")
    camera = driver(rig(camera="basler")[1], "camera")
    assert camera.expose(33.3e-6, WHOLE).exposure_s == pytest.approx(33e-6)
    with pytest.raises(DeviceError, match="exposes for 10 s when asked for 60 s"):
        camera.expose(60.0, WHOLE)


def test_pylon_refuses_another_serial_and_an_unknown_feature(driver, witness, monkeypatch):
    monkeypatch.setenv("PYLON_CAMEMU", "1")
    witness("pypylon")
    device = {"backend": "basler", "serial": "0815-0000", "transport": "emulator"}
    settings = load_bench(SMALL, {"camera.device": device})
    with pytest.raises(DeviceError, match="serial"):
        driver(with_device(settings, "camera", serial="40001234"), "camera")
    with pytest.raises(DeviceError, match="does not take Gian"):
        driver(with_device(settings, "camera", features={"Gian": 1.0}), "camera")
    with pytest.raises(InputError, match=r"12 bits.*lower that to 4095"):
        driver(settings, "camera")


def test_micro_manager_refuses_another_camera_and_a_window_off_the_sensor(driver, witness):
    witness("pymmcore")
    folder = str(witness("mm_test_adapters").device_adapter_path())
    device = {"backend": "micro-manager", "adapter": "DemoCamera", "name": "DCam", "adapter_folder": folder}
    settings = load_bench(SMALL, {"camera.device": device})
    for changes, error, message in [
        ({"adapter": "Absent"}, DeviceError, "check `adapter_folder`"),
        ({"identity": {"CameraID": "123"}}, DeviceError, "has CameraID 'V1.0'"),
        ({"properties": {"PixelType": "17bit"}}, DeviceError, "PixelType"),
        ({"corner": (500, 0)}, InputError, "512 × 512 pixels"),
    ]:
        with pytest.raises(error, match=message):
            driver(with_device(settings, "camera", **changes), "camera")
