"""The few numbers of the optics that are not maps, fitted by linear least squares."""

from collections.abc import Sequence
from dataclasses import fields, replace
from typing import Any, NamedTuple

import numpy as np

from labctl.arrays import RealArray
from labctl.cores import side_by_side
from labctl.optics.influence import SIGMA_RANGE_PITCHES
from labctl.optics.mirror import COUPLED_RINGS
from labctl.optics.models import PropagatedModel
from labctl.sensing.retrieval.fitted_optics import FittedMirror, FittedOptics
from labctl.sensing.retrieval.image_model import EXACT, ROUGH, ImageStack
from labctl.sensing.retrieval.sidebands import image_model


class Number(NamedTuple):
    """A field of `FittedOptics`, or one part of it."""

    name: str
    #: For the finite difference.
    step: float
    #: The largest move in one round, beyond which the linear model is not trusted.
    limit: float
    part: int | None = None
    #: Whether a move is the logarithm of a factor.
    is_factor: bool = False
    bounds: tuple[float, float] = (-np.inf, np.inf)
    #: Whether it is a field of `FittedOptics.second` instead.
    is_second: bool = False


def _pair(name: str, step: float, limit: float) -> tuple[Number, ...]:
    return Number(name, step, limit, 0), Number(name, step, limit, 1)


_STAR = _pair("star_pixel", 1e-2, 1.0)
#: Where the aperture is. Without it the fit must creep there, moving the mirror, stop and screens in turn.
_TRANSLATION = _pair("screens", 5e-4, 0.01)
#: Besides the star's place, which is always fitted.
FLUX = (Number("peak_counts_per_joule", 1e-2, 1.0, is_factor=True),)
_OCCULTER = _pair("occulter_offset_lambda_over_d", 5e-3, 0.2)
STEERING = (*FLUX, *(each._replace(limit=0.5) for each in _OCCULTER))
ALIGNMENT = (
    *FLUX,
    Number("gains", 2e-3, 0.2, is_factor=True),
    Number("pixels_per_lambda_over_d", 1e-4, 0.02, is_factor=True),
    *_pair("shift_pitches", 1e-2, 1.0),
    Number("rotation_rad", 1e-4, 0.02),
    Number("coupling", 5e-3, 0.3, 0),
)
_STRETCH = _pair("stretch", 2e-4, 0.02)
SHAPES = (
    *ALIGNMENT,
    *_STRETCH,
    *(Number("coupling", 5e-3, 0.3, ring) for ring in range(1, len(COUPLED_RINGS))),
    Number("influence_sigma_pitches", 2e-3, 0.08, bounds=SIGMA_RANGE_PITCHES),
    Number("curvature_per_rad", 2e-3, 0.05),
    *_OCCULTER,
    Number("occulter_scale", 2e-3, 0.05, is_factor=True),
    *_pair("lyot_offset_widths", 5e-4, 0.02),
    Number("lyot_scale", 1e-3, 0.03, is_factor=True),
    Number("pixel_area", 0.1, 1.5, bounds=(-0.5, 9.0)),
)
#: While the screens are flat, a translation is no more than a shift of the mirror and of the stop.
EVERYTHING = (*SHAPES, *_TRANSLATION)


def _of_second_mirror(numbers: Sequence[Number]) -> tuple[Number, ...]:
    names = [each.name for each in fields(FittedMirror)]
    own = (*(each for each in numbers if each.name in names), Number("distance_factor", 2e-3, 0.1))
    return (*FLUX, *(each._replace(is_second=True) for each in own))


SECOND_ALIGNMENT, SECOND_SHAPES = _of_second_mirror((*ALIGNMENT, *_STRETCH)), _of_second_mirror(SHAPES)


def _value(optics: FittedOptics, number: Number) -> Any:
    return getattr(optics.second if number.is_second else optics, number.name)


def _moved(nominal: PropagatedModel, optics: FittedOptics, number: Number, change: float) -> FittedOptics:
    if number in _TRANSLATION:
        return optics.translated(nominal, change * np.eye(2)[number.part])
    value = _value(optics, number)
    if number.part is not None:
        value = tuple(float(each + change * (index == number.part)) for index, each in enumerate(value))
    else:
        value = np.clip(value * np.exp(change) if number.is_factor else value + change, *number.bounds)
        value = value if np.ndim(value) else float(value)
    if number.is_second and optics.second:
        return replace(optics, second=replace(optics.second, **{number.name: value}))
    return replace(optics, **{number.name: value})


