"""`labctl live`: what it measures, and how it ends."""

import http.client
import json
import signal
from urllib.parse import urlsplit

import numpy as np
import pytest
from scipy.special import j1

from labctl.bench.assembly import open_bench
from labctl.bench.layout.geometry import hole_pixels
from labctl.bench.loading import load_bench
from labctl.engine.running.ownership import own_bench
from labctl.errors import DeviceError, LimitError
from labctl.remote.direct import LocalDevices
from labctl.remote.view.alignment import find_star
from labctl.remote.view.live import LiveCamera
from tests.remote.served import Served, page_command


def settled(devices, **options):
    camera = LiveCamera(devices, **options)
    for _ in range(8):
        camera.take_frame()
    return camera.page_state()


@pytest.mark.parametrize("star", [(20.0, 31.0), (11.3, 44.8), (30.5, 9.25)])
def test_an_airy_pattern_is_found_wherever_it_lies(star):
    rows, columns = np.ogrid[:40, :60]
    phase = np.pi * np.hypot(rows - star[0], columns - star[1]) / 3 + 1e-9
    noise = np.random.default_rng(1).normal(0, 3, phase.shape)
    assert find_star(1e4 * (2 * j1(phase) / phase) ** 2 + noise, 3.0) == pytest.approx(star, abs=0.05)
    assert find_star(noise, 3.0) is None


@pytest.mark.parametrize("seed", range(3))
def test_the_spots_show_the_star_behind_the_mask(small_bench, seed):
    offset = np.random.default_rng(seed).uniform(-3, 3, 2)
    changes = {"simulation.camera.star_offset_pixels": offset.tolist()}
    settings = load_bench(small_bench.with_name("small-realistic.yaml"), changes)
    with open_bench(settings, seed=seed) as bench:
        figures = settled(LocalDevices(bench), has_spots=True)["alignment"]
    # A tenth of λ/D.
    assert figures["star_pixel"] == pytest.approx(settings.camera.star + offset, abs=0.3)


def test_the_contrast_in_the_hole_is_the_true_one_despite_bias_dark_current_and_hot_pixels(small_bench):
    camera = {
        "bias_counts": 5e4,
        "dark_current_e_per_s": 1e6,
        "hot_pixel_fraction": 0.02,
        "hot_pixel_e_per_s": 1e8,
    }
    settings = load_bench(small_bench, {"simulation.camera": camera})
    with open_bench(settings) as bench:
        intensity = settled(LocalDevices(bench))["alignment"]["intensity"]
        fields = bench.shared["simulation"].true_fields(np.zeros((16, 16)), False, hole_pixels(settings))
    assert intensity["hole"] == pytest.approx(np.mean(np.abs(fields[0]) ** 2), rel=0.02)


class SteppedCamera(LocalDevices):
    """Its exposures last a third longer than asked, and it says so."""

    def call(self, role, action, **arguments):
        if action != "expose":
            return super().call(role, action, **arguments)
        return super().call(role, action, exposure_s=arguments["exposure_s"] * 4 / 3)


@pytest.mark.parametrize("power_fraction", [0.01, 0.08])
def test_the_exposure_settles_below_saturation_and_the_contrast_uses_its_true_length(
    small_bench, power_fraction
):
    with open_bench(load_bench(small_bench)) as bench:
        plain, stepped = (
            settled(kind(bench), power_fraction=power_fraction)["alignment"]
            for kind in (LocalDevices, SteppedCamera)
        )
    for figures in (plain, stepped):
        assert figures["saturated_pixels"] == 0 and 0.35 <= figures["fill"] <= 0.85
    assert stepped["intensity"]["hole"] == pytest.approx(plain["intensity"]["hole"], rel=0.01)


def test_saturation_darkness_and_too_much_power_are_each_told(small_bench):
    with open_bench(load_bench(small_bench)) as bench:
        devices = LocalDevices(bench)
        assert settled(devices, exposure_s=1.0)["alignment"]["saturated_pixels"] > 0
        camera = LiveCamera(devices)
        bench.laser.set_emission(False)
        camera.take_frame()
        figures = camera.page_state()["alignment"]
        assert figures["star_pixel"] is None and figures["intensity"] is None
        with pytest.raises(LimitError, match="max_open_power_fraction"):
            LiveCamera(devices, power_fraction=0.9)


def page_state(url):
    connection = http.client.HTTPConnection(urlsplit(url).netloc)
    connection.request("GET", "/state.json")
    with connection.getresponse() as response:
        return json.load(response)


def assert_is_live_until(process, url, served, number):
    assert page_state(url)["devices"]["mirror"]["peak_m"] > 0 and served.is_laser_on()
    process.send_signal(number)
    assert process.wait(60) == 0
    assert not served.is_laser_on() and served.calls("mirror")[-1][0] in ("make_safe", "close")


def test_it_holds_the_bench_s_lock_and_ctrl_c_leaves_it_safe(tmp_path, monkeypatch):
    witness = Served(tmp_path)
    monkeypatch.setenv("LABCTL_HOME", witness.environment["LABCTL_HOME"])
    with page_command("live", "--bench", witness.bench, "--spots", env=witness.environment) as (process, url):
        with (
            pytest.raises(DeviceError, match="aligning"),
            own_bench(load_bench("paper", {"name": "small"}), ""),
        ):
            pass
        assert_is_live_until(process, url, witness, signal.SIGINT)


def test_through_a_server_the_stages_stay_free_and_a_signal_leaves_it_safe(served, client):
    with page_command("live", "--server", served.address, "--timeout", 60, "--spots") as (process, url):
        client.analyzer.rotate(12.0)
        assert_is_live_until(process, url, served, signal.SIGTERM)
    assert client.status()["claimed"] == {}


def test_a_client_is_shown_neither_the_truth_nor_the_devices_options(client):
    settings = client.settings()
    assert (settings["simulation"], settings["laser"]["device"]) == ({}, {"backend": "witness"})
