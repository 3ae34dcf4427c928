"""From counts to the cross field, with error bars and flags. One estimator serves every way of probing."""

from dataclasses import dataclass, replace

import numpy as np

from labctl.arrays import ComplexArray, RealArray
from labctl.sensing.fields import intensity
from labctl.sensing.regression.estimate import CONTRADICTION, Estimate, Flag
from labctl.sensing.regression.joint_fit import JointFit
from labctl.sensing.regression.likelihood import Exposures, chi_square_tail, outliers
from labctl.sensing.regression.measurement import Measurement
from labctl.sensing.regression.multistart import Solutions, solve_cross
from labctl.sensing.regression.nuisance import Kind, is_open

#: A rival whose deviance is within this of the best has odds better than 1 in 400.
AMBIGUOUS_GAP = 12.0
#: A pixel is ill-conditioned if its error ellipse is this long for its width, and also this long against the
#: typical field.
ILL_CONDITIONED_RATIO = 10.0
ILL_CONDITIONED_ERROR = 0.05
#: Noise beyond this share of the typical field earns a warning.
FAINT_ERROR = 0.4
#: In Gaussian σ, for the hole as a whole.
MISFIT_SIGMAS = 4.0
#: The data contradict the model when its errors widen the error bars by more than this factor.
CONTRADICTION_WIDENING = 2.0
#: Or when the reduced χ² exceeds this, or a probe error that the data can see exceeds this.
CONTRADICTION_CHI_SQUARE = 1.5
CONTRADICTION_PROBE_ERROR = 0.03
#: And an error of py of more than this, where py is not the probe that counts.
CONTRADICTION_CROSS_ERROR = 0.3
CONTRADICTION_SCALE_ERROR = 0.01


@dataclass(frozen=True)
class _Fit:
    cross: ComplexArray
    dominant: ComplexArray
    covariance: RealArray
    noise_covariance: RealArray
    deviance: RealArray
    spare_degrees: RealArray
    #: Relative rms errors of px and of py.
    dominant_error: float = 0.0
    cross_error: float = 0.0
    #: The relative error of py's size, common to all probes and pixels.
    cross_gain_error: float = 0.0
    amplitudes_measured: bool = False
    #: Of all probes alike. If the flux scale is to blame and not the mirror, the answer is off by as much.
    scale_error: float = 0.0

    @property
    def reduced_chi_square(self) -> float:
        degrees = self.spare_degrees.sum()
        return float(self.deviance.sum() / degrees) if degrees >= 1 else float("nan")

    @property
    def is_misfit(self) -> bool:
        degrees = self.spare_degrees.sum()
        return bool(degrees >= 1 and chi_square_tail(self.deviance.sum(), degrees) > MISFIT_SIGMAS)


def regress(
    measurement: Measurement, *, starts: int = 24, fit_dominant: bool = False, fit_angle: bool = False
) -> Estimate:
    """Fit the cross field in each pixel by Poisson maximum likelihood.

    `fit_dominant` fits the dominant field with it. `fit_angle` fits the analyzer's angle at each stop, and
    the polarizers' leakage and ellipticity. Errors of the probe fields are fitted, and counted in the error
    bars, whenever their amplitudes were measured or the counts reject the model.
    """
    exposures = Exposures.of(measurement)
    solutions = solve_cross(exposures, starts)
    exact = fit = _plain_fit(measurement, exposures, solutions)
    angle_errors_rad = np.zeros(0)
    has_open_exposures = bool(is_open(exposures.angle_rad).any())
    if fit_dominant or fit_angle or has_open_exposures or exact.is_misfit:
        joint = JointFit(measurement, solutions.cross, fit_dominant, fit_angle)
        # Correcting the angles can change which solution is best, and that in turn the angles.
        for _ in range(2):
            joint.converge()
            solutions = solve_cross(joint.corrected_exposures(), starts)
            moved = np.abs(solutions.cross - joint.cross) > 0.1 * np.median(np.abs(joint.cross))
            if not moved.any():
                break
            joint.cross = np.where(moved, solutions.cross, joint.cross)
        joint.converge()
        exact = fit = _joint_result(joint)
        if exact.is_misfit or joint.unknowns.amplitudes_measured:
            joint.estimate_probe_errors()
            fit = _joint_result(joint, with_probe_errors=True)
        angle_errors_rad = joint.angle_errors_rad
    return _estimate(measurement, exposures, solutions, exact, fit, angle_errors_rad)


