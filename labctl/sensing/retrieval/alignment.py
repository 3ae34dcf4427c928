"""A first, rough geometry from images of mirror patterns."""

from dataclasses import replace

import numpy as np

from labctl.arrays import RealArray
from labctl.optics.mirror import ORIENTATIONS
from labctl.optics.models import PropagatedModel
from labctl.optics.propagation import fourier_matrix
from labctl.sensing.fields import intensity
from labctl.sensing.retrieval.fitted_optics import FittedOptics, FittedSecondMirror
from labctl.sensing.retrieval.geometry_fit import predicted_roots
from labctl.sensing.retrieval.image_model import ROUGH, ImageStack

_TRIAL_GAINS = (0.5, 0.7, 1.0, 1.4, 2.0)
#: Where a second mirror is sought: its shift along each axis, and its distance over the bench file's.
_TRIAL_PITCHES = np.linspace(-4, 4, 65)
_TRIAL_DISTANCES = np.outer([1, -1], np.linspace(0.6, 1.4, 17)).ravel()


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


def find_second_mirror(
    nominal: PropagatedModel, optics: FittedOptics, stack: ImageStack
) -> tuple[FittedOptics, float, float]:
    """Its orientation, sign, and rough place and gain, from pairs of images that differ in its sign alone.

    Their difference is the beat of its speckles with the first mirror's. A shift tilts the beat's phase
    across the image, and a distance curves it. Also returns the correlation, and the next orientation's.
    """
    assert nominal.second
    pixels = np.stack(np.meshgrid(stack.rows, stack.columns, indexing="ij"), axis=-1).reshape(-1, 2)
    model, shape = replace(nominal, pixels=pixels), (-1, *stack.roots.shape[1:])
    images = (stack.roots**2 - stack.pedestal) / stack.doses[:, None, None]
    light = np.maximum(images.mean(axis=0), 0)
    weights = (stack.weights > 0).all(axis=0) / (light + np.median(light))
    beat = (images[::2] - images[1::2]) * weights
    y, x = (
        (line - star) / optics.pixels_per_lambda_over_d
        for line, star in zip((stack.rows, stack.columns), optics.star_pixel, strict=True)
    )
    along_y, along_x = (
        fourier_matrix(_TRIAL_PITCHES * nominal.second.geometry.pitch, each) for each in (y, x)
    )
    curves = np.exp(
        1j * np.pi * nominal.second.distance * np.multiply.outer(_TRIAL_DISTANCES, y[:, None] ** 2 + x**2)
    )
    # A turned camera turns both mirrors alike.
    in_pupil = FittedSecondMirror(
        orientation="identity",
        shift_pitches=(0.0, 0.0),
        rotation_rad=optics.rotation_rad,
        gains=nominal.second.actuation.gains,
        field_error=0.3,
        stretch=optics.stretch,
        distance_factor=0.0,
        is_ahead=nominal.second.is_ahead,
    ).with_influence_of(nominal.second.geometry, nominal.second.actuation)

    def best_place(orientation: str) -> tuple[float, FittedSecondMirror]:
        trial = replace(in_pupil, orientation=orientation)
        fields = replace(optics, second=trial).applied_to(model).fields(stack.commands_rad)[0].reshape(shape)
        modelled = (fields[::2] + fields[1::2]).conj() * (fields[::2] - fields[1::2]) * weights
        scores = (along_y @ (curves * np.sum(beat * modelled, axis=0)) @ along_x.T).real
        scores /= np.sqrt(np.sum(beat**2) * intensity(modelled).sum() / 2)
        at = distance, row, column = np.unravel_index(np.abs(scores).argmax(), scores.shape)
        return abs(float(scores[at])), replace(
            trial,
            shift_pitches=(float(_TRIAL_PITCHES[row]), float(_TRIAL_PITCHES[column])),
            gains=trial.gains * np.sign(scores[at]),
            distance_factor=float(_TRIAL_DISTANCES[distance]),
        )

    *_, (next_best, _), (best, found) = sorted(map(best_place, ORIENTATIONS), key=lambda each: each[0])
    trials = (replace(optics, second=replace(found, gains=found.gains * gain)) for gain in _TRIAL_GAINS)
    return max(trials, key=lambda trial: _likeness(nominal, trial, stack)), best, next_best


def with_matched_flux(nominal: PropagatedModel, optics: FittedOptics, stack: ImageStack) -> FittedOptics:
    measured, modelled = (
        np.sum((roots**2 - stack.pedestal)[stack.weights > 0])
        for roots in (stack.roots, predicted_roots(nominal, optics, stack))
    )
    return replace(optics, peak_counts_per_joule=optics.peak_counts_per_joule * float(measured / modelled))
