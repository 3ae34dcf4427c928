"""The surfaces of a bench's mirrors as one array, so that nothing can keep one and lose the other.

Two lie side by side, the first at the left, with zeros below the smaller. An array of the first mirror's own
shape leaves the second flat.
"""

from collections.abc import Sequence

import numpy as np

from labctl.arrays import RealArray
from labctl.bench.settings import BenchSettings


def joined_surface(surfaces_m: Sequence[RealArray]) -> RealArray:
    rows = max(len(each) for each in surfaces_m)
    return np.hstack([np.pad(each, ((0, rows - len(each)), (0, 0))) for each in surfaces_m])


def flat_surfaces(settings: BenchSettings) -> list[RealArray]:
    return [np.zeros((mirror.actuators_across,) * 2) for mirror in settings.mirrors.values()]


def given_surfaces(surface_m: RealArray, settings: BenchSettings) -> list[RealArray]:
    """[..., y, x] of each mirror that the array holds. One of any other shape counts as the first's."""
    sizes = [mirror.actuators_across for mirror in settings.mirrors.values()]
    if np.shape(surface_m)[-2:] != (max(sizes), sum(sizes)):
        return [surface_m]
    parts = np.split(surface_m, np.cumsum(sizes)[:-1], axis=-1)
    return [part[..., :size, :] for part, size in zip(parts, sizes, strict=True)]


def each_surface(surface_m: RealArray, settings: BenchSettings) -> list[RealArray]:
    """Of every mirror of the bench."""
    given = given_surfaces(surface_m, settings)
    return given + flat_surfaces(settings)[len(given) :]
