import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits

from labctl.analysis import Estimate, Measurement, compare, regress
from labctl.analysis.comparing.jones_pupils import compare_jones
from labctl.bench.loading import load_bench
from labctl.errors import InputError, MeasurementError
from labctl.records.atomic import write_json
from labctl.records.folder import RunFolder
from labctl.records.jones import write_jones
from labctl.sensing.checks import DOUBT, Check
from labctl.sensing.retrieval.jones_pupil import JonesPupil
from tests.analysis.witness import PIXELS, SHAPE, crossed_plan, measurement_arrays, offset_plan, witness
from tests.commands import labctl


def speckles(seed, count=400):
    return 1e-6 * np.random.default_rng(seed).normal(size=(count, 2)) @ [1, 1j]


def measured(field, sigma_re=1e-8, sigma_im=3e-8, seed=0):
    noise = np.random.default_rng(seed + 100).normal(size=(len(field), 2)) @ [sigma_re, 1j * sigma_im]
    sigmas = [np.full(len(field), sigma) for sigma in (sigma_re, sigma_im)]
    flags = np.zeros(len(field), int)
    return Estimate(field + noise, *sigmas, *sigmas, flags, 0 * field, 1.0, 1, 0.0, np.zeros(0), ())


TRUTH = speckles(1)


def test_the_true_model_is_accepted_whatever_its_phase():
    outcomes = [compare(measured(TRUTH, seed=seed), TRUTH * np.exp(-2j)) for seed in range(250)]
    assert sum(each.verdict != "agrees" for each in outcomes) <= 2
    assert np.mean([each.reduced_chi_square for each in outcomes]) == pytest.approx(1, abs=0.02)
    assert np.std([(each.scale - 1) / each.scale_sigma for each in outcomes]) == pytest.approx(1, abs=0.25)
    assert np.mean([each.phase_deg for each in outcomes]) == pytest.approx(np.degrees(2), abs=0.1)
    assert outcomes[0].degrees_of_freedom == 799


@pytest.mark.parametrize("reference", [TRUTH, speckles(2)])
@pytest.mark.parametrize("is_swapped", [False, True])
def test_a_side_that_is_not_trusted_gives_no_verdict(reference, is_swapped):
    doubted = measured(TRUTH).with_checks(Check("the drift", 2.0, 1.0, "Let the bench settle."))
    sides = [doubted, measured(reference, seed=1)]
    outcome = compare(*sides[:: -1 if is_swapped else 1])
    assert outcome.verdict == "inconclusive"
    assert f"{'reference' if is_swapped else 'measured field'} is not trusted" in outcome.explanation
    assert "the drift is 2" in outcome.explanation and "agree" not in outcome.explanation


def test_a_jones_pupil_that_its_run_doubted_gives_no_verdict(tmp_path):
    generator, designed = np.random.default_rng(0), np.eye(2)[..., None, None] * np.ones((16, 16), complex)
    terms = 1e-3 * generator.normal(size=(9, 3, 16, 16, 2)) @ [1, 1j]
    pupil = JonesPupil(1e-6, designed, np.ones((16, 16), bool), terms[0], 0.01 * terms[1:])
    write_jones(folder := RunFolder(tmp_path), pupil, {})
    assert compare_jones(folder.jones_path, folder.jones_path, None, 0.0).verdict == "agrees"
    folder.write_summary({"warnings": [f"{DOUBT}: the poses disagree."]})
    outcome = compare_jones(folder.jones_path, folder.jones_path, None, 0.0)
    assert outcome.verdict == "inconclusive" and "the poses disagree" in outcome.explanation


PLACES = np.argwhere(np.ones((16, 25))) + np.array([140, 90])


def sloped(field, slope_deg, places=PLACES):
    return field * np.exp(-1j * np.radians(40 + (places - places.mean(axis=0)) @ slope_deg))


@pytest.mark.parametrize("slope_deg", [(0.7, -0.4), (-9.0, 6.0)])
def test_a_slope_of_the_phase_is_fitted_where_the_pixels_are_known(slope_deg):
    assert compare(measured(TRUTH), sloped(TRUTH, slope_deg)).verdict == "disagrees"
    outcome = compare(measured(TRUTH), sloped(TRUTH, slope_deg), pixels=PLACES)
    assert (outcome.verdict, outcome.degrees_of_freedom) == ("agrees", 797)
    assert outcome.phase_slope_deg_per_pixel == pytest.approx(slope_deg, abs=0.05)
    assert (outcome.phase_deg, outcome.scale) == (pytest.approx(40, abs=0.3), pytest.approx(1, abs=0.005))
    assert outcome.correlation > 0.999
    twin = compare(measured(TRUTH), sloped(TRUTH.conj(), slope_deg), pixels=PLACES)
    assert "conjugate does agree" in twin.explanation


