"""The tests that an estimate is put to, what it assumes untested, and what it warns of.

No test needs to know a fault's cause. Each compares the data with themselves, or bounds an allowance in σ.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from labctl.arrays import BooleanArray, RealArray
from labctl.sensing.checks import Check
from labctl.sensing.fields import intensity
from labctl.sensing.regression import error_bars, judgements
from labctl.sensing.regression.cycles import Cycles
from labctl.sensing.regression.estimate import CONTRADICTION, Estimate, Flag
from labctl.sensing.regression.folding import halves_of_the_probes
from labctl.sensing.regression.joint_fit import Fit
from labctl.sensing.regression.likelihood import Misfit
from labctl.sensing.regression.stops import LEAST_OFFSET_DEG, Pairs
from labctl.sensing.regression.unknowns import Shared

#: Noise beyond this share of the typical field earns a warning.
_FAINT_ERROR = 0.4
#: An error of the probes that widens σ by less than this factor is lost in the noise.
_SEEN_WIDENING = 1.2
#: The probes' mean strength is worth a finding from this share.
_SEEN_SCALE_ERROR = 0.01

_HALVES = "the difference between the fields from two halves of the probes"
_CALIBRATE = "Calibrate the optics, and check the bench file's optics and mirror."
_USE_OFFSET = (
    "This method rests on the model's cross matrix. Measure with method=offset, which hardly needs it."
)
_LOOK = "Look in the frames for jitter and light that comes and goes. Check the camera's gain and linearity."
#: What to do about each allowance, when it is the largest.
_CURES = {
    "probes": _CALIBRATE,
    "misfit": _LOOK,
    "halves": _CALIBRATE,
    "drift": "The bench drifted. Let it settle, or take more cycles at smaller angles.",
    "turning": "The hole changes as the analyzer turns. Leave offset_deg unset, or give two small angles.",
}


def on_one_visit(estimate: Estimate, pairs: Pairs, fit: Fit) -> Estimate:
    """Nothing was repeated, so a misfit could be anything, and only a small one is allowed for."""
    is_offset = error_bars.is_offset(pairs)
    as_modelled = Misfit.whole(estimate.reduced_chi_square, estimate.degrees_of_freedom)
    cure = (
        "One visit to each angle cannot show why. Repeat the angles in cycles." if is_offset else _USE_OFFSET
    )
    name = "the factor by which the exposures' disagreement widens σ"
    widening = _widening(estimate) if as_modelled.is_significant else 1.0
    agreement = [Check(name, widening, judgements.UNREPEATED_WIDENING, cure)]
    # Measured amplitudes come with a mirror's rounding, which χ² sees and σ allows for.
    if not (is_offset or fit.unknowns.amplitudes_measured) and as_modelled.degrees.any():
        limit = max(judgements.UNMEASURED_CHI_SQUARE, as_modelled.chance_limit)
        agreement.append(Check("reduced χ² with the probes as modelled", as_modelled.reduced, limit, cure))
    estimate = estimate.with_checks(*agreement, _misfit_left(fit))
    estimate = estimate.assuming("The bench held still while the exposures were taken.")
    if is_offset and not pairs.measurement.turning_per_deg:
        estimate = estimate.assuming("The hole does not change as the analyzer turns.")
    estimate = _concluded(estimate, pairs, fit, is_misfit=not all(each.passed for each in agreement))
    # Cycles do without this warning: uneven jitter flags pixels on any bright bench, and their σ is widened.
    poor = _flagged(estimate, Flag.POOR_FIT, "disagree with their best fit: look for bad pixels or frames")
    return replace(estimate, warnings=(*estimate.warnings, *poor))


def on_cycles(estimate: Estimate, pairs: Pairs, fit: Fit, cycles: Cycles) -> Estimate:
    """`pairs` are the folded exposures. Repeats show that a misfit averages away, so it may be large."""
    estimate = _with_halves_of_the_probes(estimate, pairs)
    if (bare := (pairs.probe < 0) & (np.abs(pairs.angle_rad) < np.radians(LEAST_OFFSET_DEG))).any():
        estimate = estimate.with_checks(_field_against_its_own_light(estimate, fit, bare))
    if len(cycles.shares) > 1:
        estimate = estimate.with_checks(_halves_of_the_cycles(estimate, cycles))
    else:
        estimate = estimate.assuming("The bench held still: one cycle cannot show its drift.")
    if len(cycles.shares) < judgements.ENOUGH_CYCLES:
        share = float(np.sqrt(cycles.drift_variance / _mean(estimate.sigma_re**2 + estimate.sigma_im**2)))
        name = "the share of σ that is drift, which so few cycles give only roughly,"
        drift = Check(name, share, judgements.UNREPEATED_DRIFT, _CURES["drift"], "%")
        estimate = estimate.with_checks(drift, _misfit_left(fit))
    if cycles.terms.shape[1] < 3 and not pairs.measurement.turning_per_deg:
        estimate = estimate.assuming("The hole does not change as the analyzer turns.")
    return _concluded(estimate, pairs, fit, is_misfit=False)


def _concluded(estimate: Estimate, pairs: Pairs, fit: Fit, is_misfit: bool) -> Estimate:
    """With the tests, assumptions and warnings that all estimators have."""
    is_offset = error_bars.is_offset(pairs)
    # As large an error as this would widen σ too little to be seen.
    excess = max(_widening(estimate) ** 2 - 1, 1e-12)
    hidden = estimate.model_error * float(np.sqrt((_SEEN_WIDENING**2 - 1) / excess))
    limit, cure = (
        (judgements.LINEAR_ERROR, _CALIBRATE) if is_offset else (judgements.CROSSED_PROBE_ERROR, _USE_OFFSET)
    )
    reference = Check("the error of the reference wave", estimate.model_error, max(limit, hidden), cure, "%")
    estimate = estimate.with_checks(reference, _allowances(estimate), *_cross_matrix(pairs, fit))
    estimate = estimate.assuming("An error of phase that all probes share is no larger than σ allows for.")
    if not error_bars.scale_error(pairs, fit):
        estimate = estimate.assuming("The flux scale is as given: no probe was taken with the analyzer open.")
    if is_offset:
        estimate = estimate.assuming(
            "The analyzer turns in the stated sense. The other would negate the field, and fit about as well."
        )
    warnings = [*_findings(estimate, pairs, fit), *_advice(estimate)]
    if is_misfit or estimate.model_error > max(judgements.CROSSED_PROBE_ERROR, hidden):
        warnings.insert(
            0,
            f"{CONTRADICTION}: reduced χ² is {estimate.reduced_chi_square:.3g}, and the probe fields are off "
            f"by about {100 * estimate.model_error:.2g} %. The error bars are {_widening(estimate):.2g} "
            "times those of noise alone to allow for it.",
        )
    return replace(estimate, warnings=(*estimate.warnings, *warnings))


def _mean(values: RealArray) -> float:
    """Over the pixels that have an answer."""
    return float(np.nanmean(values)) if np.isfinite(values).any() else float("nan")


def _variance(estimate: Estimate, *names: str) -> RealArray:
    """M: the mean |δα|² of these terms."""
    parts = [each.sigma_re**2 + each.sigma_im**2 for each in estimate.budget if each.name in names]
    return np.asarray(sum(parts, 0 * estimate.sigma_re))


def _relative(estimate: Estimate, mean_square: float) -> float:
    return float(np.sqrt(mean_square / max(_mean(intensity(estimate.cross)), 1e-100)))


def _linear_limit(estimate: Estimate) -> float:
    """Relative to the field. What is no larger than the noise cannot mislead."""
    return max(judgements.LINEAR_ERROR, _relative(estimate, _mean(_variance(estimate, "noise"))))


def _widening(estimate: Estimate) -> float:
    """The typical pixel's σ from the fit, over that from noise alone."""
    ratios = _variance(estimate, "noise", "probes", "misfit") / (_variance(estimate, "noise") + 1e-300)
    return float(np.sqrt(np.nanmedian(ratios))) if np.isfinite(ratios).any() else 1.0


