"""Pages of results that did not come from a run."""

from dataclasses import replace

import matplotlib
import numpy as np
import pytest

from labctl.errors import RecordError
from labctl.report import write_report
from labctl.sensing.checks import Check
from labctl.sensing.regression.estimate import CONTRADICTION, Flag
from tests.report.pages import Page, folder_with, noisy_estimate

MAPS, BY_PIXEL = "The cross field in the hole", "Real and imaginary parts, pixel by pixel"


def square(side):
    return np.argwhere(np.ones((side, side), bool))


def test_without_pixels_there_are_error_bars_but_no_maps(tmp_path):
    page = Page(folder_with(tmp_path, noisy_estimate(30)[0]))
    assert list(page.figures) == [BY_PIXEL] and "real (10⁻⁶ √contrast)" in page.figures[BY_PIXEL]


def test_flags_gaps_and_the_regressions_warnings_are_shown(tmp_path):
    estimate, _ = noisy_estimate(49)
    estimate.cross[3], estimate.sigma_re[3], estimate.sigma_im[7] = np.nan, np.nan, np.inf
    estimate.flags[[3, 7, 9]] = Flag.ILL_CONDITIONED, Flag.ILL_CONDITIONED, Flag.AMBIGUOUS
    page = Page(folder_with(tmp_path, replace(estimate, warnings=(CONTRADICTION,)), square(7)))
    assert all(text in page.top for text in ("2 warnings", CONTRADICTION, "No answer in 1 of 49 pixels"))
    assert "ILL_CONDITIONED2" in page.text and "AMBIGUOUS1" in page.text
    assert "its error bars are not all finite" in page.text
    assert "flagged" in page.figures[BY_PIXEL]
    # With no bench the plate scale is not known.
    assert "column (pixels)" in page.figures[MAPS] and "x (λ/D)" not in page.figures[MAPS]


def test_the_budget_lists_each_term_test_and_assumption(tmp_path):
    plain, _ = noisy_estimate(30)
    estimate = plain.with_term("ghost", 3 * (1e-7**2 + 4e-7**2), "A <ghost>.").assuming(
        "The camera is linear."
    )
    estimate = estimate.with_checks(
        Check("the drift", 0.25, 0.1, "Let it settle.", "%"),
        Check("the halves", 1.2, 3.0, "Calibrate.", "σ"),
        Check("the matrix, which is unused,", 0.37, np.inf, "", "%"),
    )
    text = Page(folder_with(tmp_path, estimate)).text
    assert "7.1 × 10⁻⁷75 %A <ghost>." in text and "8.2 × 10⁻⁷100 %" in text
    assert "The drift25 %10 %FAILED. Let it settle.The halves1.2 σ3 σPassed" in text
    assert "The matrix, which is unused37 %noneFor the record" in text
    assert "Assumed, and not testedThe camera is linear." in text


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("side", [1, 3])
def test_a_result_with_no_answer_says_so(tmp_path, side):
    estimate, truth = noisy_estimate(side**2)
    for values in (estimate.cross, estimate.sigma_re, estimate.sigma_im, estimate.dominant):
        values[:] = np.nan
    assert "The data give no answer" in Page(folder_with(tmp_path, estimate, square(side), truth)).text


def test_error_bars_that_miss_the_truth_are_a_warning(tmp_path):
    estimate, truth = noisy_estimate(67**2)
    estimate.cross[100] = truth[100] + 50 * estimate.sigma_re[100]
    page = Page(folder_with(tmp_path, estimate, square(67), truth, error_over_sigma=1.8))
    assert "do not cover the truth" in page.top
    assert any(
        "largest 50" in text or "largest 49" in text for text in page.figures["Against the simulator's truth"]
    )
    assert (tmp_path / "report.html").stat().st_size < 5e6


def test_the_page_is_repeatable_whatever_matplotlib_is_set_to(tmp_path):
    folder = folder_with(tmp_path, noisy_estimate(4)[0])
    first = write_report(folder).read_bytes()
    with matplotlib.rc_context({"text.usetex": True, "savefig.bbox": "tight", "axes.facecolor": "black"}):
        assert write_report(folder).read_bytes() == first
        assert matplotlib.rcParams["text.usetex"]


def test_a_folder_that_is_no_run_is_refused(tmp_path):
    with pytest.raises(RecordError, match="not a run"):
        write_report(tmp_path)
    assert not list(tmp_path.iterdir())
