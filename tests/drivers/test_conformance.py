"""What every backend must do in its role. `pytest --bench FILE [--move-hardware]` runs it on a lab's own.

Everything goes through the guard, at the lowest power and a small part of the stroke.
"""

import contextlib
import os
import threading

import numpy as np
import pytest

from labctl.bench.assembly import ROLES, is_simulated, open_bench
from labctl.bench.devices import Region
from labctl.bench.limits import project_onto_limits
from labctl.bench.loading import load_bench
from labctl.engine.ownership import own_bench
from labctl.errors import Aborted, LimitError
from tests.drivers.rigs import SMALL, emulated, served

EMULATED = {
    "boston micro-manager ell14+ell6 kdc101+mff101 extreme": (),
    "alpao basler esp301+esp301 k10cr1+ell9 fianium": ("pypylon",),
    "boston micro-manager ell14+ell9 esp301+mff101 evo": (),
}
#: The camera libraries' own devices, with no stand-in. They show test patterns, not the bench's light.
LIBRARY_CAMERAS = ("demo camera", "pylon emulator")
STAGES = pytest.mark.parametrize("role", ["polarizer", "analyzer"])
# The lab's own folder of locks, read before the tests replace it with theirs.
LAB_HOME = os.environ.get("LABCTL_HOME")


def pytest_generate_tests(metafunc):
    names = ["simulated", "remote", *EMULATED, *LIBRARY_CAMERAS]
    if not metafunc.function.__name__.startswith("test_camera"):
        names = names[: -len(LIBRARY_CAMERAS)]
    metafunc.parametrize(
        "opened", ["yours"] if metafunc.config.getoption("--bench") else names, indirect=True
    )


def library_camera(name, witness, patch):
    if name == "demo camera":
        witness("pymmcore")
        folder = witness("mm_test_adapters").device_adapter_path()
        device = {"adapter": "DemoCamera", "name": "DCam", "adapter_folder": str(folder)}
        device |= {"backend": "micro-manager", "properties": {"PixelType": "16bit"}}
    else:
        patch.setenv("PYLON_CAMEMU", "1")
        witness("pypylon")
        device = {
            "backend": "basler",
            "serial": "0815-0000",
            "transport": "emulator",
            "pixel_format": "Mono16",
            # Its test pattern never changes, and the driver takes a repeated frame for a stale one.
            "features": {"TestImageSelector": "Off"},
        }
    limits = {"camera.saturation_counts": 65535, "camera.min_exposure_s": 1e-3}
    return load_bench(SMALL, {"camera.device": device, **limits})


@pytest.fixture(scope="module")
def opened(request, tmp_path_factory, witness):
    name, folder = request.param, tmp_path_factory.mktemp("bench")
    with contextlib.ExitStack() as stack:
        patch = stack.enter_context(pytest.MonkeyPatch.context())
        if name == "yours":
            settings = load_bench(request.config.getoption("--bench"))
            with pytest.MonkeyPatch.context() as lab:
                lab.setenv("LABCTL_HOME", LAB_HOME or "")
                stack.enter_context(own_bench(settings, "pytest --bench"))
        elif name == "simulated":
            settings = load_bench(SMALL)
        elif name == "remote":
            settings = stack.enter_context(served(folder))
        elif name in LIBRARY_CAMERAS:
            settings = library_camera(name, witness, patch)
        else:
            for package in EMULATED[name]:
                witness(package)
            models = dict(
                zip(("mirror", "camera", "polarizer", "analyzer", "laser"), name.split(), strict=True)
            )
            _, settings = stack.enter_context(emulated(folder, **models))
        yield stack.enter_context(open_bench(settings))


@pytest.fixture
def bench(opened, request):
    option = request.config.getoption
    may_move = not option("--bench") or option("--move-hardware") or is_simulated(opened.settings)
    if request.node.get_closest_marker("moves") and not may_move:
        pytest.skip("moves hardware; add --move-hardware")
    yield opened
    assert opened.make_safe() == []
    opened.clear_stop()


def light_up(bench):
    bench.polarizer.set_inserted(False)
    bench.analyzer.set_inserted(False)
    bench.laser.set_power(bench.settings.laser.min_power_fraction)
    bench.laser.set_emission(True)


def whole(bench):
    return Region(0, 0, *bench.settings.camera.shape)


@pytest.mark.parametrize("role", ROLES)
def test_device_names_itself_and_can_be_made_safe_twice(bench, role):
    device = getattr(bench, role)
    device.make_safe()
    device.make_safe()
    assert device.describe().strip()


def test_laser_starts_off_with_its_interlock_closed(bench):
    assert bench.laser.is_emitting() is False
    assert bench.laser.is_interlock_closed() is True
    assert 0.0 <= bench.laser.power_fraction() <= 1.0


@pytest.mark.moves
def test_laser_reads_back_its_power(bench):
    for fraction in (bench.laser.allowed_power_fraction(), bench.settings.laser.min_power_fraction):
        bench.laser.set_power(fraction)
        assert bench.laser.power_fraction() == pytest.approx(fraction, abs=5.1e-4)
    assert not bench.laser.is_emitting()


