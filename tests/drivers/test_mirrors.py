import sys
import types

import numpy as np
import pytest
from astropy.io import fits

from labctl.bench.loading import load_bench
from labctl.errors import DeviceError, InputError, LimitError
from labctl_drivers.mirror_maps import MirrorMapOptions, MirrorMaps
from tests.drivers.rigs import SMALL, wait_until, with_device

MAKES = pytest.mark.parametrize("make", ["boston", "alpao"])
SURFACE_M = np.random.default_rng(0).uniform(-1e-7, 1e-7, (16, 16))


@MAKES
def test_an_asymmetric_surface_arrives_as_sent(rig, driver, make):
    rack, settings = rig(mirror=make)
    mirror = driver(settings, "mirror")
    mirror.apply(SURFACE_M)
    np.testing.assert_allclose(rack.mirror.surface_m, SURFACE_M, atol=1e-20)
    mirror.make_safe()
    np.testing.assert_allclose(rack.mirror.surface_m, 0.0, atol=1e-20)


@MAKES
@pytest.mark.parametrize("bad", [SURFACE_M * 100, SURFACE_M * np.nan, SURFACE_M[:4]])
def test_the_driver_itself_refuses_rather_than_clips(rig, driver, make, bad):
    rack, settings = rig(mirror=make)
    with pytest.raises(LimitError):
        driver(settings, "mirror").apply(bad)
    np.testing.assert_allclose(rack.mirror.surface_m, 0.0, atol=1e-20)


@pytest.mark.parametrize(
    ("make", "message"), [("boston", r"error 12 \(timeout\)"), ("alpao", "reports a failure")]
)
def test_an_error_code_ends_flat_and_dark(lit, make, message):
    rack, bench = lit(mirror=make)
    rack.mirror.error_codes = [12]
    with pytest.raises(DeviceError, match=f"mirror: .*{message}.*in its safe state"):
        bench.mirror.apply(SURFACE_M)
    np.testing.assert_allclose(rack.mirror.surface_m, 0.0, atol=1e-20)
    assert not rack.laser.is_emitting


def test_a_stuck_call_is_given_up_and_the_flat_still_comes_last(lit):
    rack, bench = lit(devices={"mirror.timeout_s": 0.4})
    rack.mirror.delay_s = 1.0
    with pytest.raises(DeviceError, match="no answer"):
        bench.mirror.apply(SURFACE_M)
    rack.mirror.delay_s = 0.0
    assert not rack.laser.is_emitting
    wait_until(lambda: abs(rack.mirror.surface_m).max() < 1e-20)


@MAKES
def test_another_mirror_is_refused(rig, driver, make):
    rack, settings = rig(mirror=make)
    with pytest.raises(DeviceError, match="serial"):
        driver(with_device(settings, "mirror", serial="17DW008#094"), "mirror")
    rack.mirror.channels = 140
    with pytest.raises(DeviceError, match="has 140"):
        driver(settings, "mirror")


def test_a_missing_or_unrelated_vendor_module_is_named(rig, driver, monkeypatch):
    _, settings = rig(devices={"mirror.module": "bmc"})
    for module, message in ((None, "cannot import bmc"), (types.ModuleType("bmc"), "has no BmcDm")):
        monkeypatch.setitem(sys.modules, "bmc", module)
        with pytest.raises(DeviceError, match=f"{message}.*SDK"):
            driver(settings, "mirror")


def maps(folder, overrides=None, **images):
    paths = {}
    for name, image in (
        {"flat": np.full((16, 16), 100.0), "gain": np.full((16, 16), -1e-8)} | images
    ).items():
        paths[name] = folder / f"{name}.fits"
        fits.writeto(paths[name], image)
    return MirrorMaps(MirrorMapOptions(serial="1", **paths), load_bench(SMALL, overrides), 0.0, 200.0)


def with_value(value, rest):
    image = np.full((16, 16), float(rest))
    image[2, 5] = value
    return image


def test_a_mask_picks_actuators_row_by_row(tmp_path):
    mask = np.ones((16, 16), np.uint8)
    mask[0, :2] = 0
    surface_m = np.zeros((16, 16))
    surface_m[1, 0] = 1e-7
    flat_v = 100.0 + np.arange(254) / 100
    volts = maps(tmp_path, {"optics.aperture.shape": "circle"}, mask=mask, flat=flat_v).command(surface_m)
    assert np.flatnonzero(volts != flat_v).tolist() == [14]
    assert volts[14] == pytest.approx(90.14)


def test_a_dead_actuator_needs_no_gain(tmp_path):
    volts = maps(tmp_path, {"mirror.dead_actuators": [[2, 5]]}, gain=with_value(0, 1e-8)).command(SURFACE_M)
    assert volts[2 * 16 + 5] == 100.0


@pytest.mark.parametrize(
    ("images", "message"),
    [
        ({"gain": with_value(0, 1e-8)}, r"\(2, 5\) has no gain"),
        ({"gain": with_value(np.nan, 1e-8)}, r"\(2, 5\) is not a number"),
        ({"gain": with_value(10, 10)}, "give metres"),
        ({"flat": with_value(190, 100)}, r"\(2, 5\) can go only 1e-07 m"),
        ({"flat": with_value(-1, 100)}, "flat at -1"),
        ({"flat": np.ones(140)}, "256 values"),
        ({"mask": np.ones((12, 12))}, "actuators_across"),
        ({"mask": with_value(0, 1)}, r"inside the aperture, first \[2, 5\]"),
    ],
)
def test_bad_maps_are_refused_before_the_mirror_is_opened(tmp_path, images, message):
    with pytest.raises(InputError, match=message):
        maps(tmp_path, **images)
