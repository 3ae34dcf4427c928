"""A measured cross field against a prediction, or against another measurement."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy import optimize, special

from labctl.arrays import BooleanArray, ComplexArray, IntegerArray, RealArray
from labctl.errors import InputError, MeasurementError
from labctl.files.pixel_rows import checked_pixels
from labctl.files.stored_array import shape_text
from labctl.sensing.regression.estimate import Estimate, Flag
from labctl.sensing.regression.scoring import PIXELS_FOR_SLOPE

Verdict = Literal["agrees", "disagrees", "inconclusive"]

#: How often noise alone may get a right model rejected.
FALSE_ALARM_PROBABILITY = 1e-3
#: The model-error part of σ is estimated from a few probes and is shared by neighbouring pixels, so it does
#: not average out as noise does. It is trusted to this factor.
MODEL_ERROR_ALLOWANCE = 2.0
_MIN_PIXELS = 3
#: Other flags leave σ valid. Dropping those pixels, which are often the brightest, would bias the figures.
_UNTRUSTED = Flag.AMBIGUOUS | Flag.POOR_FIT
#: A misfit that lies wholly in this share of the pixels, each this many σ off, does not reject a model.
_OUTLIER_SHARE = 0.03
_OUTLIER_SIGMAS = 5.0


@dataclass(frozen=True)
class Comparison:
    """Figures are over the pixels that are `used`. measured ≈ scale · exp(j · phase) · reference."""

    #: "agrees", "disagrees" or "inconclusive".
    verdict: Verdict
    #: The verdict and its reason, in plain sentences.
    explanation: str
    #: The magnitude of the complex correlation: 1 for the same pattern, whatever its scale and phase.
    correlation: float
    #: Of the field, not the intensity.
    scale: float
    #: It treats pixels as independent.
    scale_sigma: float
    #: At the mean place of the pixels.
    phase_deg: float
    #: The rms of the residual over the rms of the measured field.
    relative_residual: float
    #: With the phase fitted and the scale left at 1.
    chi_square: float
    degrees_of_freedom: int
    reduced_chi_square: float
    #: The verdict is "disagrees" above this. Noise alone exceeds it in under 1 in 1,000 comparisons.
    #: Model error does not average out over pixels, so the limit doubles that part of σ.
    reduced_chi_square_limit: float
    #: With the scale fitted too.
    scaled_reduced_chi_square: float
    #: In contrast and contrast², less what noise adds. For a model that predicts only speckles' statistics.
    measured_intensity_mean: float
    measured_intensity_variance: float
    reference_intensity_mean: float
    reference_intensity_variance: float
    #: M: measured − exp(j · phase) · reference, NaN where not used.
    residual: ComplexArray
    #: M: the residual's real and imaginary parts, each over its σ.
    residual_over_sigma: ComplexArray
    #: M: false where either side is ambiguous, fits poorly or has no value.
    used: BooleanArray
    #: Along rows and along columns; None if only a common phase was fitted, as for under 20 pixels.
    #: A slope of s degrees for each λ/D is a shift of the pupil by s / 360 of its width.
    phase_slope_deg_per_pixel: tuple[float, float] | None = None


@dataclass(frozen=True)
class _Side:
    field: ComplexArray
    #: 2 × M, real then imaginary: all of the variance, and the part that is noise.
    variance: RealArray
    noise_variance: RealArray


def compare(
    measured: Estimate,
    reference: Estimate | ComplexArray,
    *,
    tolerance: float = 0.0,
    pixels: IntegerArray | None = None,
) -> Comparison:
    """`reference` is a predicted field in the same M pixels, or another estimate.

    `tolerance` is the relative rms error of the field that the reference may have and still agree.
    With `pixels`, M × 2 (row, column), the phase may slope across the image, which images cannot show.
    """
    if not 0 <= tolerance < 1:
        raise InputError(f"tolerance: {tolerance} is out of range. It is a share of the field, such as 0.1.")
    own, other = _side(measured), _side(reference)
    if other.field.shape != own.field.shape:
        raise InputError(
            f"reference: is {shape_text(other.field.shape)}, and must be a vector of {len(own.field)} pixels."
        )
    used = np.isfinite(own.field) & np.isfinite(other.field) & (own.variance > 0).all(axis=0)
    if used.sum() < _MIN_PIXELS:
        raise MeasurementError(
            f"only {used.sum()} of {len(used)} pixels have a trusted value on both sides, "
            f"and a comparison needs {_MIN_PIXELS}. See the warnings of the fit."
        )
    own, other = (
        _Side(side.field[used], side.variance[:, used], side.noise_variance[:, used]) for side in (own, other)
    )
    own_mean, own_variance = _intensity_moments(own)
    other_mean, other_variance = _intensity_moments(other)
    zero_chi_square = float(np.mean(_pulls(own, other, 0j) ** 2))
    zero_limit = _limit(own.variance, own.noise_variance, own.variance)

    estimated_variance = own.variance + other.variance.mean(axis=0)
    noise_variance = own.noise_variance + other.noise_variance.mean(axis=0)
    allowed = tolerance**2 * max(own_mean, 0.0) / 2
    limit = _limit(estimated_variance, noise_variance, estimated_variance + allowed)
    own = replace(own, variance=own.variance + allowed)

    places = _places(pixels, used)
    turn, phase_rad, slope_rad = _fit_phase(own, other, places)
    gain, scale_sigma = _fit_gain(own, other, turn)
    pulls = _pulls(own, other, turn)
    degrees_of_freedom = pulls.size - 1 - (0 if places is None else int(np.linalg.matrix_rank(places)))
    chi_square = float(np.sum(pulls**2))
    residual = own.field - turn * other.field
    norms = np.linalg.norm(own.field) * np.linalg.norm(other.field)
    figures = Comparison(
        verdict="inconclusive",
        explanation="",
        correlation=float(abs(np.vdot(turn * other.field, own.field)) / norms) if norms else 0.0,
        scale=abs(gain),
        scale_sigma=scale_sigma,
        phase_deg=float(np.degrees(phase_rad)),
        relative_residual=float(np.linalg.norm(residual) / np.linalg.norm(own.field)),
        chi_square=chi_square,
        degrees_of_freedom=degrees_of_freedom,
        reduced_chi_square=chi_square / degrees_of_freedom,
        reduced_chi_square_limit=limit,
        scaled_reduced_chi_square=float(np.sum(_pulls(own, other, gain * turn) ** 2))
        / (degrees_of_freedom - 1),
        measured_intensity_mean=own_mean,
        measured_intensity_variance=own_variance,
        reference_intensity_mean=other_mean,
        reference_intensity_variance=other_variance,
        residual=_spread(residual, used),
        residual_over_sigma=_spread(pulls[0] + 1j * pulls[1], used),
        used=used,
        phase_slope_deg_per_pixel=tuple(np.degrees(slope_rad).tolist()) or None,
    )
    mirrored = replace(other, field=other.field.conj())
    mirrored_turn = _fit_phase(own, mirrored, places)[0]
    conjugate_agrees = np.sum(_pulls(own, mirrored, mirrored_turn) ** 2) <= limit * degrees_of_freedom
    # Agreement says nothing where either side could as well be no field at all.
    is_detected = zero_chi_square > zero_limit and not _is_lost_in_noise(other)
    verdict, explanation = _judge(figures, bool(conjugate_agrees), is_detected, tolerance)
    for name, side in (("measured field", measured), ("reference", reference)):
        if isinstance(side, Estimate) and not side.is_trusted:
            verdict, explanation = doubted(name, side.doubts)
    return replace(figures, verdict=verdict, explanation=explanation)


def doubted(name: str, doubts: Sequence[str]) -> tuple[Verdict, str]:
    """Every verdict rests on the error bars, so none can stand where they are in doubt."""
    return "inconclusive", " ".join([f"No verdict: the {name} is not trusted.", *doubts[:1]])


def _side(given: Estimate | ComplexArray) -> _Side:
    if not isinstance(given, Estimate):
        field = np.asarray(given, complex)
        return _Side(field, np.zeros((2, *field.shape)), np.zeros((2, *field.shape)))
    variance = np.stack([given.sigma_re, given.sigma_im]) ** 2
    noise_variance = np.stack([given.statistical_sigma_re, given.statistical_sigma_im]) ** 2
    is_trusted = ((given.flags & _UNTRUSTED) == 0) & np.isfinite(variance).all(axis=0)
    return _Side(np.where(is_trusted, given.cross, np.nan), variance, noise_variance)


def _pulls(own: _Side, other: _Side, gain: ComplexArray | complex) -> RealArray:
    """2 × M: the parts of own − gain · other, each over its σ."""
    residual = own.field - gain * other.field
    variance = own.variance + gain.real**2 * other.variance + gain.imag**2 * other.variance[::-1]
    return np.asarray(np.stack([residual.real, residual.imag]) / np.sqrt(variance))


def _rough_gain(own: _Side, field: ComplexArray) -> complex:
    weights = 1 / own.variance.sum(axis=0)
    power = np.sum(weights * np.abs(field) ** 2)
    return complex(np.sum(weights * field.conj() * own.field) / power) if power else 0j


def _places(pixels: IntegerArray | None, used: BooleanArray) -> RealArray | None:
    """Of the pixels used, from their middle; None if no slope is to be fitted."""
    if pixels is None:
        return None
    places = checked_pixels(np.asarray(pixels), len(used), "pixels")[used]
    return places - places.mean(axis=0) if len(places) >= PIXELS_FOR_SLOPE else None


def _fit_phase(own: _Side, other: _Side, places: RealArray | None) -> tuple[ComplexArray, float, RealArray]:
    """The factor that turns each pixel of `other`, its common phase, and its two slopes or none."""
    gain, slope_rad, tilt = _rough_gain(own, other.field), np.zeros(0), np.ones(len(own.field), complex)
    if places is not None and gain:
        # The scale is free here, or a wrong one would pull the slope.
        def pulls(x: RealArray) -> RealArray:
            return _pulls(own, other, gain * np.exp(x[0] + 1j * (x[1] + places @ x[2:]))).ravel()

        slope_rad = optimize.least_squares(pulls, np.zeros(4), method="dogbox").x[2:]
        tilt = np.exp(1j * places @ slope_rad)
    start = np.angle(_rough_gain(own, tilt * other.field))
    fit = optimize.least_squares(lambda x: _pulls(own, other, tilt * np.exp(1j * x[0])).ravel(), [start])
    return tilt * np.exp(1j * fit.x[0]), float(np.angle(np.exp(1j * fit.x[0]))), slope_rad


def _fit_gain(own: _Side, other: _Side, turn: ComplexArray) -> tuple[complex, float]:
    """The complex factor beyond `turn`, and the 1σ of its magnitude, with the residual's scatter in it."""
    start = _rough_gain(own, turn * other.field)
    if start == 0:
        return 0j, float("nan")
    fit = optimize.least_squares(lambda x: _pulls(own, other, turn * start * complex(*x)).ravel(), [1.0, 0.0])
    along = fit.x / np.linalg.norm(fit.x)
    scatter = max(1.0, 2 * fit.cost / (fit.fun.size - 2))
    variance = along @ np.linalg.pinv(fit.jac.T @ fit.jac) @ along * scatter
    return start * complex(*fit.x), float(abs(start) * np.sqrt(variance))


