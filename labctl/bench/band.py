"""A band of wavelengths, and the bands that a filter can pass."""

from typing import NamedTuple

from labctl.errors import LimitError

#: So that a band which ends on a limit is not refused for a rounding.
_SLACK_M = 1e-15


class Band(NamedTuple):
    centre_m: float
    #: The full width.
    width_m: float

    @property
    def edges_m(self) -> tuple[float, float]:
        return self.centre_m - self.width_m / 2, self.centre_m + self.width_m / 2

    def __str__(self) -> str:
        return f"{1e9 * self.centre_m:.6g} nm, {1e9 * self.width_m:.4g} nm wide"


def band_label(centre_m: float) -> str:
    """How files and products are named for their band."""
    return f"{round(1e9 * centre_m)}nm"


class TuningRange(NamedTuple):
    """Both edges of a band must lie between the first two."""

    min_wavelength_m: float = 1e-7
    max_wavelength_m: float = 2e-5
    min_width_m: float = 0.0
    max_width_m: float = 2e-5

    def within(self, other: "TuningRange") -> "TuningRange":
        return TuningRange(
            *(pick(*pair) for pick, *pair in zip((max, min, max, min), self, other, strict=True))
        )

    def require(self, band: Band) -> None:
        lower_m, upper_m = band.edges_m
        if not self.min_width_m - _SLACK_M <= band.width_m <= self.max_width_m + _SLACK_M or band.width_m < 0:
            raise LimitError(
                f"the band at {band}, is refused: the filter passes widths of {1e9 * self.min_width_m:g} to "
                f"{1e9 * self.max_width_m:g} nm. A run's width is optics.bandwidth × optics.wavelength_m"
            )
        if not self.min_wavelength_m - _SLACK_M <= lower_m <= upper_m <= self.max_wavelength_m + _SLACK_M:
            raise LimitError(
                f"the band at {band}, is refused: the filter's range is {1e9 * self.min_wavelength_m:g} to "
                f"{1e9 * self.max_wavelength_m:g} nm. Keep both edges inside it, and give lengths in metres"
            )
