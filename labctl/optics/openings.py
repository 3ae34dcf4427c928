"""Apertures, apodizers, stops and spots, sampled on a square grid."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from labctl.arrays import RealArray


@dataclass(frozen=True)
class Grey:
    """An edge that a grid cannot resolve. It is grey for one sample, which keeps the area right.

    A smooth one is grey for three, as a quadratic spline's integral, and aliases far less.
    """

    step: float
    is_smooth: bool = False

    def __call__(self, depth: RealArray) -> RealArray:
        """The share of a sample that lies beyond the edge, when its centre is `depth` beyond it."""
        if not self.is_smooth:
            return np.asarray(np.clip(0.5 + depth / self.step, 0, 1))
        apart = np.abs(depth) / self.step
        tail = (np.maximum(1.5 - apart, 0) ** 3 - 3 * np.maximum(0.5 - apart, 0) ** 3) / 6
        return np.asarray(np.where(depth < 0, tail, 1 - tail))


@dataclass(frozen=True)
class Opening:
    """1 inside `width`, falling as cos² to 0 over a border of `edge` on every side."""

    shape: Literal["square", "circle"]
    width: float
    edge: float = 0.0
    #: The diameter of an opaque disc at the centre. It has the same soft border.
    obscuration: float = 0.0
    #: Opaque bars from the centre outwards: their bearings from +x towards +y, and their width.
    struts_rad: tuple[float, ...] = ()
    strut_width: float = 0.0

    @property
    def outer_width(self) -> float:
        return self.width + 2 * self.edge

    def scaled(self, factor: float) -> "Opening":
        return replace(
            self,
            width=self.width * factor,
            edge=self.edge * factor,
            obscuration=self.obscuration * factor,
            strut_width=self.strut_width * factor,
        )

    def sample(
        self, coordinates: RealArray, centre: tuple[float, float] = (0.0, 0.0), is_smooth: bool = False
    ) -> RealArray:
        """`centre` is (y, x)."""
        step = coordinates[1] - coordinates[0]
        return self.at(coordinates - centre[0], coordinates - centre[1], Grey(step, is_smooth))

    def at(self, y: RealArray, x: RealArray, grey: Grey) -> RealArray:
        """[y, x] on any rows and columns."""
        y = y[:, None]
        if self.shape == "circle":
            values = self._inside(self.width, np.hypot(y, x), grey)
        else:
            values = self._inside(self.width, np.abs(y), grey) * self._inside(self.width, np.abs(x), grey)
        if self.obscuration:
            values = values * (1 - self._inside(self.obscuration, np.hypot(y, x), grey))
        for bearing_rad in self.struts_rad:
            cos, sin = np.cos(bearing_rad), np.sin(bearing_rad)
            across, half = y * cos - x * sin, self.strut_width / 2
            values = values * (1 - (grey(across + half) - grey(across - half)) * grey(x * cos + y * sin))
        return values

    def _inside(self, width: float, distance: RealArray, grey: Grey) -> RealArray:
        if self.edge < grey.step:
            return grey((width + self.edge) / 2 - distance)
        return np.asarray(
            np.sin(np.pi / 2 * np.clip((width / 2 + self.edge - distance) / self.edge, 0, 1)) ** 2
        )


@dataclass(frozen=True, eq=False)
class ImageOpening:
    """The field's transmission in square pixels, [y, x], about the middle of the array. Opaque beyond it."""

    values: RealArray
    pixel: float

    @cached_property
    def outer_width(self) -> float:
        """Of the centred square that holds all but a trace of the light."""
        places = np.argwhere(self.values > 1e-3 * self.values.max()) - (np.array(self.values.shape) - 1) / 2
        return float(2 * np.abs(places).max() + 1) * self.pixel

    def scaled(self, factor: float) -> "ImageOpening":
        return ImageOpening(self.values, self.pixel * factor)

    def sample(
        self, coordinates: RealArray, centre: tuple[float, float] = (0.0, 0.0), is_smooth: bool = False
    ) -> RealArray:
        """`centre` is (y, x)."""
        grey = Grey(coordinates[1] - coordinates[0], is_smooth)
        borders = [(np.arange(count + 1) - count / 2) * self.pixel for count in self.values.shape]
        along_y, along_x = (
            np.diff(grey(line + place - coordinates[:, None]))
            for place, line in zip(centre, borders, strict=True)
        )
        return np.asarray(along_y @ self.values @ along_x.T)


PupilMask = Opening | ImageOpening
