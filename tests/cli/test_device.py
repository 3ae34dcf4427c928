"""`labctl device`, with no server."""

import signal
import subprocess
import sys

import numpy as np
import pytest
from astropy.io import fits

from labctl.bench.loading import load_bench
from labctl.engine.running.ownership import own_bench
from labctl.errors import DeviceError, InputError, LimitError
from labctl.records.frames import read_frame
from tests.commands import labctl
from tests.remote.served import Served


@pytest.fixture
def device(small_bench, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda line: labctl("device", "--bench", small_bench, *line.split())


def test_a_device_is_read_and_moved(device):
    assert "laser: emitting=false" in device("")
    assert device("analyzer rotate -5") == "Done.\n"
    assert device("laser is-interlock-closed") == "true\n"
    device("mirror read_surface_m --out flat.fits")
    assert "--hold" in device("mirror apply flat.fits")


def test_a_second_mirror_is_commanded_by_its_role(device, small_bench):
    two = small_bench.with_name("small-two-mirrors.yaml")
    labctl("device", "--bench", two, "second_mirror", "read_surface_m", "--out", "flat.fits")
    assert "Done" in labctl("device", "--bench", two, "second_mirror", "apply", "flat.fits")
    with pytest.raises(LimitError, match=r"its shape is \(18, 18\)"):
        labctl("device", "--bench", two, "mirror", "apply", "flat.fits")
    with pytest.raises(InputError, match="has no second_mirror"):
        device("second_mirror apply flat.fits")


def test_a_frame_is_lit_at_the_lowest_power_unless_told_otherwise(device, small_bench):
    assert "The laser is on at" in device("camera expose 0.001 --out lit.fits")
    device("camera expose 0.001 [3,5,6,9] --power 0 --out dark.FITS")
    header, lit, dark = fits.getheader("lit.fits"), read_frame("lit.fits"), read_frame("dark.FITS")
    assert (header["LASERON"], header["LASERPWR"]) == (True, load_bench(small_bench).laser.min_power_fraction)
    assert (lit.exposure_s, lit.counts.shape, lit.counts.max() > 0, lit.power_w > 0) == (
        1e-3,
        (48, 56),
        True,
        True,
    )
    assert (dark.region, dark.counts.max(), fits.getval("dark.FITS", "LASERON")) == ((3, 5, 6, 9), 0, False)


@pytest.mark.parametrize(
    ("line", "kind", "text"),
    [
        ("lamp describe", InputError, "choose from laser"),
        ("analyzer turn 3", InputError, "choose from set_inserted, rotate"),
        ("laser set_emission off", InputError, "valid boolean"),
        ("camera expose 0.001 --out frame.tif", InputError, r"\.fits or \.npy"),
        ("camera expose 0.001 --out steep.npy", InputError, "never overwritten"),
        ("analyzer home --power 0.01", InputError, "--power goes with"),
        ("camera expose 0.001 --power 0.9", LimitError, "max_open_power_fraction"),
        ("mirror apply steep.npy", LimitError, "max_stroke_m"),
    ],
)
def test_a_slip_is_refused_with_its_cure(device, line, kind, text):
    np.save("steep.npy", np.full((16, 16), 1e-3))
    with pytest.raises(kind, match=text):
        device(line)


def test_a_bench_that_a_server_holds_is_refused(device, small_bench):
    with (
        own_bench(load_bench(small_bench), "serving", serving=True),
        pytest.raises(DeviceError, match="serving"),
    ):
        device("analyzer home")


def test_the_laser_is_on_until_ctrl_c(tmp_path):
    witness = Served(tmp_path)
    words = ["device", "--bench", str(witness.bench), "laser", "set_emission", "true", "--power", "0.02"]
    command = [sys.executable, "-m", "labctl", *words]
    with subprocess.Popen(command, stdout=subprocess.PIPE, env=witness.environment) as process:
        assert any(b"Ctrl-C" in line for line in process.stdout)
        assert witness.is_laser_on() and witness.calls("laser", "set_power") == [["set_power", 0.02]]
        process.send_signal(signal.SIGINT)
    assert process.returncode == 130 and not witness.is_laser_on()
