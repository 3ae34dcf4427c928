"""Images of the same patterns at several small angles θ from crossed, as a polynomial in θ.

A pixel holds |C + θ · D|², where D is the dominant field and C the cross field. The slope, 2 Re(D* C), is
linear in C, and the curvature is |D|². Whatever turns with the analyzer goes into the cubic term.
"""

from typing import NamedTuple

import numpy as np

from labctl.arrays import RealArray


class Term(NamedTuple):
    """[pattern, row, column], in contrast for each radian, or square radian."""

    values: RealArray
    #: Infinite where a pixel cannot be used.
    variance: RealArray

    def scaled(self, factor: float) -> "Term":
        return Term(self.values * factor, self.variance * factor**2)


class Angles(NamedTuple):
    stops_rad: RealArray
    #: The share of the light that passes at crossed: leakage, retardance and the cross field.
    floor: float


def angles_from_light(passed: RealArray, floor: float, commanded_rad: RealArray) -> Angles:
    """From the share of the light that passes at each stop, and at crossed. The stage gives only signs."""
    return Angles(np.sign(commanded_rad) * np.sqrt(np.maximum(passed - floor, 0)), floor)


def slope_and_curvature(images: RealArray, variances: RealArray, angles: Angles) -> tuple[Term, Term]:
    """Of the cubic through four stops' [stop, pattern, row, column]."""
    powers = np.vander(angles.stops_rad, increasing=True)
    # A change of |D|² with θ shows in all the light that passes, the floor included.
    powers[:, 3] += angles.floor * angles.stops_rad
    rest, slope, curvature, turning = (
        Term(np.tensordot(weights, images, 1), np.tensordot(weights**2, variances, 1))
        for weights in np.linalg.inv(powers)
    )
    # A wedge walks each term into the next. The cubic allows only for the even part of the light at crossed.
    uneven = _gradient(rest._replace(values=rest.values - angles.floor * curvature.values))
    shapes = _gradient(curvature) / np.sqrt(turning.variance)
    walk = np.linalg.lstsq(shapes.reshape(2, -1).T, np.ravel(turning.values / np.sqrt(turning.variance)))[0]
    return (
        slope._replace(values=slope.values - np.tensordot(walk, uneven, 1)),
        curvature._replace(values=curvature.values - np.tensordot(walk, _gradient(slope), 1)),
    )


def _gradient(term: Term) -> RealArray:
    """[2, pattern, row, column]; 0 beside a pixel that cannot be used."""
    usable = np.where(np.isfinite(term.variance), term.values, np.nan)
    return np.asarray(np.nan_to_num(np.gradient(usable, axis=(1, 2))))


def displacement_pixels(images: RealArray, modelled: RealArray) -> RealArray:
    """Whole (rows, columns) by which [pattern, row, column] lie from where the model has them."""
    shape = np.array(images.shape[1:])
    product = np.sum(np.fft.rfft2(images) * np.fft.rfft2(modelled).conj(), axis=0)
    peak = np.unravel_index(np.fft.irfft2(product, images.shape[1:]).argmax(), shape)
    return np.asarray((peak + shape // 2) % shape - shape // 2, float)