def _with_halves_of_the_probes(estimate: Estimate, pairs: Pairs) -> Estimate:
    """Half of what two halves differ by is an error as large as that of their mean. σ is made to hold it."""
    untested = estimate.assuming("All pairs of probes give the same field. More pairs would test that.")
    if np.unique(pairs.probe[pairs.probe >= 0]).size < 4:
        return untested
    first, second = halves_of_the_probes(pairs)
    if not (known := first.known & second.known & np.isfinite(estimate.cross)).any():
        return untested
    variance = estimate.sigma_re**2 + estimate.sigma_im**2
    # Where a half hardly determines the field, it magnifies every error as it does the noise.
    magnified = np.maximum((first.noise[0, 0] + second.noise[0, 0]) / 4 / _variance(estimate, "noise"), 1)
    sigmas = float(
        np.sqrt(np.mean((intensity((first.cross - second.cross) / 2) / (magnified * variance))[known]))
    )
    estimate = error_bars.widened(estimate, halves=((sigmas / judgements.HALVES_ALLOWED) ** 2 - 1) * variance)
    return estimate.with_checks(Check(_HALVES, sigmas, judgements.DISAGREEMENT, _CALIBRATE, "σ"))


def _halves_of_the_cycles(estimate: Estimate, cycles: Cycles) -> Check:
    is_early = np.arange(len(cycles.shares)) < len(cycles.shares) // 2

    def weights(chosen: BooleanArray) -> RealArray:
        return np.asarray(cycles.shares * chosen / cycles.shares[chosen].sum())

    apart = (weights(is_early) - weights(~is_early)) / 2
    excess = intensity(apart @ cycles.terms[:, 0]) - apart**2 @ cycles.noise[:, 0]
    value = _relative(estimate, max(float(excess[cycles.known].mean()), 0.0))
    name = "the departure of the early and the late cycles from their mean, beyond noise,"
    return Check(name, value, _linear_limit(estimate), _CURES["drift"], "%")