@pytest.mark.moves
def test_laser_emits_until_made_safe(bench):
    light_up(bench)
    assert bench.laser.is_emitting()
    bench.laser.make_safe()
    assert not bench.laser.is_emitting()


@pytest.mark.moves
def test_laser_goes_off_at_a_stop_from_another_thread(bench):
    light_up(bench)
    stopper = threading.Thread(target=bench.emergency_stop)
    stopper.start()
    stopper.join()
    with pytest.raises(Aborted):
        bench.laser.set_emission(True)
    bench.clear_stop()
    assert not bench.laser.is_emitting()


def test_monitor_reads_dark_with_the_laser_off(bench):
    assert abs(bench.monitor.read_power_w()) < bench.settings.monitor.min_power_w


@pytest.mark.moves
def test_monitor_follows_the_laser(bench):
    light_up(bench)
    low_w = bench.monitor.read_power_w()
    bench.laser.set_power(bench.laser.allowed_power_fraction())
    assert bench.settings.monitor.min_power_w < low_w < bench.monitor.read_power_w()


@STAGES
def test_stage_reports_a_steady_place(bench, role):
    stage = getattr(bench, role)
    assert stage.is_inserted() in (True, False, None)
    assert stage.angle_deg() == pytest.approx(
        stage.angle_deg(), abs=getattr(bench.settings, role).tolerance_deg
    )


@STAGES
@pytest.mark.moves
def test_stage_homes_and_turns_both_ways_and_below_zero(bench, role):
    stage, tolerance_deg = getattr(bench, role), getattr(bench.settings, role).tolerance_deg
    stage.home()
    assert stage.angle_deg() == pytest.approx(0.0, abs=tolerance_deg)
    for angle_deg in (45.0, 45.0, 44.5, -10.0, 0.0):
        stage.rotate(angle_deg)
        assert stage.angle_deg() == pytest.approx(angle_deg, abs=tolerance_deg)


@STAGES
@pytest.mark.moves
def test_stage_goes_in_and_out_and_keeps_its_angle(bench, role):
    stage = getattr(bench, role)
    stage.rotate(5.0)
    for inserted in (True, True, False, False):
        stage.set_inserted(inserted)
        assert stage.is_inserted() is inserted
    assert stage.angle_deg() == pytest.approx(5.0, abs=getattr(bench.settings, role).tolerance_deg)


@pytest.mark.moves
def test_stage_in_the_beam_dims_the_monitor(bench):
    light_up(bench)
    out_w = bench.monitor.read_power_w()
    bench.polarizer.set_inserted(True)
    assert bench.monitor.read_power_w() < 0.99 * out_w


@pytest.mark.moves
def test_mirror_takes_a_surface_and_goes_flat(bench):
    mirror = bench.settings.mirror
    surface_m = (
        np.random.default_rng(0).uniform(-0.02, 0.02, bench.mirror.surface_m.shape) * mirror.max_stroke_m
    )
    surface_m = project_onto_limits(surface_m, mirror)
    bench.mirror.apply(surface_m)
    assert np.array_equal(bench.mirror.surface_m, surface_m)
    bench.mirror.make_safe()
    assert not bench.mirror.surface_m.any()


def test_mirror_is_never_sent_nan(bench):
    with pytest.raises(LimitError, match="NaN"):
        bench.mirror.apply(np.full_like(bench.mirror.surface_m, np.nan))
    assert not bench.mirror.surface_m.any()


def test_camera_gives_the_region_and_exposure_asked_for(bench):
    rows, columns = bench.settings.camera.shape
    exposure_s = max(bench.settings.camera.min_exposure_s, 2e-3)
    for region in (whole(bench), Region(3, 5, 7, 11), Region(rows - 2, columns - 3, 2, 3), whole(bench)):
        before_s = bench.clock.now_s()
        frame = bench.camera.expose(exposure_s, region)
        assert frame.region == region
        assert frame.counts.shape == (region.rows, region.columns)
        assert frame.exposure_s == pytest.approx(exposure_s, rel=0.1)
        assert before_s <= frame.started_s <= bench.clock.now_s()


def test_camera_never_reuses_a_frame_s_memory(bench):
    exposure_s = max(bench.settings.camera.min_exposure_s, 2e-3)
    first, second = (bench.camera.expose(exposure_s, whole(bench)) for _ in range(2))
    assert not np.shares_memory(first.counts, second.counts)


@pytest.mark.moves
def test_every_frame_shows_the_light_as_it_is_now(bench):
    """A camera that runs a frame behind fails here."""

    def brightness(on):
        bench.laser.set_emission(on)
        return np.percentile(bench.camera.expose(exposure_s, whole(bench)).counts, 99)

    light_up(bench)
    limits = bench.settings.camera
    exposure_s = limits.min_exposure_s
    while abs(brightness(True) - brightness(False)) < 100 and exposure_s < limits.max_exposure_s:
        exposure_s = min(10 * exposure_s, limits.max_exposure_s)
    for _ in range(3):
        assert brightness(True) > brightness(False) + 50
