from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from labctl.records.codec import load, save
from labctl.sensing.checks import Check
from labctl.sensing.regression.error_bars import SOURCES
from labctl.sensing.regression.estimate import Estimate

CROSS = np.array([60 + 80j, 100j, np.nan])
SIGMA, NOISE = np.array([5.0, 5.0, np.nan]), np.array([3.0, 3.0, np.nan])
PLAIN = Estimate(CROSS, SIGMA, SIGMA, NOISE, NOISE, np.zeros(3, int), 0 * CROSS, 1.0, 9, 0.0, np.zeros(0), ())


def test_a_term_widens_sigma_in_quadrature_and_replaces_its_namesake():
    estimate = PLAIN.with_term("ghost", 1e6, "First guess.").with_term("ghost", 2 * 12.0**2, "A ghost.")
    np.testing.assert_allclose([estimate.sigma_re, estimate.sigma_im], [[13, 13, np.nan]] * 2)
    expected = {"noise": 0.03 * 2**0.5, "model": 0.04 * 2**0.5, "ghost": 0.12 * 2**0.5}
    assert estimate.summary()["error_budget"] == pytest.approx(expected)


@pytest.mark.parametrize(("value", "is_trusted"), [(0.1, True), (0.1234, False), (np.nan, False)])
def test_trust_follows_from_the_tests(value, is_trusted):
    estimate = PLAIN.with_checks(Check("the drift", value, 0.1, "Let it settle.", "%"))
    assert estimate.summary()["result_trusted"] is is_trusted
    assert replace(estimate, warnings=()).is_trusted is is_trusted
    assert len(estimate.doubts) == (not is_trusted)


def test_a_failed_test_gives_its_figures_and_its_cure():
    assert PLAIN.with_checks(Check("the drift", 0.1234, 0.1, "Let it settle.", "%")).warnings == (
        "The error bars may not cover: the drift is 12.3 %, and its limit is 10 %. Let it settle.",
    )


def test_the_budget_follows_its_pixels_and_is_stored_as_a_product(tmp_path):
    estimate = replace(PLAIN, as_seen=CROSS + 1).with_term("ghost", np.array([2.0, 8.0, 0.0]), "A ghost.")
    save(tmp_path / "kept.npz", estimate.with_checks(Check("the drift", 1.0, 2.0, "Wait.")).assuming("Luck."))
    moved = load(tmp_path / "kept.npz", Estimate).rearranged(lambda values: values[[1]])
    assert (moved.budget[-1].sigma_im.tolist(), moved.as_seen.tolist()) == ([2.0], [1 + 100j])
    assert (moved.checks[0].passed, moved.assumptions) == (True, ("Luck.",))


def test_the_manual_has_every_term():
    page = (Path(__file__).parents[3] / "docs" / "estimator.md").read_text("utf-8")
    assert [name for name in SOURCES if f"\n| `{name}` |" not in page] == []
