"""A polarizer's glass, which turns with it: its wavefront error, wedge, ghost and own cross map."""

import functools
from typing import NamedTuple

import numpy as np

from labctl.arrays import ComplexArray
from labctl.optics import jones
from labctl.optics.propagation import tilt
from labctl_simulators.aberrations import Aberrations
from labctl_simulators.randomness import random_direction
from labctl_simulators.settings import PlateTruth

#: The glass spans this many beams, so that a square beam stays on it when it is turned and slid.
_WIDTH = 2.0


class Pose(NamedTuple):
    #: The pass axis, from x towards y.
    axis_deg: float
    #: x + jy, in beam widths: how far a person has slid the mount.
    slide_widths: complex = 0j


def _splines(values: ComplexArray) -> ComplexArray:
    from scipy.ndimage import spline_filter

    return np.asarray(spline_filter(values, output=values.dtype, mode="reflect"))


class Plate:
    """Its maps are as drawn when its axis is at `upright_deg`. Its `deflection` is (y, x) in λ/D."""

    def __init__(
        self,
        name: str,
        truth: PlateTruth,
        wavefront_rms_rad: float,
        deflection: tuple[float, float],
        upright_deg: float,
        errors: Aberrations,
        seed: int,
        retardance: float,
    ) -> None:
        """`retardance` scales a measured map to this wavelength."""
        self._truth, self._upright_deg, self._line = truth, upright_deg, errors.coordinates
        self._screen_rad = errors.screen(name, wavefront_rms_rad)
        self._turns = truth.wavefront_turns and self._screen_rad.size > 1
        self._cross = errors.complex_screen(f"{name} cross", truth.cross_rms, _WIDTH)
        if truth.cross_map:
            measured = errors.measured_screen(truth.cross_map, _WIDTH)
            # With y upwards, NumPy turns from y towards x.
            self._cross = self._cross + retardance * np.rot90(measured, -round(upright_deg / 90))
        self._has_cross = self._cross.size > 1
        self._cross_splines, self._screen_splines = map(_splines, (self._cross, self._screen_rad))
        self._deflection, self._ghost, self._axis_widths = (
            complex(x, y)
            for y, x in (
                deflection,
                random_direction(seed, f"{name} ghost", truth.ghost_lambda_over_d),
                random_direction(seed, f"{name} axis", truth.axis_offset_widths, truth.axis_place_widths),
            )
        )
        #: Whether its pose changes anything but the axis.
        self.matters = bool(self._turns or self._deflection or self._has_cross or truth.ghost)
        self.scalar = functools.lru_cache(1)(self._scalar)
        self.faults = functools.lru_cache(1)(self._faults)

    def _turn(self, pose: Pose) -> complex:
        return complex(np.exp(1j * np.radians(pose.axis_deg - self._upright_deg)))

    def _in_beam(self, splines: ComplexArray, pose: Pose) -> ComplexArray:
        from scipy.ndimage import map_coordinates

        line = self._line
        on_glass = (line + 1j * line[:, None] - self._axis_widths - pose.slide_widths) / self._turn(pose)
        places = np.array([on_glass.imag, on_glass.real]) / (line[1] - line[0]) + (len(splines) - 1) / 2
        return np.asarray(map_coordinates(splines, places, mode="reflect", prefilter=False))

    def _steered(self, deflection: complex, pose: Pose) -> ComplexArray:
        turned = deflection * self._turn(pose)
        return tilt((turned.imag, turned.real), self._line)

    def _scalar(self, pose: Pose) -> ComplexArray:
        """What it does to both polarizations alike. That counts as part of the bench."""
        screen_rad = self._in_beam(self._screen_splines, pose) if self._turns else self._screen_rad
        return np.asarray(np.exp(1j * screen_rad) * self._steered(self._deflection, pose))

    def _faults(self, pose: Pose) -> ComplexArray | None:
        """[out, in, y, x], behind an ideal polarizer. Its transpose stands before an ideal analyzer."""
        if not (self._has_cross or self._truth.ghost):
            return None
        along, across = jones.rotation(np.radians(pose.axis_deg)).T
        cross = self._in_beam(self._cross_splines, pose) if self._has_cross else self._cross
        matrices = np.eye(2)[:, :, None, None] + np.multiply.outer(np.outer(across, along), cross)
        return np.asarray(matrices * (1 + np.sqrt(self._truth.ghost) * self._steered(self._ghost, pose)))
