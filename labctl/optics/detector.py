"""Where the detector's pixels lie in the focal plane, and which of them make up a hole."""

from dataclasses import dataclass

import numpy as np

from labctl.arrays import BooleanArray, ComplexArray, IntegerArray, RealArray
from labctl.optics.propagation import Lens, fourier_matrix, transform

# Keeps a pixel that lies exactly on a border inside, whatever the rounding.
_BORDER_LAMBDA_OVER_D = 1e-9


@dataclass(frozen=True)
class DetectorGeometry:
    #: (row, column) of the optical axis.
    star_pixel: tuple[float, float]
    pixels_per_lambda_over_d: float

    def frequencies(self, pixels: RealArray) -> RealArray:
        """(y, x) in λ/D of (row, column) pairs."""
        return np.asarray((pixels - np.array(self.star_pixel)) / self.pixels_per_lambda_over_d)

    def fourier_matrices(
        self, rows: IntegerArray, columns: IntegerArray, coordinates: RealArray
    ) -> tuple[ComplexArray, ComplexArray]:
        y, x = self._lines(rows, columns)
        return fourier_matrix(y, coordinates), fourier_matrix(x, coordinates)

    def lens(self, rows: RealArray, columns: RealArray, coordinates: RealArray, precision: type) -> Lens:
        return Lens(*self._lines(rows, columns), coordinates, precision)

    def _lines(self, rows: RealArray, columns: RealArray) -> tuple[RealArray, RealArray]:
        (row, column), scale = self.star_pixel, self.pixels_per_lambda_over_d
        return (rows - row) / scale, (columns - column) / scale


class PixelTransform:
    """From the Lyot plane to a list of pixels, through the rows and columns that they occupy."""

    def __init__(self, geometry: DetectorGeometry, pixels: IntegerArray, coordinates: RealArray) -> None:
        rows, self.row_index = np.unique(pixels[:, 0], return_inverse=True)
        columns, self.column_index = np.unique(pixels[:, 1], return_inverse=True)
        self.rows, self.columns = geometry.fourier_matrices(rows, columns, coordinates)

    def __call__(self, field: ComplexArray) -> ComplexArray:
        return transform(self.rows, field, self.columns)[..., self.row_index, self.column_index]


def _between(values: RealArray, bounds: tuple[float, float]) -> BooleanArray:
    return (values >= bounds[0] - _BORDER_LAMBDA_OVER_D) & (values <= bounds[1] + _BORDER_LAMBDA_OVER_D)


def in_rectangle(frequencies: RealArray, x: tuple[float, float], y: tuple[float, float]) -> BooleanArray:
    return _between(frequencies[..., 1], x) & _between(frequencies[..., 0], y)


def in_annulus(frequencies: RealArray, radius: tuple[float, float]) -> BooleanArray:
    return _between(np.linalg.norm(frequencies, axis=-1), radius)


def in_half_plane(frequencies: RealArray, direction_deg: float) -> BooleanArray:
    """The dividing line is left out: it holds opposite pixels, which one mirror cannot both null."""
    direction_rad = np.radians(direction_deg)
    along = frequencies @ np.array([np.sin(direction_rad), np.cos(direction_rad)])
    return np.asarray(along > _BORDER_LAMBDA_OVER_D)
