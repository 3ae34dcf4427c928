"""From a fit to an estimate: the terms of σ, and each pixel's flags."""

import numpy as np

from labctl.arrays import BooleanArray, IntegerArray, RealArray
from labctl.sensing.fields import intensity
from labctl.sensing.regression.cycles import Cycles
from labctl.sensing.regression.estimate import Estimate, Flag, Term, total_sigmas
from labctl.sensing.regression.joint_fit import Fit
from labctl.sensing.regression.judgements import WIDE_PRIOR
from labctl.sensing.regression.likelihood import Misfit
from labctl.sensing.regression.multistart import Solutions
from labctl.sensing.regression.stops import Pairs
from labctl.sensing.regression.unknowns import Own, Shared, are_seen_open

#: A rival whose deviance is within this of the best has odds better than 1 in 400.
_AMBIGUOUS_GAP = 12.0
#: A pixel is ill-conditioned if its error ellipse is this long for its width, and also this long against the
#: typical field.
_ILL_CONDITIONED_RATIO, _ILL_CONDITIONED_ERROR = 10.0, 0.05

SOURCES = {
    "noise": "Photon and read noise, from the curvature of the likelihood.",
    "probes": "Errors in each probe's fields, as large as the probes' disagreement shows them to be.",
    "misfit": "Scatter that no fitted error explains, such as jitter's, counted as noise.",
    "optics": "Errors that all probes share, as a share of the fitted optics' error on held-out images.",
    "scale": "The probes' mean departure from their modelled strength, which a wrong flux scale would cause.",
    "band": "What is in doubt of the correction from the band to its central wavelength.",
    "drift": "The scatter between cycles beyond their noise, and their trend up to the end of the run.",
    "turning": "The hole's change with the analyzer's angle, extrapolated beyond the terms that were fitted.",
    "halves": "What the two halves of the probes differ by, beyond all the terms above.",
}


def estimate_of(pairs: Pairs, fit: Fit, solutions: Solutions, as_modelled: Misfit) -> Estimate:
    """With the terms that all estimators have. `as_modelled` is the misfit before any probe error."""
    given, misfit = pairs.measurement, fit.misfit()
    covariance, noise_covariance = fit.covariances.swapaxes(0, 1)
    blank = np.where(_is_answered(fit, noise_covariance), 1.0, np.nan)
    cross = fit.cross * blank
    fitted, noise = np.einsum("mii->im", covariance), np.einsum("mii->im", noise_covariance)
    variances = {
        "noise": noise + solutions.far_variance.T,
        "probes": (fitted - noise) * (fit.unknowns.kinds.size > 2),
        "misfit": fitted * (misfit.inflation() - 1),
    }
    terms = tuple(
        Term(name, SOURCES[name], *np.sqrt(np.maximum(variance, 0)) * blank)
        for name, variance in variances.items()
        if name == "noise" or variance.any()
    )
    sigma_re, sigma_im = total_sigmas(terms)
    tolerance = as_modelled.reduced if as_modelled.is_significant else 1.0
    flags = (
        Flag.AMBIGUOUS * (solutions.rival_gap < _AMBIGUOUS_GAP * tolerance)
        + Flag.ILL_CONDITIONED * _is_ill_conditioned(intensity(cross), noise_covariance, solutions)
        + Flag.POOR_FIT * misfit.outliers()
    )
    estimate = Estimate(
        cross=cross,
        sigma_re=sigma_re,
        sigma_im=sigma_im,
        statistical_sigma_re=terms[0].sigma_re,
        statistical_sigma_im=terms[0].sigma_im,
        flags=np.asarray(flags, np.int16) | saturation_flags(pairs),
        dominant=given.dominant + fit.value(Own.DOMINANT),
        reduced_chi_square=as_modelled.reduced,
        degrees_of_freedom=round(float(as_modelled.degrees.sum())),
        model_error=dominant_error(fit) if is_offset(pairs) else cross_error(fit),
        angle_errors_deg=np.zeros(0),
        warnings=(),
        terms=terms,
    )
    return widened(
        estimate,
        optics=given.shared_error**2 * intensity(cross),
        scale=scale_error(pairs, fit) ** 2 * intensity(cross),
        band=given.cross_variance,
    )


def widened(estimate: Estimate, **mean_squares: RealArray | float) -> Estimate:
    """With those of these terms that are not zero."""
    for name, mean_square in mean_squares.items():
        if np.any(np.greater(mean_square, 0)):
            estimate = estimate.with_term(name, mean_square, SOURCES[name])
    return estimate


def with_motion(estimate: Estimate, cycles: Cycles) -> Estimate:
    return widened(estimate, drift=cycles.drift_variance, turning=cycles.unseen_variance)


def with_unseen_turning(estimate: Estimate, pairs: Pairs) -> Estimate:
    """One visit cannot show the square of the angle in the field, which passes for α."""
    turning_per_rad = np.degrees(pairs.measurement.turning_per_deg)
    return widened(estimate, turning=(turning_per_rad * _near_tangents(pairs).max() ** 2) ** 2)


def saturation_flags(pairs: Pairs) -> IntegerArray:
    return np.where(pairs.usable.all(axis=0), 0, Flag.SATURATED).astype(np.int16)


def is_offset(pairs: Pairs) -> bool:
    """Whether the reference wave is what the analyzer lets through of px, and not py."""
    let_through = _near_tangents(pairs)[:, None] * pairs.measurement.probe_dominant
    return bool(np.linalg.norm(let_through) > np.linalg.norm(pairs.measurement.probe_cross))


def dominant_error(fit: Fit) -> float:
    return fit.probe_error(Own.AMPLITUDE, Own.PHASE, Own.EVEN, Own.EVEN)


def cross_error(fit: Fit) -> float:
    return fit.probe_error(Own.CROSS_PROBE, Own.CROSS_PROBE)


def scale_error(pairs: Pairs, fit: Fit) -> float:
    """How much stronger than modelled the probes are, on average."""
    if are_seen_open(pairs) and fit.unknowns.amplitudes_measured:
        return float(fit.shared_values(Shared.PROBE_GAIN).mean() * WIDE_PRIOR)
    return pairs.measurement.scale_error


def _near_tangents(pairs: Pairs) -> RealArray:
    tangents = np.abs(np.tan(pairs.angle_rad))
    return np.where(tangents < 1, tangents, 0)


def _is_answered(fit: Fit, noise_covariance: RealArray) -> BooleanArray:
    given = fit.model.given
    informative = (given.usable & (np.abs(np.cos(given.angle_rad)) > 0.1)).sum(axis=1)
    minor, major = np.linalg.eigvalsh(noise_covariance).T
    # Both of its parts are settled by the counts, and not by their priors.
    is_settled = fit.determined[:, :2].sum(axis=1) > 1.5
    return np.asarray(
        (informative >= 2) & is_settled & np.isfinite(fit.cross) & (major < 1e6 * np.abs(minor))
    )


def _is_ill_conditioned(
    contrast: RealArray, noise_covariance: RealArray, solutions: Solutions
) -> BooleanArray:
    unanswered = np.isnan(contrast)
    typical = 0.0 if unanswered.all() else np.nanmedian(contrast)
    (minor, major), far = np.linalg.eigvalsh(noise_covariance).T, solutions.far_variance.sum(axis=1)
    is_narrow = (major > _ILL_CONDITIONED_RATIO**2 * minor) | (far > major)
    return np.asarray(unanswered | (is_narrow & (major + far > _ILL_CONDITIONED_ERROR**2 * typical)))
