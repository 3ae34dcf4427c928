import numpy as np
import pytest

from labctl.bench.clock import SimulatedClock
from labctl.bench.devices import Region
from labctl.bench.layout.geometry import hole_pixels
from labctl.bench.loading import load_bench
from labctl.instrument.nominal import propagated_model
from labctl_simulators.bench import SimulatedBench
from labctl_simulators.randomness import Drift, random_screen, stream

FLAT = np.zeros((16, 16))


@pytest.fixture
def build(small_bench):
    def build(changes=None, seed=0, name="small-realistic.yaml", attempt=0):
        settings = load_bench(small_bench.with_name(name), changes)
        bench = SimulatedBench(settings, seed, SimulatedClock(), attempt)
        bench.laser.set_power(0.1)
        bench.laser.set_emission(True)
        return bench, settings

    return build


def test_a_seed_gives_one_bench_and_a_resume_gives_it_fresh_noise(build):
    benches = [build(seed=seed, attempt=attempt)[0] for seed, attempt in ((1, 0), (1, 0), (1, 1), (2, 0))]
    frames = [bench.camera.expose(1e-4, Region(30, 30, 10, 20)).counts for bench in benches]
    truths = [bench.true_fields(FLAT, False, np.array([[40, 45]]))[1] for bench in benches]
    assert [np.array_equal(frames[0], frame) for frame in frames] == [True, True, False, False]
    assert [truth == truths[0] for truth in truths] == [True, True, True, False]
    assert frames[0].dtype == np.uint16


def test_counts_are_poisson_about_the_true_intensity(build):
    bench, settings = build(name="small.yaml")
    pixels = hole_pixels(settings)
    frames = np.array([bench.camera.expose(1e-6, Region(33, 37, 7, 7)).counts.ravel() for _ in range(900)])
    photons = 1e-6 * bench.monitor.read_power_w() * settings.camera.peak_electrons_per_joule
    expected = photons * np.sum(np.abs(bench.true_fields(FLAT, False, pixels)) ** 2, axis=0)
    np.testing.assert_allclose(frames.mean(axis=0), expected, rtol=0.03, atol=3)
    assert np.mean(frames.var(axis=0) / frames.mean(axis=0)) == pytest.approx(1, abs=0.04)


def test_added_speckles_do_not_move_with_the_mirror(build):
    bench, settings = build(name="small.yaml")
    model = propagated_model(settings)
    command = 0.3 * np.random.default_rng(0).standard_normal(256)
    added = [
        np.subtract(bench.true_fields(each * 1e-6 / (4 * np.pi), False, model.pixels), model.fields(each))
        for each in (0 * command, command)
    ]
    np.testing.assert_allclose(*added, atol=1e-14)
    assert np.mean(abs(added[0][0]) ** 2) == pytest.approx(1e-5, rel=0.01)


def test_the_dark_camera_has_its_bias_noise_and_hot_pixels(build):
    bench, _ = build({"simulation.camera.hot_pixel_fraction": 0.1})
    bench.laser.set_emission(False)
    frames = [bench.camera.expose(time_s, Region(0, 0, 56, 64)).counts for time_s in (*[2e-5] * 4, 4)]
    short, long = np.array(frames[:-1], float), frames[-1].astype(float)
    assert short.mean() == pytest.approx(500, abs=0.2)
    assert short.std() == pytest.approx(3 / 1.2, rel=0.05)
    assert np.median(long[long < 700]) - 500 == pytest.approx(4 * 25 / 1.2, rel=0.03)
    assert np.mean(long > 700) == pytest.approx(0.1, abs=0.03)


def test_a_stale_frame_shows_the_old_shape_and_an_early_start(build):
    bench, _ = build(
        {"simulation.camera.stale_frame_probability": 1, "simulation.aberrations.phase_rms_rad": 0}
    )
    region = Region(37, 41, 7, 7)
    before = bench.camera.expose(2e-5, region)
    bench.mirror.apply(4e-8 * np.random.default_rng(0).standard_normal((16, 16)))
    stale, fresh = (bench.camera.expose(2e-5, region) for _ in range(2))
    assert stale.started_s < bench.mirror.moved_s <= fresh.started_s
    assert stale.counts.mean() == pytest.approx(before.counts.mean(), rel=0.05)
    assert fresh.counts.mean() > 3 * before.counts.mean()


def test_a_stage_has_backlash_and_scatter_that_its_encoder_hides(build):
    stage = build()[0].analyzer
    arrivals = []
    for start_deg in (80, 100) * 1000:
        stage.rotate(start_deg)
        stage.rotate(90)
        arrivals.append(stage.true_axis_deg)
    assert stage.angle_deg() == 90
    assert abs(np.mean(arrivals[::2]) - np.mean(arrivals[1::2])) == pytest.approx(0.1, abs=0.015)
    assert np.std(arrivals[::2]) == pytest.approx(0.05, rel=0.15)


def test_the_mirror_has_steps_gain_scatter_and_a_stuck_actuator(build):
    respond = build()[0].mirror.true_response_rad
    np.testing.assert_array_equal(respond(FLAT + 5e-12), respond(FLAT))
    gains = (respond(FLAT + 1e-7) - respond(FLAT)) / (4 * np.pi * 0.1)
    assert np.flatnonzero(gains == 0).tolist() == [4 * 16 + 11]
    pooled = np.array(
        [build(seed=seed)[0].mirror.true_response_rad(FLAT + 1e-7)[gains > 0] for seed in range(4)]
    )
    assert pooled.std() / pooled.mean() == pytest.approx(0.03, rel=0.15)


def test_screens_and_drifts_have_unit_rms():
    line = np.linspace(-0.5, 0.5, 40)
    screen = random_screen(stream(0, "a"), line, np.ones((40, 40)), 2.5)
    assert (screen.mean(), screen.std(), np.mean(screen * line)) == pytest.approx((0, 1, 0), abs=1e-9)
    drift = Drift(stream(0, "b"), 1.0)
    assert np.std([drift.mean(time_s, 0) for time_s in range(3000)]) == pytest.approx(1, abs=0.1)
