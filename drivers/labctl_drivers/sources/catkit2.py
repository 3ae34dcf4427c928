"""The SuperK and its VARIA behind catkit2's service, whose streams hold requests and no read-backs."""

import numpy as np
from pydantic import Field

from labctl.bench.backend import Backend, BackendContext, tuning_range
from labctl.bench.band import Band
from labctl.errors import DeviceError
from labctl_drivers.links.catkit2 import Service, ServiceOptions, ServiceStream
from labctl_drivers.links.streams import Watched, wait_until
from labctl_drivers.sources.nkt_filters import EDGE_STEP_M, VARIA_RANGE, edge_turns


class CatkitLaserOptions(ServiceOptions):
    settle_s: float = Field(default=2.0, ge=0.0, le=60.0)
    """The wait after each change of power or emission, since the service does not say when it is done."""


class CatkitVariaOptions(ServiceOptions):
    move_timeout_s: float = Field(default=30.0, gt=0.0, le=600.0)
    """The wait for one move."""


class CatkitLaser:
    allows_polling = True
    senses_interlock = False

    def __init__(self, options: CatkitLaserOptions, context: BackendContext) -> None:
        self._service, self._settle_s, self._clock = Service(options), options.settle_s, context.clock
        self._emission = Watched(ServiceStream(self._service, "emission"))
        self._percent = Watched(ServiceStream(self._service, "power_setpoint"))

    def describe(self) -> str:
        return self._service.name

    def warnings(self) -> list[str]:
        return [
            "catkit2 reports what was asked of it, and neither its true state nor its interlock. "
            "It stays on if labctl is killed."
        ]

    def set_emission(self, on: bool) -> None:
        self._set(self._emission, float(on))

    def is_emitting(self) -> bool:
        return bool(self._emission.stream.read()[0])

    def set_power(self, fraction: float) -> None:
        self._set(self._percent, 100.0 * fraction)

    def power_fraction(self) -> float:
        # The stream has single precision, whose last digits would put a power at the cap over it.
        return round(float(self._percent.stream.read()[0]) / 100.0, 6)

    def is_interlock_closed(self) -> bool:
        return True

    def make_safe(self) -> None:
        self._emission.write(np.zeros(1))

    def close(self) -> None:
        """The service stays."""

    def _set(self, setting: Watched, value: float) -> None:
        is_change = not np.isclose(setting.stream.read()[0], value)
        setting.write(np.array([value]))
        # It is switched off after an emergency stop too, which must not then end the wait.
        if is_change:
            wait_until(lambda: False, self._settle_s, self._clock if value else None)


class CatkitVaria:
    def __init__(self, options: CatkitVariaOptions, context: BackendContext) -> None:
        self._service, self._timeout_s, self._clock = Service(options), options.move_timeout_s, context.clock
        self._widest_m = tuning_range(context.settings).max_width_m
        self._lower, self._upper, _ = self._settings = [
            Watched(ServiceStream(self._service, f"{name}_setpoint")) for name in ("lwp", "swp", "nd")
        ]
        # The last is written last.
        self._moving = [
            ServiceStream(self._service, f"{name}_filter_moving") for name in ("nd", "swp", "lwp")
        ]

    def describe(self) -> str:
        return f"the VARIA of {self._service.name}"

    def set_band(self, centre_m: float, width_m: float) -> None:
        for is_upper, steps in edge_turns(*self._edges(), Band(centre_m, width_m), self._widest_m):
            if steps != self._edges()[is_upper]:
                (self._upper if is_upper else self._lower).write(np.array([1e9 * EDGE_STEP_M * steps]))
                self._await_rest()

    def band(self) -> Band | None:
        lower_m, upper_m = (steps * EDGE_STEP_M for steps in self._edges())
        return Band((lower_m + upper_m) / 2, upper_m - lower_m) if lower_m < upper_m else None

    def require_unmoved(self) -> None:
        if written := [each.stream.name for each in self._settings if each.was_written()]:
            raise DeviceError(f"another program set {', '.join(written)}; stop it, and put that back")

    def make_safe(self) -> None:
        """With the laser off it does no harm, so it stays as it is."""

    def close(self) -> None:
        """The service stays."""

    def _edges(self) -> tuple[int, int]:
        lower, upper = (float(edge.stream.read()[0]) * 1e-9 for edge in (self._lower, self._upper))
        return round(lower / EDGE_STEP_M), round(upper / EDGE_STEP_M)

    def _await_rest(self) -> None:
        # The next report may have been read before the move began.
        fresh = self._moving[-1].count() + 2

        def is_at_rest() -> bool:
            return self._moving[-1].count() >= fresh and not any(each.number() for each in self._moving)

        if not wait_until(is_at_rest, self._timeout_s, self._clock):
            raise DeviceError(f"the VARIA is not at rest after {self._timeout_s:g} s; see catkit2's log")


LASER = Backend(CatkitLaserOptions, CatkitLaser)
VARIA = Backend(CatkitVariaOptions, CatkitVaria, tuning=lambda options, settings: VARIA_RANGE)
