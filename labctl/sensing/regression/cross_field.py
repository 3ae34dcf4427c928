"""From counts to the cross field, with error bars and flags. One estimator serves every way of probing."""

from dataclasses import dataclass, replace

import numpy as np

from labctl.arrays import ComplexArray, RealArray
from labctl.sensing.fields import intensity
from labctl.sensing.regression.cycles import Cycles, gradient
from labctl.sensing.regression.estimate import Estimate, Flag, Term
from labctl.sensing.regression.folding import fold, is_cycled, solve_linear
from labctl.sensing.regression.joint_fit import JointFit
from labctl.sensing.regression.likelihood import Exposures, chi_square_tail, outliers
from labctl.sensing.regression.measurement import Measurement
from labctl.sensing.regression.multistart import Solutions, solve_cross
from labctl.sensing.regression.nuisance import Kind, Turning, is_open
from labctl.sensing.regression.stops import Pairs
from labctl.sensing.regression.verdict import Evidence, warnings_from

#: A rival whose deviance is within this of the best has odds better than 1 in 400.
AMBIGUOUS_GAP = 12.0
#: A pixel is ill-conditioned if its error ellipse is this long for its width, and also this long against the
#: typical field.
ILL_CONDITIONED_RATIO = 10.0
ILL_CONDITIONED_ERROR = 0.05
#: In Gaussian σ, for the hole as a whole.
MISFIT_SIGMAS = 4.0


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

    With `fit_dominant`, pairs of probes at more than two stops are taken as cycles: the hole may then drift,
    and change with the angle. The angles are always fitted for those.
    """
    cycles, turning, commanded_errors_rad = None, None, None
    exposures = Exposures.of(measurement)
    is_partial = ~exposures.usable.all(axis=1)
    if fit_dominant and is_cycled(pairs := Pairs(measurement)):
        linear = solve_linear(pairs)
        if linear.cycles.known.any():
            measurement, cycles, fit_angle = fold(pairs, linear), linear.cycles, True
            exposures, turning = Exposures.of(measurement), Turning(cycles.reach, cycles.bends)
            commanded_errors_rad = linear.stops.angle_rad - linear.stops.commanded_rad
    solutions = solve_cross(exposures, starts)
    exact = fit = _plain_fit(measurement, exposures, solutions)
    angle_errors_rad = np.zeros(0)
    has_open_exposures = bool(is_open(exposures.angle_rad).any())
    if fit_dominant or fit_angle or has_open_exposures or exact.is_misfit:
        joint = JointFit(
            measurement, solutions.cross, fit_dominant=fit_dominant, fit_angle=fit_angle, turning=turning
        )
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
            if cycles is not None:
                # With no probe errors to blame, a misfit drags the probes' size one way and the angles the
                # other.
                joint = JointFit(
                    measurement, cycles.cross, fit_dominant=True, fit_angle=True, turning=turning
                )
            joint.estimate_probe_errors()
            fit = _joint_result(joint, with_probe_errors=True)
        angle_errors_rad = joint.angle_errors_rad if commanded_errors_rad is None else commanded_errors_rad
    estimate = _estimate(
        measurement,
        exposures,
        solutions,
        exact=exact,
        fit=fit,
        angle_errors_rad=angle_errors_rad,
        cycles=cycles,
    )
    return replace(estimate, flags=(estimate.flags | Flag.SATURATED * is_partial).astype(np.int16))


def _plain_fit(measurement: Measurement, exposures: Exposures, solutions: Solutions) -> _Fit:
    strength = np.trace(solutions.fisher, axis1=1, axis2=2)[:, None, None]
    covariance = np.linalg.inv(solutions.fisher + (1e-12 * strength + 1e-30) * np.eye(2))
    degrees = np.maximum(exposures.usable.sum(axis=1) - 2, 0)
    return _Fit(
        cross=solutions.cross,
        dominant=measurement.dominant,
        covariance=covariance,
        noise_covariance=covariance,
        deviance=solutions.deviance,
        spare_degrees=degrees,
    )


def _joint_result(joint: JointFit, with_probe_errors: bool = False) -> _Fit:
    present = np.isin(np.arange(len(Kind)), joint.unknowns.kinds) & with_probe_errors
    widths = np.where(present, joint.widths * np.sqrt(joint.dispersion), 0.0)
    covariance, noise_covariance = joint.covariances()
    deviance, spare_degrees = joint.chi_squares(with_probe_errors)
    return _Fit(
        cross=joint.cross,
        dominant=joint.dominant,
        covariance=covariance,
        noise_covariance=noise_covariance,
        deviance=deviance,
        spare_degrees=spare_degrees,
        dominant_error=float(np.linalg.norm(widths[[Kind.AMPLITUDE, Kind.PHASE, Kind.EVEN, Kind.EVEN]])),
        cross_error=float(np.sqrt(2) * widths[Kind.CROSS_PROBE]),
        cross_gain_error=joint.cross_gain_error,
        amplitudes_measured=joint.unknowns.amplitudes_measured,
        scale_error=joint.scale_error,
    )


def _estimate(
    measurement: Measurement,
    exposures: Exposures,
    solutions: Solutions,
    *,
    exact: _Fit,
    fit: _Fit,
    angle_errors_rad: RealArray,
    cycles: Cycles | None,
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
    scale_error = fit.scale_error or measurement.scale_error
    variance = fitted_variance + (measurement.shared_error**2 + scale_error**2) * intensity(fit.cross) / 2
    tangents = np.abs(np.tan(exposures.angle_rad))[:, None]
    near_tangents = np.where(tangents < 1, tangents, 0)
    drift_variance = cycles.drift_variance if cycles else 0.0
    unseen_variance = (
        cycles.unseen_variance
        if cycles
        else (np.degrees(measurement.turning_per_deg) * near_tangents.max() ** 2) ** 2
    )
    variance = variance + (drift_variance + unseen_variance + measurement.cross_variance) / 2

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
        + Flag.ILL_CONDITIONED * (unanswered | is_narrow)
        + Flag.POOR_FIT * poor
    )
    widening = float(np.sqrt(np.median(fitted_variance.sum(axis=0) / (noise_variance.sum(axis=0) + 1e-300))))
    # The probe that counts is the one that reaches the camera.
    let_through = near_tangents * measurement.probe_dominant
    is_offset = bool(np.linalg.norm(let_through) > np.linalg.norm(measurement.probe_cross))
    probe_error = fit.dominant_error if is_offset else fit.cross_error
    blank = np.where(unanswered, np.nan, 1.0)
    sigma, noise_sigma = np.sqrt(np.abs(variance)) * blank, np.sqrt(np.abs(noise_variance)) * blank
    cross = fit.cross * blank
    if cycles and measurement.pixels is not None:
        cross = cross - cycles.creep_pixels @ gradient(cross, measurement.pixels)
    power = max(float(np.nanmean(intensity(cross))), 1e-100) if typical else 1e-100
    evidence = Evidence(
        reduced_chi_square=exact.reduced_chi_square,
        is_misfit=exact.is_misfit,
        unexplained=rest.reduced_chi_square if rest.is_misfit else 1.0,
        widening=widening,
        is_offset=is_offset,
        amplitudes_measured=fit.amplitudes_measured,
        probe_error=probe_error,
        cross_error=float(np.hypot(fit.cross_error * exact.is_misfit, fit.cross_gain_error)),
        scale_error=scale_error,
        shared_error=measurement.shared_error,
        cycles=len(cycles.shares) if cycles else 0,
        angles=cycles.terms.shape[1] if cycles else 0,
        noise=float(np.sqrt(np.median(noise_variance.sum(axis=0)) / max(typical, 1e-100))),
        drift=float(np.sqrt(drift_variance / power)),
        unseen=float(np.sqrt(unseen_variance / power)),
        total=float(np.sqrt(np.median(variance.sum(axis=0)) / power)),
        flags=flags,
    )
    even = np.ones((2, 1)) / 2
    variances = {
        ("noise", "Photon and read noise, from the likelihood."): noise_variance,
        ("probes", "Errors of single probes, and any misfit that is left."): fitted_variance - noise_variance,
        ("scale", "Errors that all probes share, such as that of the flux scale."): even
        * (measurement.shared_error**2 + scale_error**2)
        * intensity(fit.cross),
        ("drift", "The scatter between cycles, and their trend."): even * drift_variance,
        ("turning", "Change of the hole with the angle, beyond what was fitted."): even * unseen_variance,
        ("band", "The correction from the band to its centre."): even * measurement.cross_variance,
    }
    return Estimate(
        terms=tuple(Term(*key, *np.sqrt(np.maximum(each, 0)) * blank) for key, each in variances.items()),
        cross=cross,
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
        warnings=warnings_from(evidence),
    )
