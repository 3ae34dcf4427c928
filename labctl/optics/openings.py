"""Apertures, stops and occulters on a square grid."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from labctl.arrays import RealArray


@dataclass(frozen=True)
class Opening:
    """1 inside `width`, falling as cos² to 0 over a border of `edge` on every side."""

    shape: Literal["square", "circle"]
    width: float
    edge: float = 0.0

    @property
    def outer_width(self) -> float:
        return self.width + 2 * self.edge

    def scaled(self, factor: float) -> "Opening":
        return Opening(self.shape, self.width * factor, self.edge * factor)

    def sample(self, coordinates: RealArray, centre: tuple[float, float] = (0.0, 0.0)) -> RealArray:
        """`centre` is (y, x)."""
        y, x = (np.abs(coordinates - place) for place in centre)
        if self.shape == "circle":
            return self._profile(np.hypot(y[:, None], x), coordinates)
        return np.outer(self._profile(y, coordinates), self._profile(x, coordinates))

    def _profile(self, distance: RealArray, coordinates: RealArray) -> RealArray:
        step = coordinates[1] - coordinates[0]
        if self.edge < step:
            # An edge that the grid cannot resolve becomes one grey sample, which keeps the area right.
            return np.asarray(np.clip(0.5 + ((self.width + self.edge) / 2 - distance) / step, 0, 1))
        return np.asarray(
            np.sin(np.pi / 2 * np.clip((self.outer_width / 2 - distance) / self.edge, 0, 1)) ** 2
        )