def predicted_roots(
    nominal: PropagatedModel, optics: FittedOptics, stack: ImageStack, sampling: float = EXACT
) -> RealArray:
    return image_model(nominal, optics, stack, sampling).roots(optics.screens, optics.all_gains)


class LinearGeometry:
    """Takes out of the weighted residuals whatever the numbers, and a jitter of each image, can explain."""

    def __init__(
        self, nominal: PropagatedModel, optics: FittedOptics, stack: ImageStack, numbers: Sequence[Number]
    ) -> None:
        # A phase mask lets a jittering star leak, so there each image has its own place on the mask too.
        own = (*_STAR, *_OCCULTER) if nominal.coronagraph.focal_plane.mask.pattern else _STAR
        asked = {(each.name, each.part): each for each in (*_STAR, *numbers)}
        self._own = [asked.get((each.name, each.part), each._replace(limit=0.0)) for each in own]
        self._numbers = [
            each for each in numbers if _value(optics, each) is not None and each not in self._own
        ]
        self._nominal = nominal
        here = predicted_roots(nominal, optics, stack, ROUGH)

        def slopes(chosen: Sequence[Number]) -> RealArray:
            """Numbers × images × pixels."""
            result = np.zeros((len(chosen), *here.shape), np.float32)

            def fill(index: int) -> None:
                number = chosen[index]
                there = predicted_roots(nominal, _moved(nominal, optics, number, number.step), stack, ROUGH)
                result[index] = (there - here) * stack.weights / number.step

            side_by_side(fill, range(len(chosen)))
            return result.reshape(len(chosen), len(here), here[0].size)

        self._by_star = slopes(own).swapaxes(0, 1).copy()
        self._star_inverse = np.linalg.pinv(self._by_star @ self._by_star.swapaxes(1, 2))
        by_numbers = slopes(self._numbers)
        self._star_moves = np.array([self._star_part(each) for each in by_numbers]).reshape(
            -1, len(here), len(own)
        )
        for slope, moves in zip(by_numbers, self._star_moves, strict=True):
            slope -= (moves[:, None] @ self._by_star)[:, 0]
        self._limits = np.array([number.limit for number in self._numbers])
        self._slopes = by_numbers.reshape(len(by_numbers), here.size) * self._limits[:, None].astype(
            np.float32
        )
        # In units of their limits, with a weak pull to stay put: it holds numbers that the images do not
        # show.
        precise = self._slopes.astype(float)
        self._inverse = np.linalg.inv(precise @ precise.T + 100 * np.eye(len(precise)))

    def _star_part(self, residuals: RealArray) -> RealArray:
        """For each image, the move of the star that best mimics each image's residuals."""
        return np.asarray((self._star_inverse @ (self._by_star @ residuals[..., None]))[..., 0])

    def _solved(self, residuals: RealArray) -> tuple[RealArray, RealArray, RealArray]:
        flat = residuals.reshape(len(residuals), -1).astype(np.float32)
        star_moves = -self._star_part(flat)
        flat += (star_moves[:, None] @ self._by_star)[:, 0]
        shares = -self._inverse @ (self._slopes @ flat.ravel())
        left = flat.reshape(residuals.shape) + (shares.astype(np.float32) @ self._slopes).reshape(
            residuals.shape
        )
        return left, shares, star_moves

    def unexplained(self, residuals: RealArray) -> RealArray:
        return self._solved(residuals)[0]

    def improved(self, optics: FittedOptics, residuals: RealArray) -> FittedOptics:
        _, shares, star_moves = self._solved(residuals)
        # All are held back together, since some stand in for one another.
        changes = shares * self._limits / np.abs(shares).max(initial=1.0)
        star_move = np.median(star_moves - np.tensordot(changes, self._star_moves, 1), axis=0)
        for number, change in zip(self._numbers, changes, strict=True):
            optics = _moved(self._nominal, optics, number, change)
        for number, change in zip(self._own, star_move, strict=True):
            optics = _moved(
                self._nominal, optics, number, float(np.clip(change, -number.limit, number.limit))
            )
        return optics
