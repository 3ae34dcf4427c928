"""Which edits of a bench file discard which calibrations. No light is needed."""

import shutil
import time

import pytest
from hypothesis import given
from hypothesis import strategies as st

from labctl.bench.file.conditions import changes, conditions_of
from labctl.bench.loading import load_bench
from labctl.engine.bookkeeping.provenance import bench_fingerprint
from labctl.records.calibrations import CalibrationStore, StoredCalibration
from labctl.steps.calibration.kinds import CROSSED_POSITION, JONES_PUPIL, KINDS, find
from tests.commands import labctl

EVERY = {kind.name for kind in KINDS}
FITS = {"optics", "polarized-optics", "analyzer"}
PORTS = st.sampled_from(["COM3", "COM14", "/dev/ttyUSB1", "socket://10.0.0.2:10001"])
HARMLESS = {
    "hole.x_lambda_over_d": st.tuples(st.floats(3, 5), st.floats(6, 9)).map(list),
    "laser.max_power_fraction": st.floats(0.1, 1),
    "laser.device.port": PORTS,
    "laser.device.watchdog_s": st.integers(5, 60),
    "analyzer.device.rotator.port": PORTS,
    "polarizer.device.inserter.port": PORTS,
    "analyzer.crossed_deg": st.floats(80, 100),
    "analyzer.tolerance_deg": st.floats(0.05, 1),
    "polarizer.leakage": st.floats(0, 1e-4),
    "monitor.device.resource": st.sampled_from(["ASRL3::INSTR", "USB0::0x1313::0x8078::P1::INSTR"]),
    "monitor.min_power_w": st.floats(1e-9, 1e-6),
    "mirror.device.max_v": st.floats(100, 190),
    "mirror.max_stroke_m": st.floats(1e-7, 1e-6),
    "mirror.settle_s": st.floats(0, 1),
    "mirror.sign": st.just(1),
    "camera.device.flip_x": st.just(False),
    "camera.device.timeout_s": st.floats(1, 60),
    "camera.max_exposure_s": st.floats(1, 60),
    "camera.star_pixel": st.lists(st.floats(120, 135), min_size=2, max_size=2),
    "camera.pixels_per_lambda_over_d": st.floats(4.5, 5.5),
    "camera.peak_electrons_per_joule": st.floats(1e14, 1e18),
    "filter.max_width_m": st.floats(3e-8, 9e-8),
    "procedures.dark-hole.max_iterations": st.integers(1, 9),
}
#: Each edit, and which of the kinds in FITS, camera, crossed-position and jones-pupil it can change.
HARMFUL = [
    ("camera.device.features.BlackLevel", 300.0, {"camera", *FITS}),
    ("camera.device.flip_x", True, {"camera", "jones-pupil", *FITS}),
    ("camera.device.serial", "2", {"camera", "jones-pupil", *FITS}),
    ("camera.saturation_counts", 3000, {"camera"}),
    ("optics.occulter.width_m", 1.4e-4, FITS),
    ("optics.wavelength_m", 6e-7, {"jones-pupil", *FITS}),
    ("mirror.sign", -1, {"jones-pupil", *FITS}),
    ("mirror.dead_actuators", [[3, 4]], FITS),
    ("monitor.device.attenuation_db", 3.0, FITS),
    ("analyzer.sense", "x-to-y", {"jones-pupil"}),
    ("analyzer.device.rotator.model", "k10cr2", {"crossed-position", "polarized-optics", "analyzer"}),
    ("polarizer.aligned_deg", 5, {"crossed-position", "polarized-optics", "analyzer", "jones-pupil"}),
]
JUDGED = {"camera", "crossed-position", "jones-pupil", *FITS}


def discarded(before, after, seeds=(0, 0)):
    old, new = map(conditions_of, (before, after), seeds)
    return {kind.name for kind in KINDS if changes(old, new, kind.depends_on)}


@given(st.fixed_dictionaries({}, optional=HARMLESS))
def test_edits_that_cannot_change_the_light_discard_nothing(edits):
    assert not discarded(load_bench("hardware"), load_bench("hardware", edits))


