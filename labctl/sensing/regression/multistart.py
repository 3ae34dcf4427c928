"""Maximum likelihood for the cross field alone, for all pixels and starting points at once."""

from typing import NamedTuple

import numpy as np

from labctl.arrays import BooleanArray, ComplexArray, RealArray
from labctl.sensing.fields import intensity
from labctl.sensing.regression.likelihood import Exposures

_MAX_ITERATIONS = 80
#: In σ²: after a step this small, what is left is under a hundredth of σ.
_CONVERGED = 1e-3
#: In σ²: solutions farther apart than this are different ones.
_DISTINCT = 16.0
#: Two starts have joined when the square of their distance is this share of their last step's.
_JOINED = 0.02
#: Exposures × pixels × starts in one batch, which keeps the work in the processor's cache.
_BATCH_ELEMENTS = 50_000
#: A valley whose radius is fewer σ than this, along its length, bends within reach of the noise.
_CURVED_WITHIN_SIGMAS = 30.0
_VALLEY_POINTS = 32


class Solutions(NamedTuple):
    cross: ComplexArray
    #: How much worse the best different solution fits; infinite if there is none.
    rival_gap: RealArray
    #: M × 2: the variance of each part that the likelihood adds beyond the Fisher ellipse.
    far_variance: RealArray


