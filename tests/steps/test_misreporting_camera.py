"""Cameras whose ceiling, exposures or regions are not what they and the bench file say."""

import contextlib
from dataclasses import replace

import numpy as np
import pytest
import yaml

from labctl.analysis.regressing.command import regress_files
from labctl.bench.devices import Region
from labctl.bench.loading import load_bench
from labctl.instrument.photometry import CameraCalibration
from labctl.records.folder import RunFolder
from labctl.sensing.exposure_timing import ExposureTiming
from labctl_simulators.camera import SimulatedCamera
from labctl_simulators.emulators.rack import Rack
from tests.steps.running import BENCHES, logged, run

BENCH = "small-realistic"


def misreport(monkeypatch, step_s=0.0, offset_s=0.0, low_bits=0, grid=(1, 1)):
    honest = SimulatedCamera.expose

    def expose(camera, exposure_s, region):
        true_s = (max(round(exposure_s / step_s), 1) * step_s if step_s else exposure_s) + offset_s
        moved = region._replace(
            row=region.row // grid[0] * grid[0], column=region.column // grid[1] * grid[1]
        )
        frame = honest(camera, true_s, moved)
        return replace(
            frame, counts=frame.counts >> low_bits << low_bits, exposure_s=exposure_s, region=region
        )

    monkeypatch.setattr(SimulatedCamera, "expose", expose)


def calibrated(out, bench=BENCH, changes=None):
    folder, summary = run(out / "run", bench, "darks", changes=changes)
    assert summary["status"] == "completed", summary["error"]
    return folder.load("calibration_camera", CameraCalibration), " ".join(summary["warnings"])


def regions_read(folder, purpose):
    frames = (folder.frame(name) for name in folder.frame_names())
    return [frame.region for frame in frames if frame.purpose == purpose]


@pytest.mark.parametrize("bench", [BENCH, "small-laboratory"])
def test_an_honest_camera_is_taken_at_its_word(tmp_path, bench):
    camera, warnings = calibrated(tmp_path, bench)
    assert (camera.ceiling_counts, camera.misplaces_regions, warnings) == (None, False, "")
    assert camera.region_grid == (1, 1)
    assert len(regions_read(RunFolder(tmp_path / "run"), "region check")) == 7
    assert camera.timing.step_s == 0
    assert abs(camera.timing.offset_s) < 3e-7


@pytest.mark.parametrize(
    ("changes", "top"),
    [
        ({"simulation.camera.bits": 14}, 16383),
        ({"simulation.camera.full_well_e": 30_000}, 30_000 / 1.2 + 500),
    ],
)
def test_a_ceiling_below_the_bench_files_is_found(tmp_path, changes, top):
    camera, warnings = calibrated(tmp_path, changes=changes)
    assert 0.97 * top < camera.ceiling_counts < 0.99 * top
    assert "camera.saturation_counts" in warnings
    assert camera.electrons_per_count == pytest.approx(1.2, rel=0.12)


@pytest.mark.parametrize(("step_s", "offset_s", "shortest_s"), [(0, 2e-5, 2e-5), (35e-6, 0, 1e-6)])
def test_the_true_length_of_an_exposure_is_found(tmp_path, monkeypatch, step_s, offset_s, shortest_s):
    misreport(monkeypatch, step_s, offset_s)
    camera, warnings = calibrated(tmp_path, changes={"camera.min_exposure_s": shortest_s})
    assert camera.timing.step_s == pytest.approx(step_s, rel=0.01)
    for wanted_s in (5e-5, 1.2e-4, 4e-4, 3e-3):
        asked_s = camera.timing.request_s(wanted_s, shortest_s, 10.0)
        true_s = ExposureTiming(offset_s, step_s).true_s(asked_s)
        assert camera.timing.true_s(asked_s) == pytest.approx(true_s, rel=0.015)
    assert warnings == ""


def test_a_camera_that_no_grid_explains_is_read_whole(tmp_path, monkeypatch):
    honest = SimulatedCamera.expose

    def expose(camera, exposure_s, region):
        moved = region._replace(column=max(region.column - 1, 0))
        return replace(honest(camera, exposure_s, moved), region=region)

    monkeypatch.setattr(SimulatedCamera, "expose", expose)
    camera, warnings = calibrated(tmp_path)
    assert "read whole" in warnings
    assert camera.region_to_read(Region(30, 40, 5, 5)) == Region(0, 0, 56, 64)


@pytest.mark.parametrize(
    ("make", "layout", "grid"),
    [
        ("micro-manager", {"window_grid": (1, 1)}, (2, 8)),
        ("basler", {"window_grid": (1, 1), "flip_x": True, "transpose": True, "corner": (1, 3)}, (8, 2)),
    ],
)
def test_the_ceiling_and_the_grid_are_found_through_the_drivers(tmp_path, witness, make, layout, grid):
    if make == "basler":
        witness("pypylon")
    changes = {"camera.saturation_counts": 65535, "simulation.camera.full_well_e": 1e6}
    sensor = load_bench(BENCHES / f"{BENCH}.yaml", changes)
    quirks = ["shifted-bits", "hidden-window-grid"]
    with contextlib.closing(Rack(sensor, seed=1, models={"camera": make}, quirks=quirks)) as rack:
        bench = rack.bench_file(tmp_path / "maps")
        bench["camera"]["device"] |= layout
        if "corner" in layout:
            bench["camera"]["shape"] = (59, 53)
        (tmp_path / "emulated.yaml").write_text(yaml.safe_dump(bench))
        camera, warnings = calibrated(tmp_path, tmp_path / "emulated.yaml")
    assert 0.97 * 65_520 < camera.ceiling_counts < 0.99 * 65_520
    assert "stop growing at 6552" in warnings and "laser" not in warnings
    assert (camera.region_grid, camera.misplaces_regions) == (grid, False)


def test_a_camera_that_misreports_everything_measures_right_and_its_frames_do_again(tmp_path, monkeypatch):
    misreport(monkeypatch, step_s=35e-6, offset_s=20e-6, low_bits=4, grid=(2, 8))
    changes = {
        "camera.saturation_counts": 65535,
        "simulation.camera.full_well_e": 1e6,
        "laser.min_power_fraction": 2e-4,
    }
    folder, summary = run(tmp_path / "run", BENCH, changes=changes, target_contrast=3e-10, photons=1e14)
    assert summary["status"] == "completed", summary["error"]
    camera = folder.load("calibration_camera", CameraCalibration)
    assert (camera.region_grid, camera.misplaces_regions) == ((2, 8), False)
    assert max(region.rows * region.columns for region in regions_read(folder, "hole")) < 56 * 64 / 3
    assert 63_000 < camera.ceiling_counts < 65_520
    assert summary["relative_error"] < 0.02
    assert summary["error_over_sigma"] < 2
    assert not logged(folder, "laser") + logged(folder, "less light than the monitor")

    regress_files(folder.path, tmp_path / "again", report=False)
    again, first = RunFolder(tmp_path / "again").result().estimate, folder.result().estimate
    assert np.max(abs(again.cross - first.cross) / first.sigma_re) < 0.01


def test_without_calibration_the_laser_is_not_blamed(tmp_path, monkeypatch):
    misreport(monkeypatch, step_s=35e-6)
    folder, summary = run(tmp_path / "run", procedure="dark-hole", max_iterations=3)
    said = [summary["error"] or "", *summary["warnings"], *logged(folder, "")]
    assert not [text for text in said if "laser" in text and "camera" not in text]