@given(
    st.lists(st.sampled_from(HARMFUL), min_size=1, max_size=2), st.fixed_dictionaries({}, optional=HARMLESS)
)
def test_an_edit_discards_the_kinds_that_it_can_change_and_no_others(harmful, harmless):
    edits = {"analyzer.device.rotator.port": "COM3"} | harmless | {key: value for key, value, _ in harmful}
    if model := edits.pop("analyzer.device.rotator.model", None):
        edits["analyzer.device.rotator"] = {"model": model, "port": "COM9"}
    found = discarded(load_bench("hardware"), load_bench("hardware", edits))
    assert found & JUDGED == set().union(*(kinds for *_, kinds in harmful))


def test_a_project_can_move_but_a_new_flat_is_a_new_mirror(tmp_path):
    first, second = tmp_path / "first", tmp_path / "second"
    (first / "maps").mkdir(parents=True)
    (first / "maps/flat.txt").write_text("100")
    (first / "own.py").write_text("class Stage: ...")
    (first / "lab.yaml").write_text(
        "extends: hardware\nmirror: {device: {flat: maps/flat.txt}}\n"
        "analyzer: {device: {backend: python, file: own.py, class: Stage, com: COM3}}"
    )
    shutil.copytree(first, second)
    (second / "lab.yaml").write_text((first / "lab.yaml").read_text().replace("COM3", "COM4"))
    benches = [load_bench(folder / "lab.yaml") for folder in (first, second)]
    assert not discarded(*benches)
    (second / "maps/flat.txt").write_text("101")
    assert discarded(*benches) & JUDGED == FITS


def store_of(bench, edits=None, seed=0):
    settings = load_bench(bench, edits)
    return CalibrationStore(settings, conditions_of(settings, seed), bench_fingerprint(settings, seed))


def add(store, kind, value, age_h=0.0):
    taken_s = time.time() - 3600 * age_h
    store.add(StoredCalibration(kind.name, "bench", store.fingerprint, taken_s, "", value, store.conditions))


def test_the_seed_and_the_simulation_are_a_simulated_benchs_hardware():
    add(store_of("realistic"), CROSSED_POSITION, 90.5)
    others = store_of("realistic", seed=1), store_of("realistic", {"simulation.stages.backlash_deg": 1})
    assert [find(each, CROSSED_POSITION, time.time()).objection for each in others] == ["none is stored"] * 2
    assert find(store_of("realistic"), CROSSED_POSITION, time.time()).stored.value == 90.5


def test_an_edit_that_is_undone_finds_its_calibration_again():
    add(store_of("hardware"), CROSSED_POSITION, 90.5)
    add(store_of("hardware", {"polarizer.aligned_deg": 5}), CROSSED_POSITION, 95.5)
    assert find(store_of("hardware"), CROSSED_POSITION, time.time()).stored.value == 90.5
    found = find(store_of("hardware", {"polarizer.aligned_deg": 7}), CROSSED_POSITION, time.time())
    assert found.objection == "polarizer.aligned_deg was 5.0 and is now 7.0"


@pytest.mark.parametrize(
    ("age_h", "usable"), [(23, (True, True)), (25, (False, True)), (800, (False, False))]
)
def test_a_jones_pupil_outlasts_a_day(age_h, usable):
    store = store_of("hardware")
    add(store, CROSSED_POSITION, 90.5, age_h)
    add(store, JONES_PUPIL, (), age_h)
    assert (
        tuple(not find(store, kind, time.time()).objection for kind in (CROSSED_POSITION, JONES_PUPIL))
        == usable
    )


def test_the_command_lists_what_is_stored_and_whether_it_would_be_used():
    add(store_of("hardware"), CROSSED_POSITION, 90.5, 30)
    add(store_of("hardware"), JONES_PUPIL, (), 30)
    lines = {line.split()[0]: line for line in labctl("calibrations", "--bench", "hardware").splitlines()}
    assert lines.keys() >= EVERY
    assert lines["camera"].endswith("no: none is stored")
    assert lines["crossed-position"].endswith("no: it is 30.0 h old, and lasts 24 h")
    assert lines["jones-pupil"].split()[-3:] == ["30.0", "h", "yes"]
