"""The bench's Jones pupil and the polarizers' own maps, from poses at several angles.

All are fitted together by least squares, with the prior of a rough surface. Data are also simulated from that
prior and the noise, and fitted alike. Both are scaled until the simulated fits look like the real one, which
maximises the evidence. The errors of the simulated fits are then draws from the posterior.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from labctl.arrays import ComplexArray, RealArray
from labctl.optics import jones
from labctl.optics.propagation import centred_grid, transform
from labctl.sensing.fields import complex_noise, intensity, rough_spectrum
from labctl.sensing.retrieval.centres import with_better_centres
from labctl.sensing.retrieval.jones_pupil import screen_of, series_basis
from labctl.sensing.retrieval.polarizer_maps import DRAWS, PolarizerMaps
from labctl.sensing.retrieval.pose_fit import PoseFit
from labctl.sensing.retrieval.pose_model import PoseModel
from labctl.sensing.retrieval.sight import Sight

#: Each round's simulations, and its iterations of conjugate gradients. The last gives the result.
_ROUNDS = ((2, 15), (2, 25), (3, 25), (3, 25), (DRAWS, 80))
#: Priors and noise are scaled separately near each of these frequencies, in cycles across the beam.
_RINGS = np.array([1.5, 3.5, 8.0, 18.0])
#: No map's prior is narrower than this share of the widest, so that chance cannot rule it out.
_LEAST_WIDTH = 0.03
#: The terms of a Jones pupil, from p0, p1 and p2.
_TERMS = np.array([[1, 1, 0], [-1, 1, 0], [0, 0, 2]])


class Separation(NamedTuple):
    #: With the centres as they were fitted.
    model: PoseModel
    #: [1 + draw, 3, modes, modes]: `JonesPupil.series`, and then the draws of its error.
    terms: ComplexArray
    #: [1 + draw, 2, modes, modes], likewise for `PolarizerMaps`. It is 0 for a map that was not fitted.
    plates: ComplexArray
    #: The rms disagreement of the poses, over what their own errors would give; at least 1.
    closure: float

    def maps(self, wavelength_m: float) -> PolarizerMaps:
        """As they lie in the last pose."""
        centres = np.array([self.model.centres.get(plate, [0j])[-1] for plate in range(2)])
        return PolarizerMaps(wavelength_m, self.model.width, centres, self.plates[0], self.plates[1:])


def _over_simulated(power: RealArray, cycles: RealArray) -> RealArray:
    """[map, 1, y, x], from [map, 1 + K, y, x]: the first's power over the others', smoothed over `_RINGS`."""
    radii = np.log(np.maximum(np.hypot(cycles, cycles[:, None]), _RINGS[0]))
    shares = np.array([np.interp(radii, np.log(_RINGS), unit) for unit in np.eye(_RINGS.size)])
    sums = np.tensordot(power, shares, ((2, 3), (1, 2))) + np.finfo(np.float32).tiny
    return np.tensordot(sums[:, :1] / sums[:, 1:].mean(axis=1, keepdims=True), shares, 1)


def _second_order(sight: Sight, terms: ComplexArray, angles_deg: RealArray) -> ComplexArray:
    """What large terms add to what the poses see, beyond the linear formula."""
    screen, small = (screen_of(terms * share, sight.coordinates) for share in (1, 1e-3))
    turned, linear = (
        np.array([jones.in_frame(each, angle)[:, 0] for angle in np.radians(angles_deg)])
        for each in (screen, small)
    )
    return sight.seen(np.array([[turned[:, 1] / turned[:, 0] - 1e3 * linear[:, 1]]] * 2))


def separate(
    sight: Sight,
    fits: Sequence[PoseFit],
    centres: dict[int, ComplexArray],
    known: PolarizerMaps | None = None,
) -> Separation:
    """`centres`, as in `PoseModel`, are a start. `known` maps are taken out, and their errors kept."""
    angles_deg, generator = np.array([each.turned_deg for each in fits]), np.random.default_rng(0)
    width = max([sight.span, *(2 * (sight.reach + np.abs(each).max() + 0.01) for each in centres.values())])
    model = PoseModel(sight, angles_deg, centres, width)
    measured = sight.seen(sight.maps(np.stack([each.series for each in fits], axis=1))[:, None])
    information = np.stack([each.information for each in fits], axis=1)[:, None]
    given = np.zeros((2, 1 + DRAWS, 1, 1, 1), np.complex64)
    if known:
        given = sight.seen(known.in_poses(sight.coordinates, angles_deg.tolist()))
    start_rms = np.sqrt(intensity(measured[0]).sum() / len(fits))
    widths = np.full((3 + len(centres), 1, 1, 1), start_rms) * rough_spectrum(model.cycles)
    excess, terms = np.ones((2, 1, 1, 1)), np.zeros((1, 3, 1, 1), complex)
    across = centred_grid(2 * model.cycles.size, 0.5 / model.cycles.size)
    to_aperture = (
        series_basis(across, sight.cycles.size).T
        @ series_basis(across / width, model.cycles.size)
        / across.size
    )
    for count, iterations in _ROUNDS:
        true = widths * complex_noise(generator, (len(widths), count, *widths.shape[2:]))
        simulated = model(true) + sight.noise(generator, count, fits, excess) + given[:, 1 : 1 + count]
        real = measured - given[:, :1] - _second_order(sight, terms[0], angles_deg)
        data = np.concatenate([real, simulated], axis=1)
        weights = (information / excess[:, None]).astype(np.float32)
        series = model.solved(data, weights, widths, iterations)
        misfit = np.sum(weights * intensity(data - model(series)), axis=2)
        if centres and count < DRAWS:
            model = with_better_centres(model, series[:, :1], real, weights, widths)
        excess = np.maximum(excess * _over_simulated(misfit, sight.cycles), 1)
        widths = widths * np.sqrt(_over_simulated(intensity(series / widths), model.cycles))
        widths = np.maximum(widths, _LEAST_WIDTH * widths.max(axis=0))
        series[:, 1:] -= true
        terms = np.tensordot(_TERMS, transform(to_aperture, series[:3], to_aperture), 1).swapaxes(0, 1)
    plates = np.zeros((1 + DRAWS, 2, *widths.shape[2:]), np.complex64)
    plates[:, list(centres)] = series[3:].swapaxes(0, 1)
    return Separation(
        model, terms, plates, float(np.sqrt(np.sum(excess * rough_spectrum(sight.cycles) ** 2) / 2))
    )