def _field_against_its_own_light(estimate: Estimate, fit: Fit, bare: BooleanArray) -> Check:
    """Strong probes give α, and the `bare` exposures |α|² itself. Other light can only add to that."""
    given, known = fit.model.given, np.isfinite(estimate.cross)[:, None]
    own = given.photons * intensity(fit.model.light(fit.own, fit.shared).through)
    spread = 2 * own * given.photons * (estimate.sigma_re**2 + estimate.sigma_im**2)[:, None]
    chosen = given.usable & bare & known
    excess, variance = (own + given.offset - given.counts)[chosen], (own + given.offset + spread)[chosen]
    # A wrong black level takes the same from every pixel, and pairs of probes do not feel it.
    excess = np.maximum(excess - max(np.median(excess) if excess.size else 0, 0), 0)
    name = "the excess of the field's intensity over the light at crossed with no probe"
    cure = "Check the dark frames and the camera's linearity, and use two angles on each side of crossed."
    # Chance gives half of the pixels an excess.
    return Check(name, float(np.sqrt(2 * _mean(excess**2 / variance))), judgements.DISAGREEMENT, cure, "σ")


def _misfit_left(fit: Fit) -> Check:
    misfit = fit.misfit()
    left = misfit.of(~misfit.outliers())
    name, limit = "reduced χ² with every fitted error allowed for", judgements.UNREPEATED_CHI_SQUARE
    if np.isnan(left.reduced):
        return Check(
            name, left.reduced, limit, "No exposure is left over to test the model. Take more probes."
        )
    return Check(name, left.reduced, max(limit, left.chance_limit), _LOOK)


def _allowances(estimate: Estimate) -> Check:
    """Those that the data gave, to first order."""
    sizes = {name: _mean(_variance(estimate, name)) for name in _CURES}
    name = "the allowance for the probes, the misfit, drift and turning together"
    return Check(
        name,
        _relative(estimate, sum(sizes.values())),
        _linear_limit(estimate),
        _CURES[max(sizes, key=sizes.__getitem__)],
        "%",
    )


def _cross_gain_error(fit: Fit) -> float:
    return float(fit.shared_values(Shared.CROSS_GAIN).sum() * judgements.WIDE_PRIOR)


def _cross_matrix(pairs: Pairs, fit: Fit) -> Iterator[Check]:
    """For the record. Birefringence puts it off on any real bench."""
    if error_bars.is_offset(pairs) and fit.learnt:
        name = "the error of the model's cross matrix, on which this method hardly depends,"
        yield Check(
            name, float(np.hypot(error_bars.cross_error(fit), _cross_gain_error(fit))), np.inf, "", "%"
        )


def _findings(estimate: Estimate, pairs: Pairs, fit: Fit) -> Iterator[str]:
    # A fit that failed its tests can give any sign. But a wrong sign alone sets the probes' halves apart.
    if _cross_gain_error(fit) < -1 and all(each.passed or each.name == _HALVES for each in estimate.checks):
        yield (
            f"{CONTRADICTION}'s cross matrix, in its sign. Check analyzer.sense (or polarizer.sense), the "
            "parabolas' angles and mirror.sign. Changing any one silences this, so settle each on its own."
        )
    scale_error = error_bars.scale_error(pairs, fit)
    if abs(scale_error) > max(_SEEN_SCALE_ERROR, 2 * pairs.measurement.shared_error):
        yield (
            f"{CONTRADICTION}'s scale: the probes' fields differ from it by {100 * scale_error:+.2g} %. "
            "If the flux scale is to blame, so does the result, and the error bars allow for that. "
            "Calibrate the optics."
        )


def _flagged(estimate: Estimate, flag: Flag, problem: str) -> Iterator[str]:
    if count := np.count_nonzero(estimate.flags & flag):
        yield f"{count} of {estimate.flags.size} pixels {problem}. They are marked in FLAGS."


def _advice(estimate: Estimate) -> Iterator[str]:
    yield from _flagged(estimate, Flag.AMBIGUOUS, "have a second solution nearly as good: take more probes")
    yield from _flagged(estimate, Flag.ILL_CONDITIONED, "are barely constrained: take more varied probes")
    known = np.isfinite(estimate.cross)
    noise, contrast = _variance(estimate, "noise")[known], intensity(estimate.cross)[known]
    if not known.any() or np.median(noise) > _FAINT_ERROR**2 * np.median(contrast):
        yield "The cross field is barely above the noise, which inflates its intensity. Take more photons."