def _plain_fit(measurement: Measurement, exposures: Exposures, solutions: Solutions) -> _Fit:
    strength = np.trace(solutions.fisher, axis1=1, axis2=2)[:, None, None]
    covariance = np.linalg.inv(solutions.fisher + (1e-12 * strength + 1e-30) * np.eye(2))
    degrees = np.maximum(exposures.usable.sum(axis=1) - 2, 0)
    return _Fit(solutions.cross, measurement.dominant, covariance, covariance, solutions.deviance, degrees)


def _joint_result(joint: JointFit, with_probe_errors: bool = False) -> _Fit:
    present = np.isin(np.arange(len(Kind)), joint.unknowns.kinds) & with_probe_errors
    widths = np.where(present, joint.widths, 0.0)
    return _Fit(
        joint.cross,
        joint.dominant,
        *joint.covariances(),
        *joint.chi_squares(with_probe_errors),
        float(np.linalg.norm(widths[[Kind.AMPLITUDE, Kind.PHASE, Kind.EVEN, Kind.EVEN]])),
        float(np.sqrt(2) * widths[Kind.CROSS_PROBE]),
        joint.cross_gain_error,
        joint.unknowns.amplitudes_measured,
        joint.scale_error,
    )


def _estimate(
    measurement: Measurement,
    exposures: Exposures,
    solutions: Solutions,
    exact: _Fit,
    fit: _Fit,
    angle_errors_rad: RealArray,
) -> Estimate:
    # A misfit that no fitted error explains can only scale the error bars.
    poor = outliers(fit.deviance, fit.spare_degrees)
    rest = replace(fit, deviance=fit.deviance[~poor], spare_degrees=fit.spare_degrees[~poor])
    unexplained = np.where(
        poor,
        fit.deviance / np.maximum(fit.spare_degrees, 0.5),
        rest.reduced_chi_square if rest.is_misfit else 1.0,
    )
    noise_variance = np.einsum("mii->im", fit.noise_covariance) + solutions.far_variance.T
    fitted_variance = np.einsum("mii->im", fit.covariance) * unexplained + solutions.far_variance.T
    variance = fitted_variance + (measurement.shared_error**2 + fit.scale_error**2) * intensity(fit.cross) / 2

    minor, major = np.linalg.eigvalsh(fit.noise_covariance).T
    informative = (exposures.usable & (np.abs(np.cos(exposures.angle_rad)) > 0.1)).sum(axis=1)
    unanswered = (informative < 2) | ~np.isfinite(fit.cross) | ~(major < 1e6 * np.abs(minor))
    unanswered |= np.trace(solutions.fisher, axis1=1, axis2=2) == 0
    typical = np.median(intensity(fit.cross[~unanswered])) if not unanswered.all() else 0.0
    far = solutions.far_variance.sum(axis=1)
    is_narrow = (major > ILL_CONDITIONED_RATIO**2 * minor) | (far > major)
    is_narrow &= major + far > ILL_CONDITIONED_ERROR**2 * typical
    tolerance = exact.reduced_chi_square if exact.is_misfit else 1.0

    flags = (
        Flag.AMBIGUOUS * (solutions.rival_gap < AMBIGUOUS_GAP * tolerance)
        + Flag.SATURATED * ~exposures.usable.all(axis=1)
        + Flag.ILL_CONDITIONED * (unanswered | is_narrow)
        + Flag.POOR_FIT * poor
    )
    widening = float(np.sqrt(np.median(fitted_variance.sum(axis=0) / (noise_variance.sum(axis=0) + 1e-300))))
    # The probe that counts is the one that reaches the camera.
    tangents = np.abs(np.tan(exposures.angle_rad))[:, None]
    let_through = np.where(tangents < 1, tangents, 0) * measurement.probe_dominant
    is_offset = np.linalg.norm(let_through) > np.linalg.norm(measurement.probe_cross)
    probe_error = fit.dominant_error if is_offset else fit.cross_error
    blank = np.where(unanswered, np.nan, 1.0)
    sigma, noise_sigma = np.sqrt(np.abs(variance)) * blank, np.sqrt(np.abs(noise_variance)) * blank
    return Estimate(
        cross=fit.cross * blank,
        sigma_re=sigma[0],
        sigma_im=sigma[1],
        statistical_sigma_re=noise_sigma[0],
        statistical_sigma_im=noise_sigma[1],
        flags=np.asarray(flags, np.int16),
        dominant=fit.dominant,
        reduced_chi_square=exact.reduced_chi_square,
        degrees_of_freedom=round(float(exact.spare_degrees.sum())),
        model_error=probe_error,
        angle_errors_deg=np.degrees(angle_errors_rad),
        warnings=_warnings(exact, fit, probe_error, widening, flags) + _faintness(noise_variance, typical),
    )


