"""For a bench that lacks a device: a laser or a filter that the operator works, and no monitor."""

from labctl.bench.backend import Backend, BackendContext
from labctl.bench.band import Band
from labctl.bench.file.section import Section
from labctl.errors import DeviceError


class NoOptions(Section):
    """It has no options."""


class LaserByHand:
    """Asks the operator, and believes them. Until they have answered, it may be on at full power."""

    needs_operator = True

    def __init__(self, options: NoOptions, context: BackendContext) -> None:
        limits = context.settings.laser
        self._ask = context.ask
        self._is_adjustable = limits.min_power_fraction < limits.max_power_fraction
        self._fraction = limits.max_power_fraction
        self._is_on: bool | None = None

    def describe(self) -> str:
        return "a laser that is switched by hand"

    def warnings(self) -> list[str]:
        return [
            "It is switched by hand. labctl cannot see its interlock, nor switch it off at a stop or a fault."
        ]

    def set_emission(self, on: bool) -> None:
        if on == self._is_on:
            return
        if not on:
            self._ask("Switch the laser off, or block its beam.")
            self._is_on = False
            return
        # From the moment of asking, it may be on.
        self._is_on = True
        self._ask(
            f"{self._request(self._fraction)} Then switch it on."
            if self._is_adjustable
            else "Switch the laser on."
        )

    def is_emitting(self) -> bool:
        return bool(self._is_on)

    def set_power(self, fraction: float) -> None:
        # While it is known to be off, the request can wait until it is switched on.
        if self._is_adjustable and self._is_on is not False and fraction != self._fraction:
            self._ask(self._request(fraction))
        self._fraction = fraction

    def power_fraction(self) -> float:
        return self._fraction

    def is_interlock_closed(self) -> bool:
        return True

    def make_safe(self) -> None:
        if self._is_on:
            raise DeviceError("it is switched by hand, and is still on; switch it off")

    def close(self) -> None:
        """There is no connection."""

    @staticmethod
    def _request(fraction: float) -> str:
        return f"Set the laser to {100 * fraction:.3g} % of its full power."


class FilterByHand:
    """Asks the operator, and believes them."""

    def __init__(self, options: NoOptions, context: BackendContext) -> None:
        self._ask = context.ask
        self._band: Band | None = None

    def describe(self) -> str:
        return "a filter that is changed by hand"

    def set_band(self, centre_m: float, width_m: float) -> None:
        band, before, self._band = Band(centre_m, width_m), self._band, None
        if band != before:
            self._ask(f"Set the filter to {band}.")
        self._band = band

    def band(self) -> Band | None:
        return self._band

    def make_safe(self) -> None:
        """It stays as it is."""

    def close(self) -> None:
        """There is no connection."""


class NoMonitor:
    """The bench works out a nominal power in its place."""

    def __init__(self, options: NoOptions, context: BackendContext) -> None:
        self._laser = context.settings.laser

    def describe(self) -> str:
        return "no monitor"

    def warnings(self) -> list[str]:
        warning = (
            f"There is none. The error bars allow the laser's flux to wander by "
            f"{100 * self._laser.flux_wander:.3g} % (laser.flux_wander). "
            "A dropout is seen only by comparing frames."
        )
        if self._laser.min_power_fraction < self._laser.max_power_fraction:
            warning += " The flux is taken to be proportional to the laser's setting."
        return [warning]

    def read_power_w(self) -> float:
        return 0.0

    def make_safe(self) -> None:
        """There is no device."""

    def close(self) -> None:
        """There is no connection."""


LASER_BY_HAND = Backend(NoOptions, LaserByHand)
FILTER_BY_HAND = Backend(NoOptions, FilterByHand)
NO_MONITOR = Backend(NoOptions, NoMonitor)
