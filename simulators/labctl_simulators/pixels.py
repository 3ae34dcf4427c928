"""Where to compute an image along one axis, and how the pixels gather its light from there."""

import functools
from typing import NamedTuple

import numpy as np

from labctl.arrays import RealArray

#: With these, Kaiser's window interpolates to the last digit of single precision.
_OVERSAMPLING, _REACH = 1.5, 16


class Sampling(NamedTuple):
    #: In pixels.
    places: RealArray
    #: Pixels × places.
    shares: RealArray


@functools.lru_cache(64)
def sampling(start: int, stop: int, pixel_width: float, cycles_per_pixel: float) -> Sampling:
    """The intensity has no finer detail than `cycles_per_pixel`, so far fewer places than points may do."""
    # Gauss's two points integrate a pixel exactly to third order.
    points = pixel_width / np.sqrt(12) * np.array([-1, 1] if pixel_width else [0])
    places = np.add.outer(np.arange(start, stop), points).ravel()
    means = np.kron(np.eye(stop - start), np.full(points.size, 1 / points.size))
    per_pixel = 2 * _OVERSAMPLING * cycles_per_pixel
    if (stop - start) * per_pixel + 2 * _REACH > places.size / 1.5:
        return Sampling(places, means)
    fewer = np.arange(places[0] * per_pixel - _REACH, places[-1] * per_pixel + _REACH)
    apart, steepness = places[:, None] * per_pixel - fewer, np.pi * _REACH * (1 - 1 / _OVERSAMPLING)
    window = np.i0(steepness * np.sqrt(np.maximum(1 - (apart / _REACH) ** 2, 0))) - 1
    return Sampling(fewer / per_pixel, means @ (np.sinc(apart) * window / (np.i0(steepness) - 1)))