def _faintness(noise_variance: RealArray, typical_intensity: float) -> tuple[str, ...]:
    if np.median(noise_variance.sum(axis=0)) <= FAINT_ERROR**2 * typical_intensity:
        return ()
    return ("The cross field is barely above the noise, which inflates its intensity. Take more photons.",)


def _warnings(
    exact: _Fit, fit: _Fit, probe_error: float, widening: float, flags: RealArray
) -> tuple[str, ...]:
    warnings = []
    # Measured amplitudes come with a mirror's rounding, which χ² sees and the error bars allow for.
    is_rejected = widening > CONTRADICTION_WIDENING or (
        not fit.amplitudes_measured and exact.reduced_chi_square > CONTRADICTION_CHI_SQUARE
    )
    cross_error = float(np.hypot(fit.cross_error * exact.is_misfit, fit.cross_gain_error))
    if (exact.is_misfit and is_rejected) or (probe_error > CONTRADICTION_PROBE_ERROR and widening > 1.2):
        warnings.append(
            f"{CONTRADICTION}: reduced χ² is {exact.reduced_chi_square:.3g}, and the probe fields "
            f"are off by about {100 * probe_error:.2g} %. The error bars are {widening:.2g} times those of "
            "noise alone to allow for it, and may still be too small."
        )
    elif cross_error > CONTRADICTION_CROSS_ERROR:
        warnings.append(
            f"{CONTRADICTION}'s cross matrix, by about {100 * cross_error:.0f} %. This result hardly "
            "depends on it. Near 200 % its sign is wrong: check analyzer.sense and the parabolas' angles."
        )
    if abs(fit.scale_error) > CONTRADICTION_SCALE_ERROR:
        warnings.append(
            f"{CONTRADICTION}'s scale: the probes' fields differ from it by {100 * fit.scale_error:+.2g} %. "
            "If the flux scale is to blame, so does the result, and the error bars allow for that. "
            "Calibrate the optics."
        )
    if np.isnan(exact.reduced_chi_square):
        warnings.append("No exposure is left over to test the model, so the error bars cover noise only.")
    for flag, problem in (
        (Flag.AMBIGUOUS, "have a second solution that fits nearly as well: take more probes"),
        (Flag.ILL_CONDITIONED, "are barely constrained: take more probes, or more varied ones"),
        (Flag.POOR_FIT, "disagree with their best fit: look for bad pixels or frames"),
    ):
        if count := np.count_nonzero(flags & flag):
            warnings.append(f"{count} of {flags.size} pixels {problem}. They are marked in FLAGS.")
    return tuple(warnings)
