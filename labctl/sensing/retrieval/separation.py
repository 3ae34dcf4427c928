"""The bench's Jones pupil and the polarizers' own maps, from poses at several angles.

With the pair turned by a, a pose shows  p0 + p1 cos 2a − p2 sin 2a  from the bench, where Jyx = p1 + p0,
Jxy = p1 − p0 and Jxx − Jyy = 2 p2. Each polarizer adds its own map, turned by a. All are fitted together by
least squares, with the prior of a rough surface. Data are also simulated from that prior and the noise, and
fitted alike. Both are scaled until the simulated fits look like the real one, which maximises the evidence.
The errors of the simulated fits are then draws from the posterior.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from labctl.arrays import ComplexArray, RealArray
from labctl.optics import jones
from labctl.sensing.fields import complex_noise, intensity, rough_spectrum
from labctl.sensing.retrieval.jones_pupil import screen_of
from labctl.sensing.retrieval.polarizer_maps import DRAWS, IN_POSE, Placement, PolarizerMaps
from labctl.sensing.retrieval.pose_fit import PoseFit
from labctl.sensing.retrieval.sight import Sight

#: Each round's simulations, and its iterations of conjugate gradients. The last gives the result.
_ROUNDS = ((2, 15), (2, 25), (3, 25), (3, 25), (DRAWS, 50))
#: Priors and noise are scaled separately near each of these frequencies, in cycles across the beam.
_RINGS = np.array([1.5, 3.5, 8.0, 18.0])
#: No map's prior is narrower than this share of the widest, so that chance cannot rule it out.
_LEAST_WIDTH = 0.03
_TERMS = np.array([[1, 1, 0], [-1, 1, 0], [0, 0, 2]])


class Separation(NamedTuple):
    #: [1 + draw, 3, modes, modes]: `JonesPupil.series`, and then the draws of its error.
    terms: ComplexArray
    #: [1 + draw, 2, modes, modes], likewise for `PolarizerMaps`. It is 0 for a map that was not fitted.
    plates: ComplexArray
    width: float
    #: The rms that the prior came to expect of p0, p1, p2 and each fitted polarizer's map.
    prior_rms: RealArray
    #: The rms disagreement of the poses, over what their own errors would give.
    closure: float


def bench_mixing(angles_deg: RealArray) -> RealArray:
    """3 × poses: the share of p0, p1 and p2 in each."""
    double = np.radians(2 * angles_deg)
    return np.array([1 + 0 * double, np.cos(double), -np.sin(double)], np.float32)


class _Poses:
    """From the maps' series, [map, K, modes, modes], to what the poses see, [2, K, pose, modes, modes]."""

    def __init__(self, sight: Sight, angles_deg: RealArray, centres: dict[int, ComplexArray]) -> None:
        self._sight, self._plates = sight, list(centres)
        self.width = max([1.0, *(2 * (sight.reach + np.abs(each).max()) for each in centres.values())])
        self.modes = round(self.width * sight.cycles.size)
        self.fixed, *self._turning = (
            Placement(self.modes, self.width, sight.coordinates, *pose)
            for pose in (([0.0], 0j), *((angles_deg, each) for each in centres.values()))
        )
        self.mixing = bench_mixing(angles_deg)

    def __call__(self, series: ComplexArray) -> ComplexArray:
        bench = np.array([self.fixed(each)[:, 0] for each in series[:3]])
        maps = np.array([np.tensordot(self.mixing, bench, (0, 0)).swapaxes(0, 1)] * 2)
        for plate, placement, each in zip(self._plates, self._turning, series[3:], strict=True):
            maps[IN_POSE[plate] > 0] += placement(each)
        return self._sight.seen(maps)

    def adjoint(self, seen: ComplexArray) -> ComplexArray:
        whole, ahead = self._sight.adjoint(seen)
        both = (whole + ahead, whole)
        bench = [self.fixed.adjoint(each) for each in np.tensordot(self.mixing, both[0], (1, 1))]
        plates = [each.adjoint(both[plate]) for plate, each in zip(self._plates, self._turning, strict=True)]
        return np.array(bench + plates)


