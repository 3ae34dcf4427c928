"""Tests the flux scale against the probes, whose light the model predicts.

A wrong unit of time or power multiplies every intensity alike. The fit can take that up as an error of the
probes' size, and then gives a cross field that is wrong by the same factor, with a good χ². An error of
decades is refused before the fit, and a smaller one is counted in the error bars after it.
"""

from dataclasses import dataclass

import numpy as np

from labctl.arrays import ComplexArray, IntegerArray, RealArray
from labctl.errors import InputError
from labctl.sensing.checks import Check
from labctl.sensing.fields import intensity
from labctl.sensing.regression.error_bars import widened
from labctl.sensing.regression.estimate import Estimate
from labctl.sensing.regression.judgements import DISAGREEMENT, LINEAR_ERROR
from labctl.sensing.regression.measurement import Measurement
from labctl.sensing.regression.stops import Extinction, Pairs, find_stops
from labctl.sensing.regression.unknowns import are_seen_open

#: In intensity. No useful model is this far off.
_MAX_FACTOR = 10.0
#: Exposures whose analyzer angles are this close see the same unprobed field.
_SAME_ANGLE_DEG = 0.05
#: An analyzer this far from its stated angle lets more of a probe through, and must not pass for a unit.
_ANGLE_ERROR_DEG = 0.2
#: In contrast. Below it, commands differ only by their rounding.
_WEAKEST_PROBE = 1e-16
_SIGMAS = 4.0
#: Rms. So much of each stop's apparent error is put down to the stage, and not to the flux scale.
_STAGE_ERROR_DEG = 0.03


@dataclass(frozen=True)
class _Stop:
    """P exposures at one analyzer angle, in M pixels with no saturation. Each sees |a + p|², for one a."""

    #: P × 1.
    photons: RealArray
    #: Counts above the background, and their variance.
    light: RealArray
    variance: RealArray
    #: p, and the probe's dominant field.
    probes: ComplexArray
    dominant_probes: ComplexArray
    leakage: float


def require_flux_scale(measurement: Measurement, source: str) -> None:
    """`measurement` has been checked, so that its arrays have their full shapes."""
    angles_deg = np.asarray(measurement.analyzer_angle_deg)
    order = np.argsort(angles_deg)
    for group in np.split(order, np.flatnonzero(np.diff(angles_deg[order]) > _SAME_ANGLE_DEG) + 1):
        if (found := _mismatch(_stop(measurement, group))) is not None:
            raise InputError(
                f"{source}: at {angles_deg[group[0]]:.3g}° from crossed, the probes give {found} the light "
                "that the model predicts, so the result would be far off. Check the units: exposure_s and "
                "EXPTIME are in seconds and power_w is in watts, unless they name another unit. "
                "Then check peak_electrons_per_joule, electrons_per_count, command_unit and crossed_deg."
            )


def with_flux_scale(estimate: Estimate, pairs: Pairs) -> Estimate:
    """Near crossed, too much flux looks like wider angles and a stronger cross field, by the same factor."""
    given = pairs.measurement
    if given.scale_error or are_seen_open(pairs) or len(pairs.offset_stops) < 2:
        return estimate
    stops = find_stops(pairs, Extinction(given.leakage))
    if not np.ptp(stops.commanded_rad):
        return estimate
    commanded, seen = (each - each.mean() for each in (stops.commanded_rad, stops.angle_rad))
    scale = max(float(commanded @ seen / (commanded @ commanded)), 0.01)
    scatter_rad = max(np.std(seen - scale * commanded), np.radians(_STAGE_ERROR_DEG))
    stage_error = float(scatter_rad / np.linalg.norm(commanded))
    mean_square = max((scale - 1) ** 2 - stage_error**2, 0.0) / scale**2
    estimate = widened(estimate, scale=mean_square * intensity(estimate.cross))
    cure = (
        "Check the camera's gain, the exposure times (of one frame, if frames were averaged) and the power. "
        "If they are right, add probed frames with the analyzer parallel."
    )
    name = "the departure of the probes' fields from their modelled strength"
    limit = max(LINEAR_ERROR, DISAGREEMENT * stage_error)
    return estimate.with_checks(Check(name, abs(scale - 1), limit, cure, "%"))