def solve_cross(exposures: Exposures, starts: int) -> Solutions:
    cos, sin = np.cos(exposures.angle_rad), np.sin(exposures.angle_rad)
    reference = cos * exposures.probe_cross + sin * exposures.dominant
    # The mean is quadratic · |α|² + linear_re · Re α + linear_im · Im α + constant.
    linear = 2 * exposures.photons * cos * reference
    constant = exposures.offset + exposures.photons * (
        intensity(reference) + exposures.leakage * intensity(exposures.dominant)
    )
    # A count that is left out becomes one that the model matches whatever α is.
    usable = exposures.usable
    terms = np.array(
        [
            np.where(usable, exposures.photons * cos**2, 0).T,
            np.where(usable, linear.real, 0).T,
            np.where(usable, linear.imag, 0).T,
            np.where(usable, constant, 1).T,
            np.where(usable, exposures.counts, 1).T,
            np.where(usable, exposures.offset, 1).T,
        ]
    )
    size = max(1, _BATCH_ELEMENTS // (terms.shape[1] * starts))
    batches = [_solve_batch(terms[..., i : i + size], starts) for i in range(0, terms.shape[2], size)]
    return Solutions(*(np.concatenate(parts) for parts in zip(*batches, strict=True)))


def _starting_points(terms: RealArray, starts: int) -> ComplexArray:
    """A ring whose radius fits the counts. An unprobed exposure makes it the paper's, √(counts / photons)."""
    quadratic, linear_re, linear_im, constant, counts, _ = terms
    # Taking |α|² for a third unknown makes the problem linear.
    weight = 1 / np.sqrt(counts + 1)
    design = (np.array([quadratic, linear_re, linear_im]) * weight).T
    norms = np.linalg.norm(design, axis=1, keepdims=True) + 1e-300
    design /= norms
    normal = design.swapaxes(1, 2) @ design + 1e-9 * np.eye(3)
    right = design.swapaxes(1, 2) @ ((counts - constant) * weight).T[..., None]
    square, real, imaginary = (np.linalg.solve(normal, right)[..., 0] / norms[:, 0]).T
    one_photon = 1 / (quadratic.sum(axis=0) + 1)
    radius = np.sqrt(np.maximum(np.abs(square), one_photon))
    # The ring is turned so that one start lies in the direction of the linear solution.
    phases = np.arctan2(imaginary, real)[:, None] + 2 * np.pi * np.arange(starts) / starts
    return np.asarray(radius[:, None] * np.exp(1j * phases))


def _mean(terms: RealArray, x: RealArray, y: RealArray) -> RealArray:
    return np.asarray(
        np.maximum(terms[0] * (x * x + y * y) + terms[1] * x + terms[2] * y + terms[3], terms[5])
    )


def _column_dot(first: RealArray, second: RealArray) -> RealArray:
    return np.asarray(np.einsum("ij,ij->j", first, second))


def _cost(terms: RealArray, mean: RealArray) -> RealArray:
    return np.asarray(mean.sum(axis=0) - _column_dot(terms[4], np.log(mean)))


def _information(terms: RealArray, x: RealArray, y: RealArray, mean: RealArray) -> tuple[RealArray, ...]:
    """The mean's slopes along x and y, then the Fisher matrix's xx, xy and yy."""
    slope_x, slope_y = terms[0] * (2 * x) + terms[1], terms[0] * (2 * y) + terms[2]
    weighted_x = slope_x / mean
    xx, xy = _column_dot(weighted_x, slope_x), _column_dot(weighted_x, slope_y)
    return slope_x, slope_y, xx, xy, _column_dot(slope_y / mean, slope_y)


def _descend(terms: RealArray, starts: ComplexArray) -> tuple[ComplexArray, RealArray]:
    """Damped Fisher scoring from M × S starts. Returns where each ends, and its cost.

    A start drops out once it has converged, or has joined its neighbour; then its cost is infinite.
    """
    terms, start = np.repeat(terms, starts.shape[1], axis=-1), starts.ravel()
    found, costs = start.copy(), np.empty(start.size)
    index = np.arange(start.size)
    x, y = start.real.copy(), start.imag.copy()
    mean = _mean(terms, x, y)
    cost = _cost(terms, mean)
    damping = np.full(start.size, 1e-6)
    for _ in range(_MAX_ITERATIONS):
        slope_x, slope_y, xx, xy, yy = _information(terms, x, y, mean)
        excess = 1 - terms[4] / mean
        gradient_x, gradient_y = _column_dot(excess, slope_x), _column_dot(excess, slope_y)
        # Where the model is too bright, the curvature of |α|² adds to the information.
        extra = damping * (xx + yy) + np.maximum(2 * _column_dot(excess, terms[0]), 0) + 1e-100
        xx, yy = xx + extra, yy + extra
        determinant = xx * yy - xy * xy
        step_x = (xy * gradient_y - yy * gradient_x) / determinant
        step_y = (xy * gradient_x - xx * gradient_y) / determinant
        trial_mean = _mean(terms, x + step_x, y + step_y)
        trial_cost = _cost(terms, trial_mean)
        size = -(step_x * gradient_x + step_y * gradient_y)
        better = (trial_cost <= cost) | (size < _CONVERGED)
        x, y = x + step_x * better, y + step_y * better
        mean, cost = np.where(better, trial_mean, mean), np.where(better, trial_cost, cost)
        damping = np.where(better, np.maximum(damping / 10, 1e-9), np.maximum(damping * 10, 0.03))
        found[index], costs[index] = x + 1j * y, cost

        # A minimum far above the pixel's best need only be found to a small part of that gap.
        pixel = index // starts.shape[1]
        is_done = size < _CONVERGED * (1 + cost - costs.reshape(starts.shape).min(axis=1)[pixel])
        apart_x, apart_y = np.diff(x), np.diff(y)
        apart = xx[1:] * apart_x**2 + 2 * xy[1:] * apart_x * apart_y + yy[1:] * apart_y**2
        joined = 1 + np.flatnonzero(
            (apart < _JOINED * size[1:]) & (pixel[1:] == pixel[:-1]) & better[1:] & ~is_done[:-1]
        )
        costs[index[joined]], is_done[joined] = np.inf, True
        keep = np.flatnonzero(~is_done)
        if keep.size == 0:
            break
        terms, mean = terms.take(keep, axis=-1), mean.take(keep, axis=-1)
        index, x, y, cost, damping = index[keep], x[keep], y[keep], cost[keep], damping[keep]
    return found.reshape(starts.shape), costs.reshape(starts.shape)


def _solve_batch(terms: RealArray, starts: int) -> Solutions:
    found, costs = _descend(terms, _starting_points(terms, starts))
    best = found[np.arange(len(found)), costs.argmin(axis=1)]
    mean = _mean(terms, best.real, best.imag)
    _, _, xx, xy, yy = _information(terms, best.real, best.imag, mean)
    fisher = np.array([[xx, xy], [xy, yy]]).T
    rivals = np.where(_is_distinct(found - best[:, None], fisher), costs, np.inf)
    gap = 2 * (rivals.min(axis=1) - costs.min(axis=1))
    rival = found[np.arange(len(found)), rivals.argmin(axis=1)]
    far_variance = _variance_about(best, rival[:, None], np.exp(-gap / 2)[:, None])

    # Counts fix the distance from a point far better than the bearing, so the likelihood is a curved valley.
    pull = terms[0] / mean
    centre = -_column_dot(pull, terms[1] + 1j * terms[2]) / (2 * _column_dot(pull, terms[0]) + 1e-300)
    weakest = np.maximum((xx + yy) / 2 - np.hypot((xx - yy) / 2, xy), 0)
    radius_sigmas = np.abs(best - centre) * np.sqrt(weakest)
    if (curved := radius_sigmas < _CURVED_WITHIN_SIGMAS).any():
        along = _valley_variance(
            terms[..., curved], best[curved], centre[curved], fisher[curved], radius_sigmas[curved]
        )
        far_variance[curved] = np.maximum(far_variance[curved], along)
    return Solutions(best, gap, far_variance)


def _is_distinct(apart: ComplexArray, fisher: RealArray, threshold: float = _DISTINCT) -> BooleanArray:
    xx, xy, yy = fisher[:, 0, :1], fisher[:, 0, 1:], fisher[:, 1, 1:]
    return np.asarray(xx * apart.real**2 + 2 * xy * apart.real * apart.imag + yy * apart.imag**2 > threshold)


def _variance_about(best: ComplexArray, others: ComplexArray, odds: RealArray) -> RealArray:
    """M × 2, from M × K other places and their odds against the best."""
    apart, shares = others - best[:, None], odds / (1 + odds.sum(axis=1, keepdims=True))
    return np.stack([np.sum(shares * part**2, axis=1) for part in (apart.real, apart.imag)], axis=1)


def _valley_variance(
    terms: RealArray, best: ComplexArray, centre: ComplexArray, fisher: RealArray, radius_sigmas: RealArray
) -> RealArray:
    """Walk round the valley, and weigh what lies outside the Fisher ellipse."""
    turns = np.exp(2j * np.pi * np.arange(1, _VALLEY_POINTS) / _VALLEY_POINTS)
    points = (centre[:, None] + (best - centre)[:, None] * turns).ravel()
    repeated = np.repeat(terms, turns.size, axis=-1)
    for _ in range(2):
        # Down to the valley's floor, along the steep direction only.
        mean = _mean(repeated, points.real, points.imag)
        slope_x, slope_y, xx, xy, yy = _information(repeated, points.real, points.imag, mean)
        steep = np.exp(0.5j * np.arctan2(2 * xy, xx - yy))
        slope = slope_x * steep.real + slope_y * steep.imag
        points -= (
            steep * _column_dot(1 - repeated[4] / mean, slope) / (_column_dot(slope / mean, slope) + 1e-100)
        )
    costs = _cost(repeated, _mean(repeated, points.real, points.imag)).reshape(len(best), -1)
    excess = np.maximum(costs - _cost(terms, _mean(terms, best.real, best.imag))[:, None], 0)
    points = points.reshape(len(best), -1)
    # Each point stands for its stretch of the valley, against the ellipse's own length.
    stretch = np.minimum(np.sqrt(2 * np.pi) * radius_sigmas / _VALLEY_POINTS, 1)[:, None]
    is_far = _is_distinct(points - best[:, None], fisher, threshold=9.0)
    return _variance_about(best, points, np.exp(-excess) * stretch * is_far)
