"""Unseen flux, pixel gains, cosmic rays and a ghost, on the small testbed without the polarizers' maps."""

import numpy as np
import pytest
from astropy.io import fits

from labctl.analysis.regressing.command import regress_files
from labctl.bench.clock import SimulatedClock
from labctl.bench.devices import Region
from labctl.bench.loading import load_bench
from labctl.errors import InputError
from labctl.instrument.photometry import CameraCalibration, Exposure, light_in
from labctl.instrument.reduction import Probing
from labctl.records.folder import RunFolder
from labctl.steps.calibration.pixel_gains import stated_gains
from labctl_simulators.bench import SimulatedBench
from labctl_simulators.optics import Scene
from labctl_simulators.plates import Pose
from tests.steps.running import BENCHES, logged, run

#: Each fault is several times the testbed's, so that leaving it in would stand out from a short run's noise.
HARSH = {
    "simulation.first_polarizer.cross_rms": 0,
    "simulation.analyzer": {"cross_rms": 0, "ghost": 1e-4},
    "simulation.laser.unseen_drift": 0,
    "simulation.camera": {"pixel_gain_scatter": 0.05, "cosmic_rays_per_s": 2e-3},
    "simulation.drift.jitter_lambda_over_d": 0,
}
QUICK = {"photons": 1e14, "target_contrast": 5e-10, "check_polarizers": False}
FADING_S = 700.0


@pytest.fixture(scope="module")
def measured(tmp_path_factory):
    """The flux behind the monitor fades steadily, so that no seed can leave it still."""
    light_w, out = SimulatedBench._light_w, tmp_path_factory.mktemp("photometry") / "run"

    def faded(bench, phases_rad, start_s, *rest):
        return light_w(bench, phases_rad, start_s, *rest) * np.exp(
            -bench._since_opening_s(start_s) / FADING_S
        )

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(SimulatedBench, "_light_w", faded)
        return run(out, "small-testbed", changes=HARSH, **QUICK)


@pytest.fixture(scope="module")
def truth():
    return SimulatedBench(load_bench(BENCHES / "small-testbed.yaml", HARSH), 0, SimulatedClock(0.0))


def test_the_result_is_right_and_names_what_is_left(measured):
    summary = measured[1]
    assert summary["status"] == "completed", summary["error"]
    assert summary["error_over_sigma"] < 2
    assert summary["result_trusted"]
    assert {"flux", "pixel gains", "ghost"} <= summary["error_budget"].keys()
    assert max(summary["error_budget"][name] for name in ("flux", "pixel gains")) < 0.015


def test_the_readings_follow_the_flux_that_the_monitor_misses(measured):
    folder, journal = measured[0], measured[0].journal()
    probing = folder.load("probing_offset", Probing)
    readings = probing.flux
    *_, calibrated_s = (each["time_s"] for each in journal if each.get("name") == "calibrate_optics")
    lost = (np.array([each.time_s for each in readings]) - calibrated_s) / FADING_S
    assert lost.max() > 0.1
    monitored_j = sum(shot.exposure.energy_j for shot in probing.shots)
    photons_per_joule = probing.response.peak_counts_per_joule * probing.camera.electrons_per_count
    assert monitored_j * photons_per_joule < 1.15 * 16 * QUICK["photons"]
    np.testing.assert_allclose([each.ratio for each in readings], np.exp(-lost), rtol=0.02)
    assert not logged(folder, "The cycle was interrupted")


def test_the_pixels_gains_are_measured_and_cosmic_rays_leave_no_hot_pixels(measured, truth):
    probing = measured[0].load("probing_offset", Probing)
    camera, hole = probing.camera, tuple(probing.pixels.T)
    assert np.std((camera.pixel_gains.gains / truth.camera._pixel_gains)[hole]) < 0.02
    assert np.sum(camera.hot & (truth.camera._dark_e_per_s < 30)) <= 3
    assert sum(shot.exposure.struck_pixels for shot in probing.shots) > 20


def test_the_ghost_is_found(measured):
    words = logged(measured[0], "has a ghost")[0].replace(",", "").split()
    assert float(words[6]) == pytest.approx(1e-4, rel=0.6)
    assert float(words[7]) == pytest.approx(4, abs=0.6)


def test_the_ghosts_field_is_what_it_adds(measured, truth):
    probing, optics = measured[0].load("probing_offset", Probing), truth._spectrum.centre
    scene = Scene(truth.mirror.true_response_rad(probing.surface_m), Pose(0.0), Pose(-90.0), 0.0)
    lines = [np.arange(float(count)) for count in probing.camera.bad.shape]
    with_it, without = (
        optics._images(scene, np.zeros((1, 2)), lines, complex, has_faults=each)[0, 1, 0][*probing.pixels.T]
        for each in (True, False)
    )
    assert np.linalg.norm(with_it - without - probing.ghost.mean) < 0.7 * np.linalg.norm(with_it - without)


def test_stored_frames_give_the_same_result_and_budget(measured, tmp_path):
    summary = regress_files(measured[0].path, tmp_path / "again", report=False)
    again, first = RunFolder(tmp_path / "again").result().estimate, measured[0].result().estimate
    assert np.max(abs(again.cross - first.cross) / first.sigma_re) < 0.01
    for name in ("flux", "pixel gains", "ghost"):
        assert summary["error_budget"][name] == pytest.approx(measured[1]["error_budget"][name], rel=0.01)


def camera_with(small_bench, tmp_path, flat):
    fits.writeto(tmp_path / "flat.fits", flat)
    return load_bench(small_bench, {"camera.flat_field": str(tmp_path / "flat.fits")}).camera


def test_a_flat_field_in_any_unit_is_divided_out_and_its_gaps_are_bad_pixels(small_bench, tmp_path):
    flat = np.full((48, 56), 2000.0)
    flat[3, 5], flat[4, 9], flat[7, 1] = 1000.0, np.nan, 10.0
    settings = camera_with(small_bench, tmp_path, flat)
    camera = CameraCalibration.ideal(settings).with_gains(stated_gains(settings))
    counts = np.nan_to_num(flat) / 5
    exposure = Exposure(np.zeros((16, 16)), ("a",), Region(0, 0, 48, 56), counts, counts < 0, 1.0, 1.0, 0.0)
    light = light_in(exposure, camera)
    assert np.argwhere(light.unusable).tolist() == [[4, 9], [7, 1]]
    np.testing.assert_allclose(light.electrons[~light.unusable], 400)
    # It had 200 photons, each of which now counts twice.
    assert (light.electrons + light.variance)[3, 5] == pytest.approx(4 * 200)


@pytest.mark.parametrize(
    ("flat", "words"), [(np.ones((56, 48)), "56 × 48"), (np.zeros((48, 56)), "no response")]
)
def test_a_flat_field_that_cannot_be_the_cameras_is_refused(small_bench, tmp_path, flat, words):
    with pytest.raises(InputError, match=words):
        stated_gains(camera_with(small_bench, tmp_path, flat))


def test_an_afterimage_is_not_taken_for_a_dropout_of_every_later_frame(tmp_path):
    changes = {"simulation.camera.persistence": 0.005, "camera.saturation_counts": 6e4}
    folder, summary = run(tmp_path / "run", changes=changes, method="offset", pairs=2, photons=1e13)
    assert summary["status"] == "completed", summary["error"]
    assert logged(folder, "may hold some of the image before it")
    assert summary["error_over_sigma"] < 2