def _stop(measurement: Measurement, group: IntegerArray) -> _Stop:
    saturated = np.broadcast_to(
        False if measurement.saturated is None else measurement.saturated, measurement.counts.shape
    )

    def part(values: RealArray | float) -> RealArray:
        return np.asarray(np.asarray(values)[group][:, ~saturated[group].any(axis=0)])

    angle_rad = np.radians(np.asarray(measurement.analyzer_angle_deg)[group])[:, None]
    counts, dominant = part(measurement.counts), part(measurement.probe_dominant)
    return _Stop(
        photons=measurement.photons[group][:, None],
        light=counts - part(measurement.background),
        variance=np.abs(counts) + part(measurement.read_noise) ** 2 + 1,
        probes=np.cos(angle_rad) * part(measurement.probe_cross) + np.sin(angle_rad) * dominant,
        dominant_probes=dominant,
        leakage=measurement.leakage,
    )


def _mismatch(stop: _Stop) -> str | None:
    if len(stop.light) < 2 or not stop.light.size:
        return None
    # Whatever a is, the light is at least the scatter of the probes about their mean.
    least = stop.photons.sum() * _scatter(stop.probes, stop.photons).sum()
    most = max(stop.light.sum(), 0) + _SIGMAS * np.sqrt(stop.variance.sum())
    if _MAX_FACTOR * most < least:
        return f"at most 1/{least / most:,.0f} of"
    for factors in (_factors_by_strength(stop), _factors_by_modulation(stop)):
        votes = np.count_nonzero(factors > _MAX_FACTOR)
        if votes > (len(factors) + _SIGMAS * np.sqrt(len(factors))) / 2:
            return f"{np.median(factors):,.0f} or more times"
    return None


def _scatter(values: ComplexArray, photons: RealArray) -> RealArray:
    """M: the variance over the exposures, weighted by their light."""
    weights = photons / photons.sum()
    return np.asarray(np.sum(weights * intensity(values - np.sum(weights * values, axis=0)), axis=0))


def _factors_by_modulation(stop: _Stop) -> RealArray:
    """M: lower bounds on the scale, since |a + p| cannot change by more than p does."""
    seen = _scatter(np.sqrt(np.maximum(stop.light, 0) / stop.photons), stop.photons)
    noise = np.sum(stop.variance / np.sqrt(stop.variance + stop.light**2), axis=0) / stop.photons.sum()
    let_through = np.radians(_ANGLE_ERROR_DEG) ** 2 + stop.leakage
    allowed = _scatter(stop.probes, stop.photons) + let_through * _scatter(stop.dominant_probes, stop.photons)
    # Without probes, a change of the light is drift, and says nothing of the scale.
    is_probed = allowed > _WEAKEST_PROBE
    return np.where(is_probed, seen - noise, 0) / np.where(is_probed, allowed, 1)


def _factors_by_strength(stop: _Stop) -> RealArray:
    """M: the factor of |p|² in |a|² + 2 Re(a* p) + |p|², which shows where the probes differ in strength."""
    own = intensity(stop.probes) + stop.leakage * intensity(stop.dominant_probes)
    size = np.sqrt(own.mean(axis=0)) + 1e-30
    others = np.stack([np.ones(own.shape), stop.probes.real / size, stop.probes.imag / size]).T
    distinct = own.T - (others @ np.linalg.pinv(others, 1e-6) @ own.T[..., None])[..., 0]
    seen = (stop.light / stop.photons).T
    factors = np.sum(distinct * seen, axis=1) / (np.sum(distinct**2, axis=1) + 1e-300)
    # Noise and drift mimic a factor where the probes are alike, but not one that explains the light too.
    share = factors * size**2 / (np.abs(seen.mean(axis=1)) + 1e-300)
    return np.where((share > 0.01) & (share < 3), factors, 0.0)
