"""`labctl model maps`: the maps of a calibrated bench give its images, in our simulator and in HCIPy."""

import json

import numpy as np
import pytest
import yaml
from astropy.io import fits

from labctl import steps
from labctl.bench.assembly import is_simulated, open_bench
from labctl.bench.devices import Region
from labctl.bench.loading import load_bench
from labctl.engine.runner import run_procedure
from labctl.errors import InputError
from labctl.instrument.calibrated import Response
from labctl.instrument.nominal import propagated_model
from labctl.optics import jones
from labctl.records.atomic import write_json
from labctl.records.folder import RunFolder
from labctl.sensing.retrieval.fitted_optics import FittedOptics
from labctl.sensing.retrieval.polarizer_maps import PolarizerMaps
from labctl_simulators.optics import Scene
from labctl_simulators.plates import Pose
from tests.commands import labctl
from tests.steps.running import BENCHES

#: A shape that no calibration saw. It moves the speckles as much as the aberrations do.
SHAPE_M = np.pad(np.random.default_rng(1).normal(0, 15e-9, (16, 11)), ((0, 0), (0, 5)))


def calibrate(lab):
    steps.calibrate(lab, up_to="optics")


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    folder = tmp_path_factory.mktemp("twin")
    settings = load_bench(BENCHES / "small-laboratory.yaml", {"simulation.mirror.shift_pitches": 0.4})
    outcome = run_procedure(calibrate, settings, seed=3, out=folder / "run", report=False)
    assert outcome.status == "completed", outcome.error
    # As if a real mirror had been used, and there were no truth to copy.
    description = json.loads((folder / "run/run.json").read_text())
    description["bench"]["simulation"] = {}
    description["bench"]["laser"]["device"] = {"backend": "by-hand"}
    (folder / "run/run.json").write_text(json.dumps(description))
    labctl("model", "maps", folder / "run", "--out", folder / "maps")
    return settings, folder / "maps"


def image(settings, seed, energy_j=4e-10):
    """Counts above the dark, from the camera's frames."""
    with open_bench(settings, seed=seed) as bench:
        bench.mirror.apply(SHAPE_M)
        bench.laser.set_power(settings.laser.min_power_fraction)
        bench.laser.set_emission(True)
        exposure_s = energy_j / bench.monitor.read_power_w()
        means = []
        for is_lit in (True, False):
            bench.laser.set_emission(is_lit)
            frames = [
                bench.camera.expose(exposure_s, Region(0, 0, *settings.camera.shape)) for _ in range(20)
            ]
            means.append(np.mean([frame.counts for frame in frames], axis=0))
    assert means[0].max() < settings.camera.saturation_counts
    return means[0] - means[1]


def misfit(one, other):
    return np.abs(one - other).sum() / other.sum()


def test_the_twin_s_frames_match_the_bench_s(made):
    settings, maps = made
    twin, seen = load_bench(maps / "twin.yaml"), image(settings, 3)
    assert is_simulated(twin)
    bare = twin.model_copy(update={"simulation": {}})
    assert misfit(image(twin, 8), seen) < 0.06
    assert misfit(image(bare, 8), seen) > 0.3


