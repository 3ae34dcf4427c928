import sys
import types

import numpy as np
import pytest

from labctl.bench.assembly import open_bench
from labctl.bench.settings import BenchSettings
from labctl.engine.runner import run_procedure
from labctl.errors import DeviceError, InputError, LimitError
from tests.drivers.rigs import wait_until, with_device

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


@pytest.mark.parametrize(("response", "is_right"), [("quadratic", True), ("linear", False)])
def test_an_electrostatic_mirror_follows_the_square_of_the_voltage(rig, driver, response, is_right):
    rack, settings = rig(quirks=["quadratic-mirror"], devices={"mirror.response": response})
    driver(settings, "mirror").apply(SURFACE_M)
    assert np.allclose(rack.mirror.surface_m, SURFACE_M, rtol=0.0, atol=1e-18) is is_right


def test_closing_a_boston_mirror_leaves_it_at_zero_volts_after_its_flat(rig):
    rack, settings = rig()
    before, send = [], rack.mirror.on_send
    rack.mirror.on_send = lambda packed: (before.append(rack.mirror.command), send(packed))[1]
    with open_bench(settings) as bench:
        bench.mirror.apply(SURFACE_M)
    np.testing.assert_allclose(before[-1][rack.mirror.wiring], rack.mirror.flat)
    assert not rack.mirror.command.any()


def test_electronics_with_far_more_channels_are_doubted_or_refused(rig, driver):
    rack, settings = rig()
    rack.mirror.channels = 2048
    for channels, count in ((None, 1), (2048, 0)):
        with open_bench(with_device(settings, "mirror", channels=channels)) as bench:
            assert ["cover 256 of the electronics' 2048" in text for text in bench.warnings] == [True] * count
    with pytest.raises(DeviceError, match="has 2048 channels, and `channels` is 256"):
        driver(with_device(settings, "mirror", channels=256), "mirror")


def test_a_device_s_warning_reaches_the_run_s_summary(rig, tmp_path):
    rack, settings = rig(timeout_s=None)
    rack.mirror.channels = 2048
    (script := tmp_path / "idle.py").write_text("def procedure(lab):\n    pass\n")
    (warning,) = run_procedure(script, settings, out=tmp_path / "run", report=False).summary["warnings"]
    assert warning.startswith("mirror: the maps cover 256")


def test_a_second_mirror_is_held_at_its_own_command(rig, driver, tmp_path):
    rack, settings = rig()
    rack.mirror.channels, held_v = 2048, 60.0 + np.arange(256) / 10
    np.savetxt(tmp_path / "second.txt", held_v / 200)
    held = {"flat": str(tmp_path / "second.txt"), "first_channel": 1024}
    for changes, message in (
        ({"held": [held | {"first_channel": 200}]}, "share channel 200"),
        (
            {"held": [held | {"flat_unit": "fraction"}], "full_scale_v": 1000, "max_v": 200},
            "second.txt.* flat at 300",
        ),
    ):
        with pytest.raises(InputError, match=message):
            driver(with_device(settings, "mirror", **changes), "mirror")
    mirror = driver(with_device(settings, "mirror", held=[held]), "mirror")
    for command in (lambda: mirror.apply(SURFACE_M), mirror.make_safe):
        command()
        np.testing.assert_allclose(rack.mirror.command[1024:1280], held_v)
        assert not rack.mirror.command[264:1024].any() and not rack.mirror.command[1280:].any()


def test_the_driver_checks_the_step_in_volts_itself(rig, driver):
    _, settings = rig(devices={"mirror.max_neighbour_difference_v": 25.0})
    with pytest.raises(LimitError, match="max_neighbour_difference_v is 25; ask for a smoother"):
        driver(settings, "mirror").apply(SURFACE_M * 3)


def test_a_mask_that_leaves_out_part_of_the_beam_is_refused(rig, driver, tmp_path):
    _, settings = rig()
    mask = np.ones((16, 16))
    mask[2, 5] = 0
    np.save(tmp_path / "mask.npy", mask)
    np.save(tmp_path / "flat.npy", 100 * mask)
    files = {name: str(tmp_path / f"{name}.npy") for name in ("mask", "flat")}
    with pytest.raises(InputError, match=r"inside the aperture, first \[2, 5\]"):
        driver(with_device(settings, "mirror", gain=1e-8, **files), "mirror")


def test_a_hole_is_dug_with_weak_actuators_and_a_limit_in_volts(rig, tmp_path):
    rack, settings = rig(timeout_s=None, overrides={"calibration.enabled": False})
    # Like a measured map: the gain falls towards the edge, and some actuators hold a floor value.
    radius = np.hypot(*(np.indices((16, 16)) - 7.5))
    rack.mirror.gain_m = rack.mirror.gain_m * np.clip(1.2 - (radius / 10) ** 2, 0.1, 1)
    rack.mirror.gain_m[[0, 0, 5, 15], [0, 9, 6, 3]] = 1e-11
    bench = settings.model_dump()
    bench["mirror"]["device"] = rack.mirror.device_section(tmp_path / "weak") | {
        "max_neighbour_difference_v": 25.0
    }
    contrasts, steps_v, send = [], [], rack.mirror.on_send
    rack.mirror.on_send = lambda packed: (
        send(packed),
        steps_v.append(abs(np.diff(rack.mirror.command[rack.mirror.wiring])).max()),
    )[0]
    outcome = run_procedure(
        "dark-hole",
        BenchSettings.model_validate(bench),
        out=tmp_path / "run",
        parameters={"max_iterations": 6},
        report=False,
        on_event=lambda kind, data: contrasts.extend([data["contrast"]] if kind == "contrast" else []),
    )
    assert outcome.status == "completed", outcome.error
    assert 24.0 < max(steps_v) <= 25.0 + 1e-9
    assert outcome.summary["contrast"] < 0.5 * contrasts[0]