def test_a_slope_is_fitted_only_as_far_as_the_pixels_allow():
    few = compare(measured(TRUTH[:12]), TRUTH[:12], pixels=PLACES[:12])
    assert (few.phase_slope_deg_per_pixel, few.degrees_of_freedom) == (None, 23)
    row = compare(measured(TRUTH[:25]), sloped(TRUTH[:25], (0, 2), PLACES[:25]), pixels=PLACES[:25])
    assert (row.phase_slope_deg_per_pixel, row.degrees_of_freedom) == (pytest.approx((0, 2), abs=0.2), 48)
    with pytest.raises(InputError, match="pixels"):
        compare(measured(TRUTH), TRUTH, pixels=PLACES.T)


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (speckles(2), "disagree"),
        (TRUTH + 0.02 * speckles(2), "disagree"),
        (0 * TRUTH, "disagree"),
        (TRUTH * np.exp(1e-3j * (PLACES[:, 1] - 102) ** 2), "disagree"),
        (TRUTH / 1.25, "pattern is right, but the measured field is 1.2"),
        (TRUTH * 1e-4, "pattern is right"),
        (TRUTH.conj(), "conjugate does agree"),
    ],
)
def test_a_wrong_model_is_rejected_with_its_likely_cause(model, words):
    outcome = compare(measured(TRUTH), model, pixels=PLACES)
    assert outcome.verdict == "disagrees"
    assert words in outcome.explanation


def test_the_correlation_is_that_of_the_closed_form():
    outcome = compare(measured(speckles(1, 20_000)), speckles(1, 20_000) + 0.75 * speckles(2, 20_000))
    assert outcome.correlation == pytest.approx(1 / np.hypot(1, 0.75), abs=0.01)


def test_a_tolerance_admits_a_model_that_good_and_no_worse():
    verdicts = [
        compare(measured(TRUTH), TRUTH + error * speckles(2), tolerance=0.1).verdict for error in (0.09, 0.15)
    ]
    assert verdicts == ["agrees", "disagrees"]


def test_noise_is_taken_out_of_the_intensity_moments_and_the_scale():
    field = speckles(3, 600_000)
    outcome = compare(measured(field, 5e-7, 9e-7), measured(field, 8e-7, 3e-7, seed=1))
    intensity = np.abs(field) ** 2
    for side in ("measured", "reference"):
        assert getattr(outcome, f"{side}_intensity_mean") == pytest.approx(intensity.mean(), rel=0.01, abs=0)
        assert getattr(outcome, f"{side}_intensity_variance") == pytest.approx(
            intensity.var(), rel=0.04, abs=0
        )
    assert outcome.scale == pytest.approx(1, abs=0.01)


def test_two_runs_are_judged_by_both_error_bars_turned_into_one_frame():
    field = speckles(1, 5000)
    outcome = compare(measured(field), measured(1j * field, 1e-9, 9e-8, seed=1))
    assert outcome.verdict == "agrees"
    assert outcome.reduced_chi_square == pytest.approx(1, abs=0.15)


def test_data_that_test_nothing_give_no_verdict():
    assert compare(measured(TRUTH, 1e-5, 1e-5), TRUTH).verdict == "inconclusive"
    assert compare(measured(TRUTH), measured(speckles(2), 1e-4, 1e-4, seed=1)).verdict == "inconclusive"
    assert (
        compare(replace(measured(TRUTH), flags=np.sign(np.arange(400) % 4)), TRUTH).verdict == "inconclusive"
    )
    with pytest.raises(MeasurementError, match="only 0 of 400"):
        compare(measured(TRUTH), TRUTH * np.nan)


def test_a_few_wild_pixels_neither_reject_nor_accept_unless_they_are_flagged():
    is_wild = np.arange(400) < 2
    estimate = measured(TRUTH + 4e-7 * is_wild)
    assert "2 of the pixels" in compare(estimate, TRUTH).explanation
    assert compare(estimate, TRUTH).verdict == "inconclusive"
    assert compare(replace(estimate, flags=is_wild.astype(int)), TRUTH).verdict == "agrees"


