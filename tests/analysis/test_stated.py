"""What a list of frames states may be wrong. The error bars then cover, or the result is not trusted."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits

from labctl.analysis import Measurement, read_estimate, regress
from labctl.analysis.regressing.command import regress_files
from labctl.analysis.regressing.measurement_file import checked_measurement
from labctl.analysis.regressing.orientation import with_orientation
from labctl.sensing.regression.stops import Pairs
from tests.analysis.listed import write_list
from tests.analysis.witness import PIXELS, measurement_arrays, offset_plan, witness
from tests.sensing import synthetic


def fitted(folder):
    regress_files(folder, folder / "out", report=False)
    return read_estimate(folder / "out")[0]


def over_sigma(estimate):
    variance = estimate.sigma_re**2 + estimate.sigma_im**2
    return np.sqrt(np.mean(np.abs(estimate.cross - witness().cross) ** 2) / variance.mean())


@pytest.mark.parametrize(
    ("gain", "averaged", "is_trusted"), [(0.5, 1, False), (1, 1, False), (2, 4, False), (1.8, 1, True)]
)
def test_a_wrong_gain_or_exposure_is_covered_and_named(folder, rows, gain, averaged, is_trusted):
    write_list(folder, [row | {"exposure_s": 1.25 * averaged} for row in rows], electrons_per_count=gain)
    estimate = fitted(folder)
    assert over_sigma(estimate) < 1.5
    assert estimate.is_trusted == is_trusted
    assert any("gain, the exposure times" in text for text in estimate.doubts) != is_trusted


@pytest.mark.parametrize("factor", [0.3, 0.9, 1.0, 1.15, 2.5])
def test_cycles_do_not_take_a_wrong_flux_scale_for_wider_angles(factor):
    probes = witness().probes_rad(2, 3e-6)
    plan = [(sign * probe, angle) for angle in (1.2, 0.6, -0.6, -1.2) for probe in probes for sign in (1, -1)]
    measurement = Measurement(**measurement_arrays(plan, photons=1e13))
    estimate = regress(replace(measurement, photons=factor * measurement.photons), fit_dominant=True)
    assert 0.5 < over_sigma(estimate) < 1.6
    assert estimate.is_trusted == (abs(factor - 1) < 0.2)


@pytest.mark.parametrize("flip", [None, "rows"])
def test_frames_that_are_upside_down_with_no_tag_are_found_or_flipped(folder, rows, flip):
    for path in (folder / row["file"] for row in rows):
        fits.writeto(path, fits.getdata(path)[::-1], overwrite=True)
    write_list(folder, rows, flip=flip)
    estimate = fitted(folder)
    assert ["Set `flip: rows`" in text for text in estimate.doubts] == [True] * (flip is None)
    assert (over_sigma(estimate) < 1.5) == estimate.is_trusted


def test_errors_of_the_model_do_not_pass_for_a_flip():
    estimate = regress(Measurement(**measurement_arrays(offset_plan(2))))
    for seed in range(20):
        measurement, _ = synthetic.offset(seed, pixels=len(PIXELS), probe_error=0.02 * seed)
        pairs = Pairs(checked_measurement(replace(measurement, pixels=PIXELS)))
        assert with_orientation(estimate, pairs).is_trusted


def test_the_result_says_that_its_sign_rests_on_the_analyzers_sense(folder, rows):
    write_list(folder, rows, analyzer_sense="y-to-x")
    estimate = fitted(folder)
    assert over_sigma(replace(estimate, cross=-estimate.cross)) < 1.5
    assert any("sense. The other would negate the field" in text for text in estimate.assumptions)
