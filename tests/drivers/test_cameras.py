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
from labctl_drivers.cameras.micro_manager import MicroManagerCamera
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


def test_a_window_that_the_camera_would_move_unsaid_is_cropped_from_one_on_its_grid(rig, driver, make):
    rack, settings = rig(camera=make, quirks=["hidden-window-grid"])
    show_pattern(rack)
    camera = driver(settings, "camera")
    for number, region in enumerate((Region(5, 3, 7, 21), Region(33, 37, 7, 7), Region(47, 55, 1, 1))):
        np.testing.assert_array_equal(camera.expose(1e-3, region).counts, PATTERN[region.slices] + number)


def test_a_grid_that_the_camera_admits_to_is_found_as_it_connects(rig, driver, monkeypatch):
    rack, settings = rig(devices={"camera.window_grid": (1, 1)})
    show_pattern(rack)
    set_window, windows = MicroManagerCamera._set_window, []

    def rounded_inwards(camera, window):
        windows.append(window)
        steps = (6, 4, 6, 4)
        return set_window(camera, Region(*(at - at % step for at, step in zip(window, steps, strict=True))))

    monkeypatch.setattr(MicroManagerCamera, "_set_window", rounded_inwards)
    region = Region(7, 9, 7, 5)
    np.testing.assert_array_equal(
        driver(settings, "camera").expose(1e-3, region).counts, PATTERN[region.slices]
    )
    assert windows[-1] == Region(6, 8, 12, 8)


@pytest.mark.parametrize(("step", "last"), [(8, Region(16, 8, 8, 8)), (5, WHOLE)])
def test_a_size_that_is_rounded_unsaid_gives_a_coarser_grid_or_else_whole_frames(
    rig, driver, monkeypatch, step, last
):
    rack, settings = rig(devices={"camera.window_grid": (1, 1)})
    show_pattern(rack)
    camera, set_window, windows = driver(settings, "camera"), MicroManagerCamera._set_window, []

    def rounded_up(camera, window):
        windows.append(window)
        sizes = (size + -size % step * (window != WHOLE) for size in window[2:])
        set_window(camera, Region(*window[:2], *sizes))
        return window

    monkeypatch.setattr(MicroManagerCamera, "_set_window", rounded_up)
    region = Region(17, 9, 6, 3)
    counts = camera.expose(1e-3, region).counts
    np.testing.assert_array_equal(counts, PATTERN[region.slices] + len(windows) - 1)
    assert windows[-1] == last


@pytest.mark.parametrize(("asked_s", "true_s"), [(124.6e-6, 140e-6), (10e-6, 35e-6), (1e-3, 1015e-6)])
def test_an_exposure_that_goes_in_steps_is_reported_as_it_was(rig, driver, make, asked_s, true_s):
    _, settings = rig(camera=make, quirks=["exposure-steps"])
    assert driver(settings, "camera").expose(asked_s, WHOLE).exposure_s == pytest.approx(true_s)


def test_the_emulated_camera_can_hide_its_exposure_and_its_ceiling(rig, driver, make):
    rack, settings = rig(
        camera=make, quirks=["hidden-exposure-steps", "hidden-exposure-offset", "shifted-bits"]
    )
    taken_s = []

    def blinding(exposure_s, region):
        taken_s.append(exposure_s)
        return Frame(np.full(region[2:], 10**6), exposure_s, region, rack.path.clock.now_s())

    rack.path.bench.camera.expose = blinding
    frame = driver(settings, "camera").expose(125e-6, WHOLE)
    assert (frame.exposure_s, *taken_s) == pytest.approx((125e-6, 160e-6))
    assert frame.counts.max() == 65520


def test_a_camera_that_sends_nothing_in_a_window_is_read_whole(rig, driver, make):
    rack, settings = rig(camera=make, quirks=["no-frames-in-windows"])
    show_pattern(rack)
    camera, region = driver(settings, "camera"), Region(5, 3, 7, 21)
    for number in range(4):
        np.testing.assert_array_equal(camera.expose(1e-3, region).counts, PATTERN[region.slices] + number)
    # It has given up trying windows.
    rack.camera.fails_in_windows, read = False, rack.path.bench.camera.expose
    rack.path.bench.camera.expose = lambda exposure_s, window: (
        windows.append(window),
        read(exposure_s, window),
    )[1]
    windows = []
    camera.expose(1e-3, region)
    assert windows == [WHOLE]


def test_a_colour_camera_is_refused(rig, driver, make):
    with pytest.raises(DeviceError, match="colour"):
        driver(rig(camera=make, quirks=["colour"])[1], "camera")


def test_basler_is_set_up_whatever_its_last_user_left(rig, driver, witness, monkeypatch):
    witness("pypylon")
    from labctl_simulators.emulators.standins.pylon import InstantCamera

    def open_awkwardly(camera, open_plainly=InstantCamera.Open):
        open_plainly(camera)
        camera.Gain.Value = 6.0
        camera.TriggerSelector.Value = "FrameBurstStart"
        camera.TriggerMode.Value = "On"

    monkeypatch.setattr(InstantCamera, "Open", open_awkwardly)
    rack, settings = rig(camera="basler", devices={"camera.features": {"BlackLevel": 0.0}})
    show_pattern(rack)
    camera = driver(settings, "camera")
    np.testing.assert_array_equal(camera.expose(1e-3, WHOLE).counts, PATTERN)
    assert [text.split(",")[0][:9] for text in camera.warnings()] in (["Gain is 6"], ["Gain is 5"])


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
        ({"properties": {"PixelType": "32bitRGB"}}, DeviceError, "colour"),
        ({"corner": (500, 0)}, InputError, "512 × 512 pixels"),
    ]:
        with pytest.raises(error, match=message):
            driver(with_device(settings, "camera", **changes), "camera")
