"""Ideal phase masks. They have no size, and are the same at every wavelength."""

from dataclasses import dataclass

import numpy as np

from labctl.arrays import ComplexArray, RealArray
from labctl.optics.masks import FocalMask, Pattern


@dataclass(frozen=True)
class Vortex(FocalMask):
    """exp(+j · charge · θ), with θ from +x towards +y."""

    charge: int

    @property
    def pattern(self) -> Pattern:
        return self._transmission

    def _transmission(self, y: RealArray, x: RealArray) -> ComplexArray:
        return np.asarray(((x + 1j * y) / np.hypot(y, x)) ** self.charge)


@dataclass(frozen=True)
class FourQuadrant(FocalMask):
    """−1 where x and y differ in sign."""

    @property
    def pattern(self) -> Pattern:
        return _quadrants


def _quadrants(y: RealArray, x: RealArray) -> ComplexArray:
    return np.asarray(np.sign(y) * np.sign(x), complex)
