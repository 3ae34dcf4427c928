"""A first, rough geometry from images of mirror patterns."""

from dataclasses import replace

import numpy as np

from labctl.arrays import RealArray
from labctl.optics.mirror import ORIENTATIONS
from labctl.optics.models import PropagatedModel
from labctl.sensing.retrieval.fitted_optics import FittedOptics
from labctl.sensing.retrieval.geometry_fit import predicted_roots
from labctl.sensing.retrieval.image_model import ROUGH, ImageStack

_TRIAL_GAINS = (0.5, 0.7, 1.0, 1.4, 2.0)


def find_spots(image: RealArray, count: int, radius_pixels: float) -> tuple[RealArray, RealArray]:
    """The (row, column) centroids of the brightest spots, and their peaks."""
    from scipy.ndimage import gaussian_filter

    smooth = gaussian_filter(image, radius_pixels / 3)
    grid = np.moveaxis(np.indices(image.shape), 0, -1)
    centres, peaks = [], []
    for _ in range(count):
        distance = np.linalg.norm(grid - np.unravel_index(smooth.argmax(), smooth.shape), axis=-1)
        peaks.append(smooth.max())
        weights = np.maximum(smooth - smooth.max() / 3, 0) * (distance < 1.5 * radius_pixels)
        centres.append(np.tensordot(weights, grid) / (weights.sum() or 1))
        smooth[distance < 2.5 * radius_pixels] = -np.inf
    return np.array(centres), np.array(peaks)


def square_of_spots(centres: RealArray) -> tuple[RealArray, float, float, float]:
    """Of four spots on the diagonals: the centre, the distance to each, the turn, and how far from square."""
    centre = centres.mean(axis=0)
    arms = (centres - centre) @ np.array([1j, 1])
    turn_rad = float(np.angle(-np.sum(arms**4)) / 4)
    distance = float(np.abs(arms).mean())
    return (
        centre,
        distance,
        turn_rad,
        float(np.abs(arms**4 / (-(distance**4) * np.exp(4j * turn_rad)) - 1).max() / 4),
    )


def _likeness(nominal: PropagatedModel, optics: FittedOptics, stack: ImageStack) -> float:
    """The correlation of modelled and real images, with what all patterns share taken out."""
    used = (stack.weights > 0).all(axis=0)
    pair = [
        roots[:, used] / np.sqrt(stack.doses)[:, None]
        for roots in (predicted_roots(nominal, optics, stack, ROUGH), stack.roots)
    ]
    return float(np.corrcoef([(images - images.mean(axis=0)).ravel() for images in pair])[0, 1])


def find_orientation(
    nominal: PropagatedModel, optics: FittedOptics, stack: ImageStack
) -> tuple[FittedOptics, float, float]:
    """The orientation, and a rough gain and flux, from random patterns of one size.

    Also returns the correlation that it reaches, and the scatter of those that chance gives. The mirror
    turned by 180° is no such case: to first order it throws the same speckles, and often correlates well.
    """
    trials = [replace(optics, orientation=name) for name in ORIENTATIONS]
    likenesses = np.nan_to_num([_likeness(nominal, trial, stack) for trial in trials])
    best = trials[likenesses.argmax()]
    best = max(
        (replace(best, gains=best.gains * gain) for gain in _TRIAL_GAINS),
        key=lambda trial: _likeness(nominal, trial, stack),
    )
    ranked = np.sort(likenesses)
    return (
        with_matched_flux(nominal, best, stack),
        float(ranked[-1]),
        float(np.sqrt(np.mean(ranked[:-2] ** 2))),
    )


def with_matched_flux(nominal: PropagatedModel, optics: FittedOptics, stack: ImageStack) -> FittedOptics:
    measured, modelled = (
        np.sum((roots**2 - stack.pedestal)[stack.weights > 0])
        for roots in (stack.roots, predicted_roots(nominal, optics, stack))
    )
    return replace(optics, peak_counts_per_joule=optics.peak_counts_per_joule * float(measured / modelled))
