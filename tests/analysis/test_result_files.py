"""A result.fits by itself: its header, its images, and the example that scores a prediction on it."""

import datetime
from dataclasses import replace

import h5py
import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from matplotlib import pyplot

from examples import predict_cross
from labctl.analysis import read_fields
from labctl.bench.loading import load_bench
from labctl.errors import InputError
from labctl.optics.detector import DetectorGeometry
from labctl.records.frames import axis_cards
from labctl.records.result import write_result
from labctl.sensing.checks import Check
from labctl.version import __version__
from tests.report.pages import noisy_estimate

PIXELS = np.argwhere(np.ones((4, 7)))[1:] + np.array([30, 10])
AXES = DetectorGeometry((20.25, 27.5), 4.0)


def stored(folder, estimate, axes=AXES):
    cards = axes and axis_cards(load_bench("paper"), calibrated=axes)
    write_result(folder / "result.fits", estimate, PIXELS, (40, 50), axes=cards)
    return folder / "result.fits"


def test_the_header_says_when_by_what_whether_trusted_and_how_uncertain(tmp_path):
    estimate = noisy_estimate(len(PIXELS))[0].with_term("flux", 1e-13, "A test's.")
    header = fits.getheader(stored(tmp_path, estimate))
    made = datetime.datetime.fromisoformat(header["DATE"] + "Z")
    assert abs(datetime.datetime.now(datetime.UTC) - made) < datetime.timedelta(hours=0.2)
    assert header["TRUSTED"] is True and header["CREATOR"] == f"labctl {__version__}"
    budget = dict(zip(header["ERRNAM*"].values(), header["ERRVAL*"].values(), strict=True))
    assert budget["flux"] == pytest.approx(np.sqrt(1e-13 / np.mean(abs(estimate.cross) ** 2)))
    assert np.linalg.norm(list(budget.values())) == pytest.approx(header["RELSIGMA"])

    doubted = estimate.with_checks(Check("the halves' difference", 9.0, 3.0, "Measure again. " * 9, "σ"))
    with fits.open(stored(tmp_path, doubted)) as units:
        units.verify("exception")
        assert units[0].header["TRUSTED"] is False and "Measure again." in units[0].header["DOUBT1"]
    figure = read_fields(tmp_path / "result.fits").plot()
    assert "NOT TRUSTED" in figure.get_suptitle()
    pyplot.close(figure)


def test_images_lie_where_astropy_puts_them(tmp_path):
    estimate = noisy_estimate(len(PIXELS))[0]
    images = read_fields(path := stored(tmp_path, estimate))
    assert images.cross.shape == (4, 7) and np.isnan([images.cross[0, 0].imag, images.flags[0, 0]]).all()
    real, header = fits.getdata(path, "CROSS_RE", header=True)
    places = np.meshgrid(images.x_lambda_over_d, images.y_lambda_over_d)
    assert np.array_equal(real[WCS(header).world_to_array_index_values(*places)], images.cross.real, True)
    assert images.extent == pytest.approx((-18 / 4, -11 / 4, 9.25 / 4, 13.25 / 4))
    figure = images.plot()
    (drawn,) = figure.axes[1].images
    assert drawn.origin == "lower" and drawn.get_array()[3, 6] == estimate.cross[-1].imag
    pyplot.close(figure)
    with pytest.raises(InputError, match="no star or plate scale"):
        read_fields(stored(tmp_path, estimate, None))


@pytest.mark.parametrize("share", [0.0, 0.8])
def test_the_example_finds_the_share_that_is_predictable_and_states_its_error(tmp_path, share):
    random = np.random.default_rng(0)
    dominant, other = 1e-5 * random.standard_normal((2, 4001, len(PIXELS), 2)).view(complex)[..., 0]
    cross = share**0.5 * 1j * np.roll(dominant, 1, axis=1) + (1 - share) ** 0.5 * other
    with h5py.File(tmp_path / "fields.h5", "w") as file:
        # In another order than the run's.
        file["setting_0/lambda_over_d"] = AXES.frequencies(PIXELS)[::-1]
        file["setting_0/dominant"], file["setting_0/cross"] = dominant[1:, ::-1], cross[1:, ::-1]
    measured = replace(noisy_estimate(len(PIXELS))[0], cross=cross[0], dominant=dominant[0])
    shares, comparison = predict_cross.score(tmp_path / "fields.h5", stored(tmp_path, measured))
    assert shares["with the dominant field"] == pytest.approx(share, abs=0.03)
    assert 0.3 < comparison.reduced_chi_square < 2.5
    moved = stored(tmp_path, measured, replace(AXES, star_pixel=(20.75, 27.5)))
    with pytest.raises(SystemExit, match=r"star_pixel: \[20.75, 27.5\]"):
        predict_cross.score(tmp_path / "fields.h5", moved)
