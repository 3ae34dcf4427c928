import numpy as np
import pytest
from astropy.io import fits

from labctl.bench.assembly import open_bench
from labctl.bench.loading import load_bench
from labctl.engine import Lab, step
from labctl.engine.runner import resume_run, run_procedure
from labctl.errors import DeviceError, InputError, LimitError
from labctl.records.folder import RunFolder
from tests.drivers.rigs import FILTERED, SMALL, with_device


def test_a_varias_edges_go_to_their_own_registers_and_neither_meet_nor_part(rig, stack):
    rack, settings = rig(overrides=FILTERED)
    bench = stack.enter_context(open_bench(settings))
    for centre_nm, width_nm in ((800, 10), (410, 20), (600, 100), (600, 10), (845, 10)):
        bench.filter.set_band(centre_nm * 1e-9, width_nm * 1e-9)
        upper, lower = rack.filter.registers[0x33], rack.filter.registers[0x34]
        assert (lower, upper) == (10 * centre_nm - 5 * width_nm, 10 * centre_nm + 5 * width_nm)
        # The light itself, which lags behind the setpoints.
        assert np.multiply(rack.path.bench.filter.band(), 1e9) == pytest.approx((centre_nm, width_nm))
        assert rack.monitor.wavelength_nm == centre_nm
    assert not rack.filter.has_crossed and rack.filter.widest_steps == 1000


@pytest.mark.parametrize(("delay_s", "step_nm"), [(0.1, 0.2), (0.1, 5.0), (0.4, 40.0)])
def test_a_varia_that_is_slow_to_say_that_it_moves_is_waited_for(rig, driver, delay_s, step_nm):
    rack, settings = rig(overrides=FILTERED)
    rack.filter.delay_s = delay_s
    driver(settings, "filter").set_band((450 + step_nm) * 1e-9, 20e-9)
    assert np.multiply(rack.path.bench.filter.band(), 1e9) == pytest.approx((450 + step_nm, 20))


@pytest.mark.parametrize(("address", "further_wavelengths"), [(16, 3), (6, 0)])
def test_a_select_makes_its_band_of_lines_and_silences_the_rest(rig, stack, address, further_wavelengths):
    rack, settings = rig(overrides=FILTERED, filter="select", devices={"filter.timeout_s": 0.15})
    rack.filter.address, rack.filter.further_wavelengths = address, further_wavelengths
    bench = stack.enter_context(open_bench(settings))
    assert bench.filter.band() is None
    bench.filter.set_band(600e-9, 9.6e-9)
    assert [rack.filter.registers[0x90 + n] for n in range(3)] == [596_800, 600_000, 603_200]
    assert [rack.filter.registers[0xB0 + n] for n in range(8)] == [500] * 3 + [0] * 5
    assert np.multiply(bench.filter.band(), 1e9) == pytest.approx((600, 9.6))
    assert rack.path.bench.filter.is_open
    assert (bench.make_safe(), rack.filter.registers[0x30]) == ([], 0)


def test_a_varia_s_density_is_sent_with_its_band(rig, driver):
    rack, settings = rig(overrides=FILTERED, devices={"filter.density_setting": 0.95})
    driver(settings, "filter").set_band(460e-9, 2e-8)
    assert rack.filter.registers[0x32] == 950


def test_a_select_that_lacks_the_optional_registers_works(rig, driver):
    rack, settings = rig(overrides=FILTERED, filter="select")
    rack.filter.registers[0x3B] = 0
    del rack.filter._widths[0x3B], rack.filter._widths[0x75]
    driver(settings, "filter").set_band(600e-9, 9.6e-9)
    assert rack.path.bench.filter.is_open


def test_a_select_with_no_crystal_gets_no_rf_power(rig, driver):
    rack, settings = rig(overrides=FILTERED, filter="select")
    rack.filter.registers[0x75] = 0
    with pytest.raises(DeviceError, match="no crystal"):
        driver(settings, "filter").set_band(600e-9, 9.6e-9)
    assert rack.filter.registers[0x30] == 0


