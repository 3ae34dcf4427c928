"""`labctl live`: what it measures, and how it ends."""

import contextlib
import http.client
import json
import signal
from concurrent.futures import ThreadPoolExecutor, wait
from urllib.parse import urlsplit

import numpy as np
import pytest
from astropy.io import fits
from scipy.special import j1

from labctl.bench.assembly import open_bench
from labctl.bench.devices import Frame
from labctl.bench.layout.geometry import hole_pixels
from labctl.bench.loading import load_bench
from labctl.engine.running.ownership import own_bench
from labctl.errors import DeviceError, LimitError
from labctl.remote.direct import LocalDevices
from labctl.remote.view.alignment import Darks, find_star
from labctl.remote.view.live import LiveCamera
from labctl.remote.view.page_server import PageServer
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


def test_beyond_the_longest_dark_the_stated_noise_grows_as_the_true_one_does():
    random = np.random.default_rng(0)

    def frame(exposure_s):
        return Frame(random.normal(100 + 7 * exposure_s, 3, (200, 200)), exposure_s, None, 0.0)

    darks = Darks(frame(0.01), frame(0.01), (frame(0.1), frame(1.0)))
    for exposure_s in (0.1, 1.0, 20.0):
        dark, noise = darks.at(exposure_s)
        assert np.sqrt(np.mean((frame(exposure_s).counts - dark) ** 2)) == pytest.approx(noise, rel=0.03)


@pytest.fixture
def asking(small_bench, tmp_path):
    with (
        open_bench(load_bench(small_bench)) as bench,
        PageServer(0) as pages,
        ThreadPoolExecutor(1) as browser,
    ):
        camera = LiveCamera(LocalDevices(bench), folder=tmp_path)

        def post(request, headers):
            with contextlib.closing(http.client.HTTPConnection(*pages.server_address)) as connection:
                connection.request("POST", "/request", json.dumps(request), headers)
                response = connection.getresponse()
                return json.load(response) if response.status == 200 else response.status

        def ask(action, value=None, headers=None):
            headers = {"Origin": pages.url.rstrip("/")} if headers is None else headers
            answer = browser.submit(post, {"action": action, "value": value}, headers)
            while not wait([answer], 0.01).done:
                camera.answer_requests()
            camera.take_frame()
            return answer.result()

        with pages.showing(camera.page_state, ask=camera.ask):
            yield bench, camera, ask


def test_the_page_sets_exposure_and_power_within_the_guard_s_limits_and_saves_frames(asking, tmp_path):
    bench, camera, ask = asking
    assert "done" in ask("power", 0.02) and "done" in ask("exposure", 0.002)
    assert "max_open_power_fraction" in ask("power", 0.9)["error"]
    assert "max_exposure_s" in ask("exposure", 1e9)["error"]
    for action, value in (("power", None), ("power", True), ("power", np.nan), ("save", "../x"), ("on", 1)):
        assert "error" in ask(action, value)
    header = fits.getheader(ask("save")["done"].removeprefix("Saved "))
    assert (header["EXPTIME"], header["LASERPWR"], header["LASERON"]) == (0.002, 0.02, True)
    assert ask("save") != ask("save") and len(list(tmp_path.glob("live-*.fits"))) == 3
    bench.laser.set_emission(False)
    assert all("done" in ask(*each) for each in (("power", 0.03), ("exposure", 1), ("automatic",)))
    assert camera.page_state()["alignment"]["is_automatic"] and not bench.laser.is_emitting()


def test_a_request_from_another_page_is_refused(asking):
    bench, _, ask = asking
    before = bench.laser.power_fraction()
    for headers in (
        {},
        {"Origin": "null"},
        {"Origin": "http://127.0.0.1:1"},
        {"Origin": "http://other.invalid"},
        {"Origin": "http://other.invalid", "Host": "other.invalid"},
    ):
        assert ask("power", 0.05, headers) == 403
    assert bench.laser.power_fraction() == before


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
