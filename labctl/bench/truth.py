"""The one window on a simulator's truth. The engine opens it after a procedure has ended, for scoring."""

from typing import Protocol

from labctl.arrays import ComplexArray, IntegerArray, RealArray


class Truth(Protocol):
    def true_fields(
        self,
        surface_m: RealArray,
        polarizers_in: bool,
        pixels: IntegerArray,
        at_s: float | None = None,
        wavelength_m: float | None = None,
    ) -> tuple[ComplexArray, ComplexArray]:
        """The dominant and cross fields in √contrast, at M × 2 (row, column) pixels.

        The polarizers are crossed. `at_s` is a time on the bench's clock; by default, now.
        `wavelength_m` is by default the bench file's.
        """


class PupilTruth(Truth, Protocol):
    def true_jones_pupil(self, coordinates: RealArray, wavelength_m: float) -> ComplexArray:
        """The whole train's [out, in, y, x], times some scalar. x is the first polarizer's axis."""