@pytest.mark.parametrize("model", ["varia", "select"])
def test_a_band_beyond_any_limit_moves_nothing(rig, stack, model):
    rack, settings = rig(overrides=FILTERED | {"filter.min_wavelength_m": 550e-9}, filter=model)
    rack.monitor.sensor = ("S120C", 400, 700)
    bench = stack.enter_context(open_bench(settings))
    before = dict(rack.filter.registers), rack.monitor.wavelength_nm
    beyond = [(1e-6, 2e-8), (555e-9, 2e-8), (750e-9, 2e-8), (640e-9, 1e-9), (640e-9, 2e-7), (640e-9, -2e-8)]
    for band in (*beyond, (640, 20), (np.nan, 2e-8)):
        with pytest.raises(LimitError):
            bench.filter.set_band(*band)
    assert (rack.filter.registers, rack.monitor.wavelength_nm) == before


@pytest.mark.parametrize(
    ("model", "fault", "value", "words"),
    [
        ("varia", "ignored_registers", {0x34}, "register 0x34"),
        ("varia", "fault_bits", 1 << 15, "error code 7"),
        ("varia", "fault_bits", 1 << 14, "jammed"),
        ("varia", "fault_bits", 1 << 1, "interlock is off"),
        ("varia", "fault_bits", 1 << 5, "low supply"),
        ("select", "fault_bits", 1 << 5, "low supply"),
        ("select", "fault_bits", 1 << 6, "too hot"),
        ("select", "ignored_registers", {0x3B}, "register 0x3b"),
        ("select", "fault_bits", 1 << 14, "crystal's data"),
    ],
)
def test_a_filter_that_fails_puts_the_laser_off(lit, model, fault, value, words):
    patience = {"filter.move_timeout_s": 0.5} if words == "jammed" else {}
    rack, bench = lit(overrides=FILTERED, filter=model, devices=patience)
    setattr(rack.filter, fault, value)
    with pytest.raises(DeviceError, match=words):
        bench.filter.set_band(640e-9, 2e-8)
    assert not rack.laser.is_emitting and bench.state().band is None


def test_another_module_is_not_taken_for_a_filter(rig, driver):
    _, settings = rig(overrides=FILTERED)
    with pytest.raises(DeviceError, match="is no VARIA"):
        driver(with_device(settings, "filter", address=15), "filter")


def test_pylablib_reads_what_the_driver_wrote(rig, witness):
    rack, settings = rig(overrides=FILTERED)
    with open_bench(settings) as bench:
        bench.filter.set_band(633e-9, 2e-8)
    theirs = witness("pylablib.devices.NKT").GenericInterbusDevice((rack.laser.wire.port, 115200))
    try:
        assert [theirs.ib_get_reg(16, register, "u16") for register in (0x33, 0x34)] == [6430, 6230]
    finally:
        theirs.close()


def test_the_operator_is_asked_once_for_each_band():
    asked = []
    with open_bench(load_bench(SMALL, {"filter.device.backend": "by-hand"}), ask=asked.append) as bench:
        assert bench.filter.band() is None
        for _ in range(2):
            bench.filter.set_band(980e-9, 2e-8)
    assert asked == ["Set the filter to 980 nm, 20 nm wide."]


def test_a_bench_that_its_filter_cannot_serve_does_not_start(tmp_path):
    changes = {"filter.device.backend": "varia", "optics.bandwidth": 0.03}
    with pytest.raises(InputError, match="400 to 850 nm"):
        run_procedure("dark-hole", SMALL, overrides=changes, out=tmp_path / "run")
    assert not (tmp_path / "run").exists()


@step
def retuned(lab: Lab) -> None:
    lab.take_frame(1e-3)
    lab.filter.set_band(600e-9, 1.5e-8)


def interrupted(lab: Lab) -> None:
    retuned(lab)
    if lab.attempt == 0:
        raise DeviceError("a cable came loose")
    lab.take_frame(1e-3)


def test_frames_carry_the_band_and_a_resume_restores_it(rig, tmp_path):
    rack, settings = rig(overrides=FILTERED)
    assert run_procedure(interrupted, settings, out=tmp_path / "run", report=False).status == "failed"
    with open_bench(settings) as bench:
        bench.filter.set_band(500e-9, 5e-8)
    outcome = resume_run(tmp_path / "run", settings=settings, procedure=interrupted, report=False)
    assert outcome.status == "completed"
    headers = [fits.getheader(path) for path in sorted(RunFolder(outcome.folder).frames_path.iterdir())]
    bands_nm = 1e9 * np.array([(each["WAVELEN"], each["BANDWID"]) for each in headers])
    assert bands_nm == pytest.approx(np.array([(640, 12.8), (600, 15)]))
    assert (rack.filter.registers[0x34], rack.monitor.wavelength_nm) == (5925, 600)
