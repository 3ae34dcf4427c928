from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize

from labctl.sensing.regression.cross_field import regress
from labctl.sensing.regression.estimate import Flag
from labctl.sensing.regression.likelihood import Exposures
from labctl.sensing.regression.mean_counts import CountModel
from labctl.sensing.regression.measurement import Measurement
from labctl.sensing.regression.scoring import score
from labctl.sensing.regression.stops import Pairs, probe_numbers
from labctl.sensing.regression.unknowns import of_one_visit
from tests.sensing.synthetic import crossed, observe, offset

#: More light does not steady error / σ: only more pixels do. With these it scatters by 0.016.
MANY = 1000


def test_error_bars_hold_in_each_pixel_over_many_noise_draws():
    measurement, truth = crossed(0, pixels=10)
    draws = 1500
    # The draws stand side by side, as so many copies of the ten pixels.
    names = ("dominant", "probe_dominant", "probe_cross")
    measurement = replace(measurement, **{name: np.tile(getattr(measurement, name), draws) for name in names})
    truth = np.tile(truth, draws)
    fields = measurement.dominant + measurement.probe_dominant, truth + measurement.probe_cross
    counts = observe(np.random.default_rng(1), *fields, np.zeros(5), measurement.photons)
    estimate = regress(replace(measurement, counts=counts), starts=8)
    error = estimate.cross - truth
    pulls = np.reshape([error.real / estimate.sigma_re, error.imag / estimate.sigma_im], (2, draws, 10))
    np.testing.assert_allclose(np.std(pulls, axis=1), 1, atol=0.11)
    np.testing.assert_allclose(np.mean(pulls, axis=1), 0, atol=0.16)
    assert np.mean(np.abs(pulls) < 1) == pytest.approx(0.683, abs=0.02)


@pytest.mark.parametrize(
    "conditions",
    [
        {},
        {"probes": 3},
        {"probes": 40},
        {"photons": 2e12},
        {"photons": 1e13, "read_noise": 10.0, "background": 50.0},
    ],
)
def test_crossed_is_right_to_its_error_bars(conditions):
    measurement, truth = crossed(2, pixels=2 * MANY, **conditions)
    estimate = regress(measurement)
    assert score(estimate, truth)["error_over_sigma"] == pytest.approx(1, abs=0.12)
    assert estimate.reduced_chi_square == pytest.approx(1, abs=0.2)
    assert not estimate.summary()["model_contradicted"]


def test_strong_probes_reach_the_photon_limit():
    measurement, _ = crossed(3, probes=8)
    strong = replace(
        measurement,
        probe_cross=measurement.probe_cross[1:] * 100,
        probe_dominant=0 * measurement.probe_dominant[1:],
    )
    counts = 1e15 * np.abs(strong.probe_cross) ** 2
    estimate = regress(replace(strong, counts=counts, photons=strong.photons[1:]))
    np.testing.assert_allclose(estimate.sigma_re, 1 / np.sqrt(2 * 8e15), rtol=1e-3)


def test_the_optimum_is_the_one_that_scipy_finds():
    measurement, truth = crossed(4, pixels=5)
    estimate = regress(measurement)
    for pixel, start in enumerate(truth):
        dominant = (measurement.dominant + measurement.probe_dominant)[:, pixel]

        def cost(x, pixel=pixel, dominant=dominant):
            cross = complex(*x) * 1e-6 + measurement.probe_cross[:, pixel]
            mean = 1e15 * (abs(cross) ** 2 + 5e-6 * abs(dominant) ** 2)
            return np.sum(mean - measurement.counts[:, pixel] * np.log(mean))

        found = minimize(
            cost, [start.real * 1e6, start.imag * 1e6], method="Nelder-Mead", options={"xatol": 1e-6}
        )
        assert abs(complex(*found.x) * 1e-6 - estimate.cross[pixel]) < 0.01 * estimate.sigma_re[pixel]


def test_probes_in_a_line_leave_mirror_images_and_are_flagged():
    probes = np.array([0, 4e-6, -3e-6, 7e-6])[:, None] * np.ones(20, complex)
    truth = 3e-6 * np.exp(1j * np.linspace(0.5, 2.5, 20))
    photons = np.full(4, 1e15)
    counts = observe(np.random.default_rng(0), 0 * probes, truth + probes, np.zeros(4), photons)
    estimate = regress(Measurement(counts, photons, 0 * truth, 0 * probes, probes, 0.0))
    assert (estimate.flags & Flag.AMBIGUOUS).all()
    assert any("second solution" in text for text in estimate.warnings)
    assert (abs(estimate.cross.imag - truth.imag) < 2 * estimate.sigma_im).all()


