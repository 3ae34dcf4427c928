import numpy as np
import pytest

from labctl.bench.clock import SimulatedClock
from labctl.bench.devices import Region
from labctl.bench.layout.geometry import hole_pixels
from labctl.bench.loading import load_bench
from labctl_simulators.bench import SimulatedBench

NO_SPECKLES = {"simulation.speckles": {"dominant_contrast": 0, "cross_contrast": 0}}
SURFACE_M = 25e-9 * np.random.default_rng(0).standard_normal((16, 16))


def lit(settings):
    bench = SimulatedBench(settings, 0, SimulatedClock())
    bench.laser.set_power(1.0)
    bench.laser.set_emission(True)
    return bench


def contrast(bench, settings, peak=1e-2, exposure_s=None):
    rate = settings.camera.peak_electrons_per_joule * settings.simulation.get("laser", {}).get(
        "full_power_w", 2e-3
    )
    exposure_s = exposure_s or 1e9 / peak / rate
    return bench.camera.expose(exposure_s, Region(0, 0, *settings.camera.shape)).counts / (rate * exposure_s)


def hcipy_image(hcipy, settings, wavelengths_m):
    """In metres and at true wavelengths throughout, so that it shares none of our scalings."""
    optics, mirror, camera = settings.optics, settings.mirror, settings.camera
    beam_m, focal_m = optics.aperture.width_m, optics.parabolas[0].focal_length_m
    grid = hcipy.make_pupil_grid(120, 1.25 * beam_m)

    def soft(opening, on, scale=1.0):
        edges_m = np.array([0, opening.edge_m]) * scale + opening.width_m * scale / 2
        x, y = ((1 + np.cos(np.interp(abs(line), edges_m, [0, np.pi]))) / 2 for line in (on.x, on.y))
        return hcipy.Field(x * y, on)

    spot_grid = hcipy.make_uniform_grid([64, 64], [optics.occulter.width_m + 2 * optics.occulter.edge_m] * 2)
    occulter = hcipy.LyotCoronagraph(grid, 1 - soft(optics.occulter, spot_grid), focal_length=focal_m)
    stop = hcipy.Apodizer(soft(optics.lyot_stop, grid, focal_m / optics.parabolas[1].focal_length_m))
    pixel_m = focal_m * optics.wavelength_m / beam_m / camera.pixels_per_lambda_over_d
    y_m, x_m = (
        (np.arange(count) - star) * pixel_m for count, star in zip(camera.shape, camera.star, strict=True)
    )
    lens = hcipy.FraunhoferPropagator(grid, hcipy.CartesianGrid(hcipy.SeparatedCoords([x_m, y_m])), focal_m)
    sigma_m = mirror.gaussian_sigma_pitches * mirror.pitch_m
    apart_m = grid.separated_coords[0][:, None] - (np.arange(16) - 7.5) * mirror.pitch_m
    bell = np.exp(-0.5 * (apart_m / sigma_m) ** 2) * mirror.pitch_m / (sigma_m * np.sqrt(2 * np.pi))
    sheet = hcipy.SurfaceApodizer(hcipy.Field((bell @ SURFACE_M @ bell.T).ravel(), grid), 3.0)

    def star(wavelength_m):
        return hcipy.Wavefront(hcipy.make_rectangular_aperture(beam_m)(grid), wavelength_m)

    images = [lens(stop(occulter(sheet(star(each))))).intensity for each in wavelengths_m]
    return np.reshape(images, (-1, *camera.shape)) / lens(stop(star(optics.wavelength_m))).intensity.max()


@pytest.mark.parametrize(("centre_m", "width_m", "source_index"), [(1e-6, 1e-7, 0), (1.06e-6, 1e-7, -5)])
def test_hcipy_agrees_with_a_broadband_image(witness, small_bench, centre_m, width_m, source_index):
    sheet = {"mirror.surface": "face-sheet", "mirror.influence": "gaussian", "optics.samples_per_actuator": 6}
    band = {"optics.bandwidth": 0.1, "simulation.spectrum.source_index": source_index}
    settings = load_bench(small_bench, NO_SPECKLES | sheet | band)
    bench = lit(settings)
    bench.mirror.apply(SURFACE_M)
    bench.filter.set_band(centre_m, width_m)
    wavelengths_m = centre_m + width_m * (np.arange(21) - 10) / 21
    images = hcipy_image(witness("hcipy"), settings, wavelengths_m)
    theirs = np.mean(images * (wavelengths_m[:, None, None] / 1e-6) ** source_index, axis=0)
    ours, outside = contrast(bench, settings), np.s_[33:, 37:]

    def error(expected):
        return np.linalg.norm((ours - expected)[outside]) / np.linalg.norm(expected[outside])

    assert error(theirs) < 3e-3
    assert error(images[10] * (centre_m / 1e-6) ** source_index) > 2e-2


def test_the_colours_of_a_narrow_band_blur_as_the_jitter_does(small_bench):
    jitter = {"jitter_lambda_over_d": 0.03, "jitter_time_s": 1e-12}
    images = []
    for changes in ({}, {"simulation.drift": jitter}, {"simulation.drift": jitter, "optics.bandwidth": 1e-4}):
        settings = load_bench(small_bench, NO_SPECKLES | changes)
        images.append(contrast(lit(settings), settings))
    still, ring, colours = images
    assert np.linalg.norm(colours - ring) < 0.1 * np.linalg.norm(ring - still)


def test_the_monitor_follows_the_source_the_width_and_its_own_setting(small_bench):
    indices = {"source_index": -2, "monitor_index": 0.5}
    bench = lit(load_bench(small_bench, {"optics.bandwidth": 0.01, "simulation.spectrum": indices}))
    bench.filter.set_band(1.1e-6, 2e-8)
    mistuned_w = bench.monitor.read_power_w()
    bench.monitor.set_wavelength(1.1e-6)
    assert bench.monitor.read_power_w() == pytest.approx(2e-3 * 2 * 1.1**-1.5, rel=1e-4)
    assert mistuned_w == pytest.approx(1.1 * bench.monitor.read_power_w())


def test_a_birefringent_screen_gives_the_same_speckles_farther_out_and_weaker(small_bench):
    flat = {
        "optics.parabolas": [{"focal_length_m": each, "off_axis_angle_deg": 0} for each in (0.8, 0.4, 0.4)]
    }
    screen = {"simulation.aberrations.birefringence_rms": 1e-2}
    settings = load_bench(small_bench, NO_SPECKLES | flat | screen)
    bench, star = lit(settings), np.array(settings.camera.star)
    near = hole_pixels(settings)[(hole_pixels(settings) - star).min(axis=1) >= 10]
    near = near[((near - star) % 5 == 0).all(axis=1)]
    here = bench.true_fields(0 * SURFACE_M, False, near)[1]
    there = bench.true_fields(0 * SURFACE_M, False, star + (near - star) * 6 // 5, wavelength_m=1.2e-6)[1]
    assert np.linalg.norm(1.2 * there - here) < 0.1 * np.linalg.norm(here)
