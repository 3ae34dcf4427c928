"""The faults of the light and the camera that `testbed` adds, against what their settings say."""

import numpy as np
import pytest

from labctl.bench.clock import SimulatedClock
from labctl.bench.devices import Region
from labctl.bench.loading import load_bench
from labctl_simulators.bench import SimulatedBench

WHOLE = Region(0, 0, 48, 56)
POKED = 40e-9 * np.random.default_rng(0).standard_normal((16, 16))


@pytest.fixture
def build(small_bench):
    def built(**sections):
        clock = SimulatedClock(0.0)
        bench = SimulatedBench(load_bench(small_bench, {"simulation": sections}), 0, clock)
        bench.laser.set_power(0.1)
        bench.laser.set_emission(True)
        bench.mirror.apply(POKED)
        return bench, clock

    return built


def image(bench, exposure_s=1e-4):
    return bench.camera.expose(exposure_s, WHOLE).counts.astype(float)


def test_the_unseen_drift_reaches_the_camera_and_not_the_monitor(build):
    bench, clock = build(laser={"unseen_drift": 0.05})
    seen = []
    for _ in range(300):
        clock.sleep(3000)
        seen.append((image(bench).sum(), bench.monitor.read_power_w()))
    camera, monitor = np.log(seen).std(axis=0)
    assert camera == pytest.approx(0.05, rel=0.3)
    assert monitor < 1e-12


def test_each_pixel_keeps_its_own_gain(build):
    plain = image(build()[0])
    bench, _ = build(camera={"pixel_gain_scatter": 0.02})
    first, second = (image(bench)[plain > 1e6] / plain[plain > 1e6] for _ in range(2))
    assert first.size > 1000
    assert first.std() == pytest.approx(0.02, rel=0.15)
    assert np.std(first - second) < 2e-3


def test_cosmic_rays_come_in_proportion_to_the_time(build):
    bench, _ = build(camera={"cosmic_rays_per_s": 1e-3, "cosmic_ray_e": 2e3})
    bench.laser.set_emission(False)
    # A track has 2.5 pixels, of which a few are lost to the edges and to tracks that stay in one pixel.
    charge_e = sum(image(bench, 10.0).sum() for _ in range(60))
    assert charge_e == pytest.approx(0.9 * 2.5 * 2e3 * 1e-3 * 600 * 48 * 56, rel=0.2)
    assert not image(bench, 1e-9).any()


def test_persistence_shows_in_the_next_frame_alone(build):
    bench, _ = build(camera={"persistence": 0.005})
    lit = image(bench)
    bench.laser.set_emission(False)
    assert image(bench).sum() == pytest.approx(0.005 * lit.sum(), rel=1e-2)
    assert not image(bench).any()


def test_a_creeping_mirror_makes_the_rest_of_its_move_slowly(build):
    bench, clock = build(mirror={"creep": 0.05, "creep_time_s": 10.0})
    for wait_s, share in ((0, 0.95), (10, 1 - 0.05 / np.e), (200, 1.0)):
        clock.sleep(wait_s)
        still, _ = build()
        still.mirror.apply(share * POKED)
        assert image(bench).sum() == pytest.approx(image(still).sum(), rel=1e-3)


def test_air_adds_the_same_light_to_any_exposure_but_a_long_one_is_steadier(build):
    def added(rms_rad, exposure_s):
        bench, clock = build(
            drift={"air_rms_rad": rms_rad}, speckles={"dominant_contrast": 0}, camera={"throughput": 1e-4}
        )
        bench.mirror.apply(0 * POKED)
        images = []
        for _ in range(60 if rms_rad else 1):
            clock.sleep(1.0)
            images.append(image(bench, exposure_s)[33:42, 37:46] / exposure_s)
        return np.array(images)

    short, long = (added(0.2, each) - added(0.0, each) for each in (0.01, 5.0))
    assert short.mean() > 0
    assert 1 / 6 < long.mean() / short.mean() < 6
    assert long.std(axis=0).mean() < 0.7 * short.std(axis=0).mean()