def _solved(
    poses: _Poses, widths: RealArray, weights: RealArray, data: ComplexArray, iterations: int
) -> ComplexArray:
    """The most probable series for each of K sets of data, by conjugate gradients."""
    from scipy.ndimage import uniform_filter

    def dot(first: ComplexArray, second: ComplexArray) -> RealArray:
        return np.einsum("mkyx,mkyx->k", first.view(np.float32), second.view(np.float32))[:, None, None]

    noise = complex_noise(np.random.default_rng(0), data[:, :1].shape).astype(np.complex64)
    information = uniform_filter(intensity(poses.adjoint(noise * np.sqrt(weights))) / 2, (1, 1, 5, 5))
    scales = ((information + widths**-2.0) ** -0.5).astype(np.float32)
    prior = (scales / widths).astype(np.float32) ** 2
    residual = scales * poses.adjoint(weights * data)
    solution, direction, size = 0 * residual, residual, dot(residual, residual)
    for _ in range(iterations):
        change = scales * poses.adjoint(weights * poses(scales * direction)) + prior * direction
        step = size / dot(direction, change)
        solution, residual = solution + step * direction, residual - step * change
        before, size = size, dot(residual, residual)
        direction = residual + size / before * direction
    return np.asarray(scales * solution)


def _over_simulated(power: RealArray, cycles: RealArray) -> RealArray:
    """[map, 1, y, x], from [map, 1 + K, y, x]: the first's power over the others', smoothed over `_RINGS`."""
    radii = np.log(np.maximum(np.hypot(cycles, cycles[:, None]), _RINGS[0]))
    shares = np.array([np.interp(radii, np.log(_RINGS), unit) for unit in np.eye(_RINGS.size)])
    sums = np.tensordot(power, shares, ((2, 3), (1, 2))) + np.finfo(np.float32).tiny
    return np.tensordot(sums[:, :1] / sums[:, 1:].mean(axis=1, keepdims=True), shares, 1)


def _second_order(sight: Sight, terms: ComplexArray, angles_deg: RealArray) -> ComplexArray:
    """What large terms add to what the poses see, beyond the linear formula."""
    screen = screen_of(terms, sight.coordinates)
    turned = np.array([jones.in_frame(screen, angle)[:, 0] for angle in np.radians(angles_deg)])
    small = screen_of(terms / 1e3, sight.coordinates)
    linear = np.array([jones.in_frame(small, angle)[1, 0] for angle in np.radians(angles_deg)])
    return sight.seen(np.array([[turned[:, 1] / turned[:, 0] - 1e3 * linear]] * 2))


def separate(
    sight: Sight,
    fits: Sequence[PoseFit],
    centres: dict[int, ComplexArray],
    known: PolarizerMaps | None = None,
) -> Separation:
    """`centres` names the polarizers whose maps are to be fitted, with each one's centre in every pose.

    `known` maps are taken out of the poses, and their errors go into the result's.
    """
    angles_deg, generator = np.array([each.turned_deg for each in fits]), np.random.default_rng(0)
    poses, measured = _Poses(sight, angles_deg, centres), np.stack([each.series for each in fits], axis=1)
    information = np.stack([each.information for each in fits], axis=1)[:, None]
    measured = sight.seen(sight.maps(measured)[:, None])
    given = np.zeros((2, 1 + DRAWS, 1, 1, 1), np.complex64)
    if known:
        given = sight.seen(known.in_poses(sight.coordinates, angles_deg.tolist()))
    cycles = np.arange(poses.modes) / (2 * poses.width)
    start_rms = np.sqrt(intensity(measured[0]).sum() / len(fits))
    widths = np.full((3 + len(centres), 1, 1, 1), start_rms) * rough_spectrum(cycles)
    excess, terms = np.ones((2, 1, 1, 1)), np.zeros((1, 3, 1, 1), complex)
    for count, iterations in _ROUNDS:
        true = widths * complex_noise(generator, (len(widths), count, cycles.size, cycles.size))
        simulated = poses(true) + sight.noise(generator, count, fits, excess) + given[:, 1 : 1 + count]
        real = measured - given[:, :1] - _second_order(sight, terms[0], angles_deg)
        data, weights = np.concatenate([real, simulated], axis=1), information / excess[:, None]
        series = _solved(poses, widths, weights.astype(np.float32), data, iterations)
        misfit = np.sum(weights * intensity(data - poses(series)), axis=2)
        excess = np.maximum(excess * _over_simulated(misfit, sight.cycles), 1)
        widths = widths * np.sqrt(_over_simulated(intensity(series / widths), cycles))
        widths = np.maximum(widths, _LEAST_WIDTH * widths.max(axis=0))
        series[:, 1:] -= true
        bench = sight.series(np.array([poses.fixed(each)[:, 0] for each in series[:3]]))
        terms = np.tensordot(_TERMS, bench, 1).swapaxes(0, 1)
    plates = np.zeros((1 + DRAWS, 2, cycles.size, cycles.size), np.complex64)
    plates[:, list(centres)] = series[3:].swapaxes(0, 1)
    closure = np.sqrt(np.sum(excess * rough_spectrum(sight.cycles) ** 2) / 2)
    return Separation(
        terms, plates, poses.width, np.sqrt(2 * np.sum(widths**2, axis=(1, 2, 3))), float(closure)
    )
