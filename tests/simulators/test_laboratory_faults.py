"""Each fault of the laboratory bench against what its setting says."""

import numpy as np
import pytest
from astropy.io import fits

from labctl.bench.clock import SimulatedClock
from labctl.bench.devices import Region
from labctl.bench.layout.geometry import hole_pixels
from labctl.bench.loading import load_bench
from labctl.errors import InputError
from labctl.instrument.nominal import propagated_model
from labctl_simulators.bench import SimulatedBench
from labctl_simulators.randomness import RandomWalk, random_direction

FLAT = np.zeros((16, 16))
POKED = 5e-9 * np.random.default_rng(0).standard_normal((16, 16))


@pytest.fixture
def build(small_bench):
    def built(changes, seed=0):
        settings = load_bench(small_bench, {"mirror.surface": "face-sheet", **changes})
        return SimulatedBench(settings, seed, SimulatedClock(0.0)), hole_pixels(settings)

    return built


def probe_field(bench, pixels):
    return bench.true_fields(POKED, False, pixels)[0] - bench.true_fields(FLAT, False, pixels)[0]


def image(bench, exposure_s, shape=(48, 56)):
    bench.laser.set_power(0.1)
    bench.laser.set_emission(True)
    return bench.camera.expose(exposure_s, Region(0, 0, *shape)).counts.astype(float)


def test_a_random_walk_gains_one_each_second_and_ignores_the_order_of_questions():
    walk = RandomWalk(np.random.default_rng(0), (20_000,))
    late, early, later = walk.at(700.0), walk.at(3.0), walk.at(711.0)
    assert [late.var(), early.var(), (later - late).var()] == pytest.approx([700, 3, 11], rel=0.07)
    np.testing.assert_array_equal(walk.at(700.0), late)


def test_drift_brightens_the_hole_at_its_stated_rate(build):
    bench, pixels = build({"simulation.drift.contrast_per_hour": 4e-9})
    fields = np.array([bench.true_fields(FLAT, False, pixels, 360.0 * step)[0] for step in range(121)])
    assert 10 * np.mean(abs(np.diff(fields, axis=0)) ** 2) == pytest.approx(4e-9, rel=0.45)


def test_a_wedge_walks_the_image_round_its_circle(build):
    def taken(changes, angle_deg):
        bench, _ = build(changes | {"simulation.speckles.dominant_contrast": 0})
        bench.analyzer.set_inserted(True)
        bench.analyzer.rotate(angle_deg)
        return image(bench, 1e-4)[8:-8, 8:-8]

    y, x = random_direction(0, "wedge", 2.5)
    # The stage turns the glass from y towards x, and its zero is a quarter turn from the screen's.
    for angle_deg, shift in ((0, (-x, y)), (90, (-y, -x))):
        moved = taken({"camera.star_pixel": [24 + shift[0], 28 + shift[1]]}, angle_deg)
        wedged = taken({"simulation.analyzer.wedge_pixels": 2.5}, angle_deg)
        assert np.linalg.norm(wedged - moved) < 0.2 * np.linalg.norm(taken({}, angle_deg) - moved)


def test_a_pixel_gathers_the_mean_of_the_light_that_falls_on_it(build):
    fine = {
        "camera.shape": [48 * 5, 56 * 5],
        "camera.pixels_per_lambda_over_d": 15,
        "camera.star_pixel": [122, 142],
    }
    # Added speckles are scaled to the hole's pixels, and so would differ between the two cameras.
    scene = {"simulation.speckles.dominant_contrast": 0, "simulation.aberrations.phase_rms_rad": 0.2}
    expected = image(build(scene | fine)[0], 1e-2, (240, 280)).reshape(48, 5, 56, 5).mean(axis=(1, 3))
    wide, point = (
        image(build(scene | {"simulation.camera.pixel_width": width})[0], 1e-2) for width in (1.0, 0.0)
    )
    bright = (expected > 1e7) & (expected < 1e9)
    assert np.std(wide[bright] / expected[bright]) < 0.15 * np.std(point[bright] / expected[bright])


def test_a_measured_influence_function_serves_the_simulator_and_the_model_alike(build, small_bench, tmp_path):
    radius = np.hypot(*(np.indices((81, 81)) - 40)) / 10
    path = tmp_path / "influence.fits"
    fits.writeto(path, -3 * 0.24 ** (radius**1.5), fits.Header({"P2PDX_M": 3e-5, "C2CDX_M": 3e-4}))
    formula = probe_field(*build({"simulation.mirror": {"influence_coupling": 0.24, "influence_power": 1.5}}))
    from_file = probe_field(*build({"simulation.mirror.influence_file": str(path)}))
    assert np.linalg.norm(from_file - formula) < 2e-3 * np.linalg.norm(formula)

    def model_error(changes):
        model = propagated_model(load_bench(small_bench, {"mirror.surface": "face-sheet", **changes}))
        flat, poked = model.fields(4 * np.pi / 1e-6 * np.array([FLAT.ravel(), POKED.ravel()]))[0]
        return np.linalg.norm(poked - flat - formula) / np.linalg.norm(formula)

    assert (
        model_error({"mirror.influence_file": str(path)})
        < 0.03
        < 0.1
        < model_error({"mirror.influence": "gaussian"})
    )
    with pytest.raises(InputError, match="influence_samples_per_pitch"):
        model_error({"mirror.influence_file": str(path), "mirror.influence_samples_per_pitch": 100})


def test_measured_maps_act_as_the_mirror_would(build, tmp_path):
    """A phase ripple from a file throws the speckle that the same ripple on the beam must."""
    line = (np.arange(200) - 99.5) / 200
    np.save(tmp_path / "phase.npy", 0.01 * np.cos(2 * np.pi * 4 * (line[:, None] + line)))
    np.save(tmp_path / "gains.npy", np.where(np.arange(256).reshape(16, 16) < 16, 2e-9, 8e-9))
    plain = {"simulation.speckles.dominant_contrast": 0}
    mapped = {
        "simulation.aberrations.phase_map": str(tmp_path / "phase.npy"),
        "simulation.mirror.gain_map": str(tmp_path / "gains.npy"),
    }
    (bench, _), (bare, _), spot = build(plain | mapped), build(plain), np.array([[36, 40]])
    assert abs(
        bench.true_fields(FLAT, False, spot)[0] - bare.true_fields(FLAT, False, spot)[0]
    ) == pytest.approx(0.005, rel=0.05)
    gains = bench.mirror.true_response_rad(FLAT + 1e-8) / bare.mirror.true_response_rad(FLAT + 1e-8)
    assert gains[[0, 100]] == pytest.approx([0.25, 1])