def test_hcipy_makes_the_bench_s_image_from_the_maps(made, witness):
    hcipy, (settings, maps) = witness("hcipy"), made
    twin = yaml.safe_load((maps / "twin.yaml").read_text())
    header, width_m = fits.getheader(maps / "phase.fits"), settings.optics.aperture.width_m
    assert (header["BUNIT"], header["CUNIT1"]) == ("rad", "m")
    grid = hcipy.make_pupil_grid(header["NAXIS1"], header["NAXIS1"] * header["CDELT1"] / width_m)
    phase, amplitude, aperture, lyot_phase, stop = (
        hcipy.Field(hcipy.read_fits(str(maps / f"{name}.fits")).ravel(), grid)
        for name in ("phase", "amplitude", "aperture", "lyot_phase", "lyot_stop")
    )
    masks, camera, optics = twin["simulation"]["masks"], twin["camera"], settings.optics
    lambda_over_d_m = optics.wavelength_m * optics.parabolas[0].focal_length_m / width_m
    spot = hcipy.make_circular_aperture(
        masks["occulter_scale"] * optics.occulter.width_m / lambda_over_d_m,
        masks["occulter_place_lambda_over_d"][::-1],
    )
    occulter = 1 - hcipy.evaluate_supersampled(spot, hcipy.make_focal_grid(12, 3), 8)
    coronagraph = hcipy.LyotCoronagraph(grid, occulter, stop * np.exp(1j * lyot_phase))
    y, x = (
        (np.arange(count) - star) / camera["pixels_per_lambda_over_d"]
        for count, star in zip(camera["shape"], camera["star_pixel"], strict=True)
    )
    to_camera = hcipy.FraunhoferPropagator(grid, hcipy.CartesianGrid(hcipy.SeparatedCoords([x, y])))
    beam = hcipy.Wavefront(aperture * (1 + amplitude) * np.exp(1j * phase))
    made_by_hcipy = (
        np.array(to_camera(coronagraph(beam)).intensity) / (np.sum(aperture * stop) * grid.weights) ** 2
    )
    with open_bench(settings, seed=3) as bench:
        pixels = np.argwhere(np.ones(camera["shape"]))
        true = abs(bench.shared["simulation"].true_fields(0 * SHAPE_M, False, pixels)[0]) ** 2
    assert misfit(made_by_hcipy, true) < 0.07


@pytest.mark.parametrize(("sense", "crossed_deg"), [("y-to-x", -90), ("x-to-y", 90)])
def test_the_polarizers_maps_lie_and_turn_in_the_twin_as_in_the_model(
    small_bench, tmp_path, sense, crossed_deg
):
    settings, run = load_bench(small_bench, {"analyzer.sense": sense}), RunFolder(tmp_path / "run")
    model, random = propagated_model(settings), np.random.default_rng(0)
    series = random.standard_normal((2, 10, 10, 2)).view(complex)[..., 0] * 1e-2
    plates = PolarizerMaps(1e-6, 1.7, np.array([0.1 - 0.05j, 0.07j]), series, series[None])
    facts = {"format_version": 1, "run_id": "a", "simulated": True, "bench": settings.model_dump(mode="json")}
    write_json(run.description_path, facts)
    run.keep("calibration_optics", Response(1e18, FittedOptics.nominal(model, 1e18)))
    run.keep("calibration_polarizers", (plates,))
    labctl("model", "maps", run.path, "--out", tmp_path / "maps")
    for index, name in enumerate(("first_polarizer", "analyzer")):
        other = {f"simulation.{'analyzer' if index == 0 else 'first_polarizer'}.cross_map": None}
        with open_bench(load_bench(tmp_path / "maps/twin.yaml", other)) as bench:
            optics = bench.shared["simulation"]._spectrum.centre
        for angle_deg in (0, 60):
            scene = Scene(np.zeros(256), Pose(angle_deg), Pose(angle_deg + crossed_deg), 0.0)
            whole = Region(0, 0, *settings.camera.shape)
            added = (optics.sources(scene, 0.0, whole)[0] - optics.star(scene, whole))[:, :, *model.pixels.T]
            along, across = jones.rotation(np.radians(angle_deg)).T
            maps = plates.in_beam(model.coronagraph.coordinates, (angle_deg,))[:, :1, 0]
            maps[1 - index] = 0
            expected = model.scattered_fields(np.zeros(256), *maps)[0]
            error = np.einsum("o,oip,i", across, added, along) - expected
            assert np.linalg.norm(error) < 0.08 * np.linalg.norm(expected), (name, angle_deg)


def test_a_run_with_no_fit_is_refused(small_bench, tmp_path):
    run_procedure("darks", small_bench, out=tmp_path / "run", report=False)
    with pytest.raises(InputError, match="holds no fit"):
        labctl("model", "maps", tmp_path / "run", "--out", tmp_path / "maps")
