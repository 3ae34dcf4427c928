"""What a backend must do to fill each role on the bench.

Every call returns only when the device has finished, has a deadline, and raises DeviceError on failure.
Any device may add `warnings() -> list[str]`, for what it found doubtful when it connected. A laser or a stage
may set `allows_polling = True`. The guard then also reads it from another thread, between commands.
One that other programs can move may add `require_unmoved()`, which raises DeviceError if one has. The guard
calls it after each frame.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol, runtime_checkable

from labctl.arrays import RealArray


class Region(NamedTuple):
    """A rectangle of detector pixels, from its first row and column."""

    row: int
    column: int
    rows: int
    columns: int

    @property
    def slices(self) -> tuple[slice, slice]:
        return slice(self.row, self.row + self.rows), slice(self.column, self.column + self.columns)


@dataclass(frozen=True)
class Frame:
    """One exposure in raw counts, indexed [y, x]. `started_s` is on the bench's clock."""

    counts: RealArray
    exposure_s: float
    region: Region
    started_s: float


class Device(Protocol):
    def describe(self) -> str:
        """The make, model and serial number."""

    def make_safe(self) -> None:
        """Enter the safe state. May be called twice, and from another thread during any other call.

        It must not wait on the bench's clock, which an emergency stop interrupts.
        """

    def close(self) -> None:
        """Release the connection."""


class Mirror(Device, Protocol):
    """Safe state: flat.

    One that sums several programs' commands may add `others_m()`, what the others add to the flat.
    The limits then hold for the total too. Its safe state takes away labctl's part alone.
    """

    def apply(self, surface_m: RealArray) -> None:
        """Set the surface height of each actuator, [y, x] in the device's own order, from flat."""


class Camera(Device, Protocol):
    """Safe state: not exposing."""

    def expose(self, exposure_s: float, region: Region) -> Frame: ...


class PolarizerStage(Device, Protocol):
    """A polarizer that moves in and out of the beam and turns. Safe state: stopped where it is.

    A stage that can tell may add `needs_homing() -> bool`. The guard then homes it before its first turn.
    """

    def set_inserted(self, inserted: bool) -> None: ...

    def is_inserted(self) -> bool | None:
        """None when it is not known: between the two places, or moved by hand and not yet placed."""

    def rotate(self, angle_deg: float) -> None:
        """Turn to an absolute stage angle."""

    def angle_deg(self) -> float:
        """The angle that the stage reports."""

    def home(self) -> None: ...


@runtime_checkable
class WatchedStage(Protocol):
    """What a stage adds so that the guard can follow its turns. Any other is dimmed during a slow turn."""

    def turn_span_deg(self, start_deg: float, angle_deg: float) -> tuple[float, float]:
        """The lowest and highest angle that this turn will pass, overshoot included, counted as it is now."""

    def rotate_watched(self, angle_deg: float, on_angle: Callable[[float], None]) -> None:
        """`rotate`, calling `on_angle` with each position read on the way. If that raises, stop and raise."""


class Laser(Device, Protocol):
    """Safe state: emission off. One that cannot read an interlock sets `senses_interlock = False`."""

    def set_emission(self, on: bool) -> None: ...

    def is_emitting(self) -> bool: ...

    def set_power(self, fraction: float) -> None:
        """Set the power as a fraction of full scale."""

    def power_fraction(self) -> float: ...

    def is_interlock_closed(self) -> bool: ...


class PowerMonitor(Device, Protocol):
    """Watches the beam behind the first polarizer.

    A meter may add `set_wavelength(wavelength_m)`, and then follows the filter.
    """

    def read_power_w(self) -> float: ...


class TunableFilter(Device, Protocol):
    """Safe state: as it is, or passing nothing.

    It may add `tuning_range() -> (min_wavelength_m, max_wavelength_m, min_width_m, max_width_m)`.
    """

    def set_band(self, centre_m: float, width_m: float) -> None:
        """`width_m` is the full width. The edges must not cross on the way."""

    def band(self) -> tuple[float, float] | None:
        """(centre_m, width_m). None when it passes no known band."""


def warnings_of(device: Device) -> list[str]:
    return list(getattr(device, "warnings", list)())
