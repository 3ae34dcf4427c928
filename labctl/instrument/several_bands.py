"""One hole in several bands, as a controller sees it: their pixels end to end, under one mirror."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from labctl.arrays import BooleanArray, ComplexArray, RealArray
from labctl.instrument.calibrated import Instrument
from labctl.sensing.control.efc import Controller, JointController


@dataclass(frozen=True)
class SeveralBands:
    """Commands are in radians of the first band."""

    instruments: Sequence[Instrument]

    def dominant_field(self, surface_m: RealArray) -> ComplexArray:
        return np.concatenate([each.dominant_field(surface_m) for each in self.instruments])

    def moved(self, surface_m: RealArray, change_rad: RealArray) -> RealArray:
        return self.instruments[0].moved(surface_m, change_rad)

    def stopped(self, surface_m: RealArray, change_rad: RealArray) -> BooleanArray:
        return self.instruments[0].stopped(surface_m, change_rad)

    def joined(self, controllers: Sequence[Controller]) -> Controller:
        """From each band's own."""
        if len(controllers) == 1:
            return controllers[0]
        wavelengths_m = np.array([each.settings.optics.wavelength_m for each in self.instruments])
        return JointController(controllers, wavelengths_m[0] / wavelengths_m)