def _limit(estimated_variance: RealArray, noise_variance: RealArray, total_variance: RealArray) -> float:
    """The highest reduced χ² of a right model."""
    # One degree of freedom for each pixel, not two: its real and imaginary errors may be correlated.
    count = total_variance.shape[1] - 1
    model_share = np.mean(np.maximum(estimated_variance - noise_variance, 0) / total_variance)
    allowance = 1 + (MODEL_ERROR_ALLOWANCE**2 - 1) * model_share
    return float(allowance * special.chdtri(count, FALSE_ALARM_PROBABILITY) / count)


def _is_lost_in_noise(side: _Side) -> bool:
    if not side.variance.all():
        return False
    pulls = np.stack([side.field.real, side.field.imag]) / np.sqrt(side.variance)
    return bool(np.mean(pulls**2) <= _limit(side.variance, side.noise_variance, side.variance))


def _intensity_moments(side: _Side) -> tuple[float, float]:
    """Over the pixels. For x = a + noise of variance v, x² has mean a² + v and variance 4a²v + 2v²."""
    squares, noise = np.stack([side.field.real, side.field.imag]) ** 2, side.noise_variance
    intensity = np.sum(squares - noise, axis=0)
    added = np.sum(4 * squares * noise - 2 * noise**2, axis=0)
    return float(intensity.mean()), float(intensity.var() - added.mean())