def test_saturated_counts_stay_out_of_the_fit_and_are_flagged():
    measurement, truth = crossed(5, probes=5)
    saturated = np.zeros(measurement.counts.shape, bool)
    saturated[2, :10] = saturated[:, 10] = True
    estimate = regress(
        replace(measurement, counts=np.where(saturated, 3.0, measurement.counts), saturated=saturated)
    )
    assert np.flatnonzero(estimate.flags & Flag.SATURATED).tolist() == list(range(11))
    assert np.flatnonzero(np.isnan(estimate.cross)).tolist() == [10]
    assert (abs(estimate.cross - truth) / np.hypot(estimate.sigma_re, estimate.sigma_im))[:10].max() < 5.5


def test_without_probes_there_is_no_answer():
    measurement, _ = crossed(6)
    estimate = regress(
        replace(
            measurement,
            probe_cross=0 * measurement.probe_cross,
            counts=np.tile(measurement.counts[0], (5, 1)),
            leakage=0.0,
        )
    )
    assert (estimate.flags & Flag.ILL_CONDITIONED).all()


def test_one_wild_count_flags_its_pixel_and_spares_the_others():
    measurement, truth = crossed(7, pixels=2 * MANY, probes=6)
    measurement.counts[3, 17] += 60_000
    estimate = regress(measurement)
    flagged = np.flatnonzero(estimate.flags & Flag.POOR_FIT)
    # Noise alone flags one more now and then.
    assert 17 in flagged and len(flagged) <= 3
    pulls = np.delete((estimate.cross - truth).real / estimate.sigma_re, 17)
    assert pulls.std() == pytest.approx(1, abs=0.15)


def test_an_angle_error_is_reported_unless_it_is_fitted():
    measurement, truth = crossed(8, pixels=MANY, angle_error_deg=0.057)
    assert regress(measurement).summary()["model_contradicted"]
    fitted = regress(measurement, fit_angle=True)
    assert fitted.angle_errors_deg == pytest.approx([0.057], abs=0.001)
    assert score(fitted, truth)["error_over_sigma"] == pytest.approx(1, abs=0.12)


def test_wrong_probes_widen_the_error_bars_and_are_reported():
    measurement, truth = crossed(9, pixels=MANY, probes=6, probe_error=0.05)
    estimate = regress(measurement)
    assert estimate.model_error == pytest.approx(0.05, rel=0.15)
    assert estimate.summary()["model_contradicted"]
    assert score(estimate, truth)["error_over_sigma"] == pytest.approx(1, abs=0.2)
    assert np.median(estimate.sigma_re / estimate.statistical_sigma_re) > 3


@pytest.mark.parametrize("faults", [{}, {"angle_error_deg": 0.2}, {"probe_error": 0.03}, {"cross_sign": -1}])
def test_offset_is_right_to_its_error_bars(faults):
    measurement, truth = offset(10, pixels=MANY // 2, **faults)
    estimate = regress(measurement, fit_dominant=True, fit_angle=True)
    scores = score(estimate, truth)
    assert scores["error_over_sigma"] == pytest.approx(1, abs=0.2)
    assert scores["relative_error"] < (0.02 if "probe_error" in faults else 0.005)
    assert any("analyzer.sense" in text for text in estimate.warnings) == ("cross_sign" in faults)


def test_the_joint_fits_slopes_agree_with_finite_differences():
    measurement, truth = offset(11, pixels=3, pairs=2)
    measurement = replace(measurement, photons_error=0.01)
    unknowns = of_one_visit(Pairs(measurement), truth, fit_dominant=True, fit_angle=True)
    model = CountModel(Exposures.of(measurement), unknowns)
    own, shared = np.zeros(unknowns.direction.shape), np.zeros(unknowns.shared_kinds.size)
    own[:, :2] = 0.6, -0.8
    for values, slopes in zip((own, shared), model.slopes(model.light(own, shared)), strict=True):
        for index in range(values.shape[-1]):
            means = []
            for step in (1e-4, -2e-4):
                values[..., index] += step
                means.append(model.light(own, shared).mean)
            values[..., index] += 1e-4
            expected = (means[0] - means[1]) / 2e-4
            np.testing.assert_allclose(slopes[..., index], expected, atol=1e-4 * np.abs(expected).max())


def test_a_wrong_flux_scale_is_reported_and_covered():
    measurement, truth = offset(12)
    estimate = regress(
        replace(measurement, photons=measurement.photons / 0.95), fit_dominant=True, fit_angle=True
    )
    scores = score(estimate, truth)
    assert scores["relative_error"] == pytest.approx(0.025, abs=0.002)
    assert scores["error_over_sigma"] == pytest.approx(1, abs=0.15)
    assert "-2.5 %" in estimate.warnings[0]


def test_a_field_lost_in_the_noise_is_said_to_be():
    def is_called_faint(photons):
        return any("above the noise" in text for text in regress(crossed(13, photons=photons)[0]).warnings)

    assert is_called_faint(1e10)
    assert not is_called_faint(1e13)


def test_rounding_in_an_unprobed_exposure_is_not_taken_for_a_probe():
    measurement, _ = offset(14, pairs=2)
    measurement.probe_dominant[0] = 1e-19
    assert probe_numbers(measurement)[:5].tolist() == [-1, 1, 2, 1, 2]
