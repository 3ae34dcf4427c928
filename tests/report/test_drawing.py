import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.backends.backend_agg import FigureCanvasAgg

from labctl.optics.detector import DetectorGeometry
from labctl.report.drawing import markup
from labctl.report.drawing.maps import Grid, HoleMaps, Map, MapSheet, Scale, border_of
from labctl.report.drawing.residuals import Residuals, parts_of
from labctl.report.drawing.sheet import house_style
from labctl.report.sections.images import draw_whole
from labctl.sensing.regression.scoring import score
from tests.report.pages import noisy_estimate


@pytest.fixture(autouse=True)
def _style():
    with house_style():
        yield


def red_spot_by_the_axes(sheet):
    """Where a reader finds the red pixels, going by the rendered picture and its tick labels alone."""
    canvas = FigureCanvasAgg(sheet.figure)
    canvas.draw()
    colours = np.asarray(canvas.buffer_rgba())[:215].astype(int)
    y, x = np.argwhere(colours[..., 0] - colours[..., 1:3].max(axis=-1) > 60).mean(axis=0) + 0.5
    ticks = {"center": [], "right": []}
    for artist in sheet.figure.artists:
        text = getattr(artist, "get_text", str)().replace("−", "-")
        if text.lstrip("-").replace(".", "").isdigit() and artist.get_position()[1] < 240:
            ticks[artist.get_horizontalalignment()].append((*artist.get_position(), float(text)))
    across, up = np.array(ticks["center"]), np.array(ticks["right"])
    # A label's baseline lies 3.7 points below its tick.
    return (
        np.polyval(np.polyfit(across[:, 0], across[:, 2], 1), x),
        np.polyval(np.polyfit(up[:, 1] - 3.7, up[:, 2], 1), y),
    )


def test_a_pixel_of_the_hole_appears_at_its_place_in_lambda_over_d():
    pixels = np.argwhere(np.ones((12, 20), bool)) + np.array([30, 2])
    values = (pixels == [39, 5]).all(axis=1).astype(float)
    sheet = MapSheet(1)
    maps = HoleMaps(sheet, pixels, DetectorGeometry((24.0, 28.5), 3.0))
    maps.draw((0, 0), "", values, Scale.signed(values, ""))
    assert red_spot_by_the_axes(sheet) == pytest.approx(((5 - 28.5) / 3, (39 - 24) / 3), abs=0.05)


def test_a_large_detector_is_binned_without_moving_anything():
    image = np.zeros((700, 1301))
    image[600:660, 90:150] = 1
    survey = {"contrast": image, "star_pixel": (350.0, 650.0), "pixels_per_lambda_over_d": 10.0}
    sheet = MapSheet(1)
    draw_whole(sheet, (0, 0), "", survey, np.array([[5, 1300]]), Scale.signed(image, ""))
    assert max(sheet.canvas.images[0].get_array().shape) <= 512
    assert red_spot_by_the_axes(sheet) == pytest.approx((-53.05, 27.95), abs=0.5)


def test_a_mark_lies_on_its_pixel():
    drawn = Map(MapSheet(1), (0, 0), "", np.zeros((2, 4)), Grid(), Scale.signed(np.zeros(1), ""))
    box = drawn.box
    assert box.width == 2 * box.height
    assert drawn.place(np.array([0, 3])) == (box.right - box.width / 8, box.bottom - box.height / 4)


def test_a_ring_is_outlined_inside_and_out():
    ring = np.ones((3, 4), bool)
    ring[1, 1] = False
    edges = border_of(ring)
    assert len(edges) == 2 * (3 + 4) + 4
    assert [[0.5, 0.5], [0.5, 1.5]] in edges.tolist() and edges.max(axis=(0, 1)).tolist() == [2.5, 3.5]


def test_a_log_scale_tells_no_value_from_no_light():
    scale = Scale(1e-12, 1e-8, "", "gray", is_log=True)
    middle, negative, zero, missing = scale.paint(np.array([1e-10, -1e-11, 0.0, np.nan]))[:, :3].tolist()
    assert middle[0] == pytest.approx(128, abs=1) and negative == zero == [0, 0, 0] != missing
    assert scale.ticks()[2] == (pytest.approx(0.5), "10⁻¹⁰")


@given(st.floats(-30, 30), st.floats(0, 15))
def test_every_log_bar_has_labels_enough_to_read(exponent, decades):
    ticks = Scale.logarithmic(10.0 ** np.array([exponent, exponent - decades]), "", 12).ticks()
    assert 2 <= len(ticks) <= 5 and all(-1e-6 <= place <= 1 + 1e-6 for place, _ in ticks)


@given(st.floats(1e-30, 1e30), st.sampled_from([-1, 1]))
def test_a_written_number_reads_back(size, sign):
    plain = str.maketrans("−⁻⁰¹²³⁴⁵⁶⁷⁸⁹", "--0123456789")
    text = markup.number(sign * size).replace("\u00a0×\u00a010", "e").translate(plain)
    assert float(text) == pytest.approx(sign * size, rel=0.0051, abs=0)


def test_residuals_lose_the_common_phase_and_keep_each_parts_sigma():
    estimate, truth = noisy_estimate(10_000, phase_rad=1.2)
    comparison = Residuals.of(estimate, truth)
    assert np.array_equal(comparison.values[0], estimate.cross.real)
    assert comparison.pulls.std(axis=1) == pytest.approx([1, 1], abs=0.05)
    assert np.sqrt(np.mean(comparison.pulls**2)) == pytest.approx(score(estimate, truth)["error_over_sigma"])


def test_a_pixel_without_an_answer_has_no_imaginary_part_either():
    assert np.isnan(parts_of(np.array([complex(np.nan, 0)]))).all()
