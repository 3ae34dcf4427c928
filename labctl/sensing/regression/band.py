"""From counts in a band to those that its central wavelength alone would give.

The model says how the probes change across the band. The cross field is taken to come from a screen in
the pupil, so the model also says how that changes. Each estimate of it then tells what the band added to the
counts, and taking that away gives a better estimate.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from labctl.arrays import ComplexArray, RealArray
from labctl.sensing.fields import intensity, rough_spectrum
from labctl.sensing.regression.judgements import BAND_DOUBT, BAND_TILT_INDEX, CROSS_INDEX, CROSS_INDEX_DOUBT
from labctl.sensing.regression.measurement import Measurement

_MAX_ROUNDS, _SETTLED = 8, 2e-3
_LEAST_NOISE = 1e-4


@dataclass(frozen=True)
class Colour:
    """The model at one wavelength of the band."""

    #: Over the central wavelength.
    ratio: float
    #: Its share of the light. The centre has whatever the others leave.
    weight: float
    #: P × M: fx + px, and py.
    dominant: ComplexArray
    probe_cross: ComplexArray
    #: M: the part of α that the model knows.
    hole_cross: ComplexArray
    #: r × N, in the M × r `basis`: the field from a screen in the pupil that has the shape of each actuator.
    response: ComplexArray
    basis: ComplexArray


@dataclass(frozen=True)
class Solution:
    #: M: α, which is NaN where it is not known, and fx.
    cross: ComplexArray
    dominant: ComplexArray
    #: The mean square of the noise of α.
    noise_variance: float
    #: P: θ.
    angle_rad: RealArray

    @property
    def known_cross(self) -> ComplexArray:
        return np.nan_to_num(self.cross)


def at_band_centre(
    measurement: Measurement,
    centre: Colour,
    sidebands: Sequence[Colour],
    solve: Callable[[Measurement], Solution],
    pitch: float,
) -> Measurement:
    """`pitch` is that of the mirror's actuators, in beam widths."""
    first = solution = solve(measurement)
    if not first.known_cross.any():
        return measurement
    power = float(np.nanmean(intensity(first.cross)))
    changes_of = _spreading(centre, sidebands, first, pitch)

    def centred(changes: ComplexArray) -> Measurement:
        excess = measurement.photons[:, None] * _excess(measurement, centre, sidebands, solution, changes)
        # Light that the band adds has photon noise, so it stays in the counts and joins the background.
        return replace(
            measurement,
            counts=measurement.counts - np.minimum(excess, 0),
            background=measurement.background + np.maximum(excess, 0),
        )

    for _ in range(_MAX_ROUNDS):
        before, solution = solution, solve(centred(changes_of(solution.known_cross)))
        if np.median(intensity(solution.known_cross - before.known_cross)) < _SETTLED**2 * power:
            break
    cross, offsets = solution.known_cross, np.array([each.ratio - 1 for each in sidebands])
    changes = changes_of(cross)
    result, steeper = (
        centred(changes),
        changes + CROSS_INDEX_DOUBT * np.outer(offsets, cross - centre.hole_cross),
    )
    variance = (
        intensity(BAND_TILT_INDEX * (offsets * [each.weight for each in sidebands]) @ changes)
        + intensity(solve(centred(steeper)).known_cross - solve(result).known_cross)
        + intensity(BAND_DOUBT * (cross - first.known_cross))
    )
    # Each part is only a guide to where the error lies, so half of it is spread evenly.
    return replace(result, cross_variance=measurement.cross_variance + (variance + variance.mean()) / 2)


def _spreading(
    centre: Colour, sidebands: Sequence[Colour], first: Solution, pitch: float
) -> Callable[[ComplexArray], ComplexArray]:
    """From α to its change in each sideband, by way of the likeliest screen in the pupil that gives it."""
    from scipy.fft import dctn

    across = round(np.sqrt(centre.response.shape[1]))
    widths = rough_spectrum(np.arange(across) / (2 * across * pitch))

    def by_mode(colour: Colour) -> ComplexArray:
        modes = dctn(colour.response.reshape(-1, across, across), axes=(1, 2), norm="ortho") * widths
        return np.asarray(modes.reshape(len(modes), -1) * colour.ratio**CROSS_INDEX)

    known = np.isfinite(first.cross)
    seen, own = centre.basis[known], by_mode(centre)
    likeness = own @ own.conj().T
    noise = max(first.noise_variance / float(intensity(first.cross[known]).mean()), _LEAST_NOISE)
    damping = noise * np.trace(likeness).real / known.size * np.eye(len(likeness))
    to_weights = np.linalg.solve(seen.conj().T @ seen @ likeness + damping, seen.conj().T)
    to_changes = np.array(
        [each.basis @ (by_mode(each) @ own.conj().T) - centre.basis @ likeness for each in sidebands]
    )
    modelled = np.array([each.hole_cross - centre.hole_cross for each in sidebands])
    return lambda cross: modelled + to_changes @ (to_weights @ (cross - centre.hole_cross)[known])


def _excess(
    given: Measurement, centre: Colour, sidebands: Sequence[Colour], solution: Solution, changes: ComplexArray
) -> RealArray:
    """P × M: the contrast in the band, less that at its centre."""
    alpha, hole = solution.known_cross, np.nan_to_num(solution.dominant)

    def of_exposure(row: int) -> RealArray:
        cos, sin = np.cos(solution.angle_rad[row]), np.sin(solution.angle_rad[row])
        cross, dominant = alpha + given.probe_cross[row], hole + given.probe_dominant[row]

        def light(cross: ComplexArray, dominant: ComplexArray) -> RealArray:
            return np.asarray(intensity(cos * cross + sin * dominant) + given.leakage * intensity(dominant))

        excess, at_centre = np.zeros(alpha.size), light(cross, dominant)
        for each, change in zip(sidebands, changes, strict=True):
            its_cross = cross + change + each.probe_cross[row] - centre.probe_cross[row]
            its_dominant = dominant + each.dominant[row] - centre.dominant[row]
            excess += each.weight * (light(its_cross, its_dominant) - at_centre)
        return excess

    return np.array([of_exposure(row) for row in range(len(given.counts))])
