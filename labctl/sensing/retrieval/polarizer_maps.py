"""The polarizers' own cross maps, which turn with them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from labctl.arrays import ComplexArray, RealArray
from labctl.optics.propagation import centred_grid, transform
from labctl.sensing.checks import Check
from labctl.sensing.retrieval.jones_pupil import series_basis

#: In the order of every array of two.
PLATES = ("first polarizer", "analyzer")
#: How each one's map enters a pose's `whole` and `ahead`.
IN_POSE = np.array([[1, 1], [1, 0]], np.float32)
DRAWS = 32
#: Spline knots for each mode of a series.
_KNOTS = 1.6


class Placement:
    """From a cosine series on a square of glass, `width` beams wide, to the beam's grid in several poses.

    In each pose the glass is turned by an angle about its centre, which lies at x + jy in the beam.
    """

    def __init__(
        self, modes: int, width: float, line: RealArray, angles_deg: Sequence[float], centres: Any
    ) -> None:
        from scipy.interpolate import NdBSpline

        count = round(_KNOTS * modes) + 4
        knots = centred_grid(count + 4, 1 / (count - 4))
        # A cubic spline's coefficients are its values, less its own blur.
        blur = (2 + np.cos(np.pi * np.arange(modes) / (count - 4))) / 3
        self._basis = (series_basis(knots[2:-2], modes) / blur).astype(np.complex64)
        turns = np.exp(-1j * np.radians(angles_deg))[:, None, None]
        on_glass = ((line + 1j * line[:, None] - np.reshape(centres, (-1, 1, 1))) * turns / width).ravel()
        places = np.clip(np.c_[on_glass.imag, on_glass.real], -0.5, 0.5)
        self._matrix = NdBSpline.design_matrix(places, (knots, knots), 3).astype(np.float32)
        self._matrix.resize(on_glass.size, count**2)
        self._shape = (len(turns), line.size, line.size)

    @staticmethod
    def _times(matrix: Any, values: ComplexArray) -> ComplexArray:
        columns = np.ascontiguousarray(values.reshape(len(values), -1).T).view(np.float32)
        return np.ascontiguousarray((matrix @ columns).view(np.complex64).T)

    def __call__(self, series: ComplexArray) -> ComplexArray:
        """[K, pose, y, x], from [K, modes, modes]."""
        on_knots = transform(self._basis, series.astype(np.complex64), self._basis)
        return self._times(self._matrix, on_knots).reshape(-1, *self._shape)

    def adjoint(self, maps: ComplexArray) -> ComplexArray:
        on_knots = self._times(self._matrix.T, maps).reshape(len(maps), len(self._basis), -1)
        return transform(self._basis.T, on_knots, self._basis.T)


@dataclass(frozen=True)
class PolarizerMaps:
    """The light that each adds to the cross field, as a share of the dominant field in its own plane."""

    wavelength_m: float
    #: Of the square of glass that the series span, in beam widths.
    width: float
    #: x + jy of the point about which each turns, in beam widths from the beam's centre.
    centres: ComplexArray
    #: 2 × modes × modes, as they lie when the first polarizer passes x and the analyzer is crossed.
    series: ComplexArray
    #: Draws × the same, of their errors.
    draws: ComplexArray
    checks: tuple[Check, ...] = ()
    #: Otherwise only their size is known, or a limit to it.
    is_measured: bool = True
    #: `FittedOptics.shift_pitches` of the optics through which they were measured.
    mirror_pitches: tuple[float, float] | None = None

    @property
    def matters(self) -> bool:
        """Whether they were measured, or at least seen."""
        return self.is_measured or not all(each.passed for each in self.checks)

    def in_beam(self, line: RealArray, angles_deg: Sequence[float] = (0.0,)) -> ComplexArray:
        """[2, 1 + draw, pose, y, x]: each map, and then the draws of its error."""
        both = np.concatenate([self.series[None], self.draws]).swapaxes(0, 1)
        return np.array(
            [
                Placement(series.shape[-1], self.width, line, angles_deg, centre)(series)
                for series, centre in zip(both, self.centres, strict=True)
            ]
        )

    def in_poses(self, line: RealArray, angles_deg: Sequence[float]) -> ComplexArray:
        """The same, for the `whole` and `ahead` that they make together."""
        return np.tensordot(IN_POSE.T, self.in_beam(line, angles_deg), 1)


def nearest(maps: Sequence[PolarizerMaps], wavelength_m: float) -> PolarizerMaps:
    return min(maps, key=lambda each: abs(each.wavelength_m - wavelength_m))