def _spread(values: ComplexArray, used: BooleanArray) -> ComplexArray:
    spread = np.full(len(used), complex(np.nan, np.nan))
    spread[used] = values
    return spread


def _judge(
    figures: Comparison, conjugate_agrees: bool, is_detected: bool, tolerance: float
) -> tuple[Verdict, str]:
    limit = figures.reduced_chi_square_limit
    evidence = (
        f"they differ by {100 * figures.relative_residual:.3g} % of the measured field, "
        f"with a reduced χ² of {figures.reduced_chi_square:.3g} against a limit of {limit:.3g}."
    )
    if figures.reduced_chi_square > limit:
        squares = np.abs(figures.residual_over_sigma[figures.used]) ** 2
        is_outlier = squares > _OUTLIER_SIGMAS**2
        if (
            is_outlier.mean() <= _OUTLIER_SHARE
            and is_outlier.any()
            and squares[~is_outlier].mean() / 2 <= limit
        ):
            return "inconclusive", (
                f"No verdict: {evidence} All of the excess lies in {is_outlier.sum()} of the pixels: look at "
                "the residual map for bad pixels or a source."
            )
        sentence = f"The fields disagree: {evidence}"
        if conjugate_agrees:
            sentence += (
                " The reference's complex conjugate does agree: check its sign convention for phase, "
                "and the mirror's sign."
            )
        elif figures.scaled_reduced_chi_square <= limit and figures.scale > 3 * figures.scale_sigma:
            sentence += (
                f" The pattern is right, but the measured field is {figures.scale:.4g} times the reference: "
                "check the normalisation of both."
            )
        return "disagrees", sentence
    if not is_detected:
        return (
            "inconclusive",
            "No verdict: a measured field is no larger than its error bars. Measure with more light.",
        )
    if figures.used.mean() < 0.5:
        return (
            "inconclusive",
            f"No verdict: only {figures.used.sum()} of {figures.used.size} pixels can be used. In those, "
            f"{evidence}",
        )
    within = f"the error bars and a tolerance of {100 * tolerance:g} %" if tolerance else "the error bars"
    return "agrees", f"The fields agree within {within}: {evidence}"