def test_both_methods_agree_with_hcipy_and_each_other():
    crossed, offset = (
        regress(Measurement(**measurement_arrays(plan, seed)))
        for seed, plan in enumerate((crossed_plan(6), offset_plan(2)))
    )
    for first, second in ((crossed, witness().cross), (offset, witness().cross), (crossed, offset)):
        assert compare(first, second).verdict == "agrees"
    assert compare(offset, witness().cross_matrix.sum(axis=1)).verdict == "disagrees"


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    folder = tmp_path_factory.mktemp("results")
    for seed, kept in enumerate((slice(None), slice(None, 9, -1))):
        arrays = measurement_arrays(offset_plan(2), seed)
        for name in ("counts", "dominant", "probe_dominant", "probe_cross"):
            arrays[name] = arrays[name][..., kept]
        np.savez(folder / f"{seed}.npz", **arrays | {"pixels": PIXELS[kept]})
        labctl("regress", folder / f"{seed}.npz", "--out", folder / str(seed), "--no-report")
    return folder


def test_the_command_writes_figures_a_residual_map_and_a_page(results, tmp_path):
    image = np.zeros(SHAPE, complex)
    image[*PIXELS.T] = sloped(witness().cross, (3, -2), PIXELS)
    fits.writeto(tmp_path / "predicted.fits", np.array([image.real, image.imag]))
    assert "fields agree" in labctl(
        "compare", results / "0", tmp_path / "predicted.fits", "--out", tmp_path / "out"
    )
    figures = json.loads((tmp_path / "out/comparison.json").read_text())
    assert (figures["verdict"], figures["pixels_used"], figures["format_version"]) == ("agrees", 60, 1)
    assert figures["phase_slope_deg_per_pixel"] == pytest.approx([3, -2], abs=0.3)
    pulls = [
        fits.getdata(tmp_path / "out/residual.fits", f"OVER_SIGMA_{part}")[*PIXELS.T] for part in ("RE", "IM")
    ]
    assert np.sum(np.square(pulls)) == pytest.approx(figures["chi_square"])
    assert (tmp_path / "out/comparison.html").read_text(encoding="utf-8").count("data:image/svg") == 2


def test_two_results_are_matched_by_pixel(results):
    printed = labctl("compare", results / "0/result.fits", results / "1")
    assert "50 of 60" in printed
    assert "fields agree" in printed
    assert "tests nothing" in labctl("compare", results / "0", results / "0")


def test_the_command_says_what_it_lacks(results, tmp_path):
    np.save(tmp_path / "short.npy", witness().cross[:-1])
    for arguments, message in [
        ((), "one thing to compare with"),
        (("--bench", "paper"), "does not record the mirror's command"),
        ((tmp_path / "short.npy",), "vector of 60 pixels"),
    ]:
        with pytest.raises(InputError, match=message):
            labctl("compare", results / "0", *arguments)


def test_a_predicted_vector_is_matched_by_the_pixels_that_it_lists(results, tmp_path):
    path, field = tmp_path / "predicted.npz", witness().cross
    for arrays in ({"cross": field}, {"cross": field[::-1], "pixels": PIXELS[::-1]}):
        np.savez(path, **arrays)
        assert "fields agree" in labctl("compare", results / "0", path)
    np.savez(path, cross=field, pixels=PIXELS + 100)
    with pytest.raises(InputError, match="shares no pixel"):
        labctl("compare", results / "0", path)


def test_results_on_other_pixels_or_of_another_hole_are_not_quietly_compared(results, small_bench, tmp_path):
    for name, scale, command_rad in (("a", 3.0, 0.0), ("b", 3.0, 0.1), ("c", 3.1, 0.0)):
        folder = RunFolder(shutil.copytree(results / "0", tmp_path / name))
        bench = load_bench(small_bench, {"camera.pixels_per_lambda_over_d": scale}).model_dump(mode="json")
        write_json(folder.description_path, folder.description() | {"bench": bench})
        folder.keep("command_rad", command_rad * (-1) ** np.arange(256))
    printed = labctl("compare", tmp_path / "a", tmp_path / "b", "--out", tmp_path / "out")
    assert "commands differ, by 0.1 rad rms" in printed
    with pytest.raises(InputError, match="differ in star_pixel or plate scale"):
        labctl("compare", tmp_path / "a", tmp_path / "c")
