"""Our FITS writer, with astropy as the witness."""

import dataclasses
import json

import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st

from labctl.errors import RecordError
from labctl.records.fits import Image, read_images, write_images
from labctl.records.result import read_result, write_result
from labctl.sensing.checks import Check
from labctl.sensing.regression.estimate import Estimate

ESTIMATE = Estimate(
    cross=np.array([1 + 2j, 3 - 4j, complex(np.nan, np.nan)]),
    sigma_re=np.array([0.1, 0.2, np.nan]),
    sigma_im=np.array([0.3, 0.4, np.nan]),
    statistical_sigma_re=np.array([0.01, 0.02, np.nan]),
    statistical_sigma_im=np.array([0.03, 0.04, np.nan]),
    flags=np.array([0, 9, 4]),
    dominant=np.array([5j, 6.0, 7.0]),
    reduced_chi_square=np.nan,
    degrees_of_freedom=0,
    model_error=0.02,
    angle_errors_deg=np.array([0.5]),
    warnings=("χ² is high",),
)
WITH_BUDGET = (
    dataclasses.replace(ESTIMATE, as_seen=2 * ESTIMATE.cross)
    .with_term("ghost", np.array([0.02, 0.08, 0.18]), "A ghost.")
    .with_checks(Check("one", np.float64(0.01), 0.1, "Wait.", "%"), Check("two", np.nan, 3.0, "Take more."))
    .assuming("The camera is linear.")
)
PIXELS = np.array([[2, 1], [0, 4], [1, 1]])


@pytest.mark.parametrize("kind", ["u1", "i2", "u2", ">u2", "i4", "u4", "i8", "f4", "f8"])
def test_every_pixel_type_keeps_its_values_and_orientation(tmp_path, kind):
    limits = np.finfo(kind) if "f" in kind else np.iinfo(kind)
    data = np.array([[limits.min, 1], [2, 3], [4, limits.max]], kind).T
    write_images(tmp_path / "a.fits", [Image("", data, {}), Image("SECOND", data[::-1], {})])
    with fits.open(tmp_path / "a.fits") as units:
        units.verify("exception")
        assert units[0].header["NAXIS1"] == 3
        assert np.array_equal(units[0].data, data) and np.array_equal(units["SECOND"].data, data[::-1])
    assert read_images(tmp_path / "a.fits")["PRIMARY"][0].dtype.isnative


@given(st.floats(allow_nan=False, allow_infinity=False), st.text(max_size=100), st.integers(-(2**63), 2**63))
def test_any_header_value_gives_a_valid_card(tmp_path_factory, number, text, whole):
    path = tmp_path_factory.getbasetemp() / "cards.fits"
    cards = {"A": (number, "a comment " * 9), "B": (text, "text"), "C": (whole, ""), "D": (np.nan, "")}
    write_images(path, [Image("", None, cards)])
    with fits.open(path) as units:
        units.verify("exception")
        header = units[0].header
        assert (header["A"], header["C"], "D" in header) == (number, whole, False)
        if text.isascii() and text.isprintable() and len(text) < 30:
            assert header["B"] == text.rstrip()


def test_a_result_is_detector_images_with_nan_outside_the_hole(tmp_path):
    write_result(tmp_path / "result.fits", ESTIMATE, PIXELS, (3, 5))
    with fits.open(tmp_path / "result.fits") as units:
        for name, value in {
            "CROSS_RE": 3,
            "CROSS_IM": -4,
            "SIGMA_RE": 0.2,
            "SIGMA_IM": 0.4,
            "FLAGS": 9,
        }.items():
            assert units[name].data.shape == (3, 5) and units[name].data[0, 4] == value
            assert np.isfinite(units[name].data).sum() == (3 if name == "FLAGS" else 2)


@pytest.mark.parametrize(("pixels", "shape"), [(PIXELS, (3, 5)), (None, None)])
@pytest.mark.parametrize("estimate", [ESTIMATE, WITH_BUDGET])
def test_a_result_comes_back_whole(tmp_path, estimate, pixels, shape):
    write_result(tmp_path / "result.fits", estimate, pixels, shape)
    stored = read_result(tmp_path / "result.fits")
    np.testing.assert_equal(dataclasses.asdict(stored.estimate), dataclasses.asdict(estimate))
    np.testing.assert_equal(stored[1:], (pixels, shape))


def test_the_budget_and_the_field_as_seen_are_where_the_manual_says(tmp_path):
    write_result(tmp_path / "result.fits", WITH_BUDGET, PIXELS, (3, 5))
    with fits.open(tmp_path / "result.fits") as units:
        notes = json.loads(units["NOTES"].data.tobytes(), parse_constant=pytest.fail)
        assert (units["AS_SEEN_RE"].data[0, 4], units["AS_SEEN_IM"].data[0, 4]) == (6, -8)
        assert [each["name"] for each in notes["terms"]] == ["noise", "model", "ghost"]
        assert [each["passed"] for each in notes["tests"]] == [True, False]
        assert units["BUDGET"].data[2, 1, 1] == pytest.approx(0.2)
        assert np.linalg.norm(units["BUDGET"].data[:, 1, 1]) == pytest.approx(units["SIGMA_IM"].data[0, 4])


def test_a_cut_result_is_refused(tmp_path):
    path = tmp_path / "result.fits"
    write_result(path, ESTIMATE, PIXELS, (3, 5))
    whole = path.read_bytes()
    for length in (0, 100, 2880, 2880 * 4 + 10, len(whole) - 2880 * 2, len(whole) - 2870):
        path.write_bytes(whole[:length])
        with pytest.raises(RecordError, match=r"result\.fits"):
            read_result(path)
