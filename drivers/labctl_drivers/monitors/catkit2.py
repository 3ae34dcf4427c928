"""A power meter of a catkit2 testbed."""

from pydantic import Field

from labctl.bench.backend import Backend, BackendContext
from labctl.errors import DeviceError
from labctl_drivers.links.catkit2 import Service, ServiceOptions, ServiceStream
from labctl_drivers.links.streams import wait_until

_USUAL_INTERVAL_S = 10.0
_LONG_INTERVAL_S = 0.2


class CatkitMeterOptions(ServiceOptions):
    """It keeps its own wavelength when the band changes."""

    timeout_s: float = Field(default=5.0, gt=0.0, le=600.0)
    """The wait for a reading, beyond the service's `interval`."""


class CatkitMeter:
    def __init__(self, options: CatkitMeterOptions, context: BackendContext) -> None:
        self._service, self._clock = Service(options), context.clock
        self._power = ServiceStream(self._service, "power")
        self._interval_s = float(self._service.config.get("interval", _USUAL_INTERVAL_S))
        self._allowed_s = 2.0 * self._interval_s + options.timeout_s

    def describe(self) -> str:
        return self._service.name

    def warnings(self) -> list[str]:
        if self._interval_s <= _LONG_INTERVAL_S:
            return []
        return [f"Each reading takes up to {2 * self._interval_s:g} s. Shorten the service's `interval`."]

    def read_power_w(self) -> float:
        # The next reading may have begun already.
        last = self._power.count() + 2
        if not wait_until(lambda: self._power.count() >= last, self._allowed_s, self._clock):
            raise DeviceError(
                f"{self._service.name} gave no new reading in {self._allowed_s:g} s; restart it"
            )
        return self._power.number()

    def make_safe(self) -> None:
        """It only reads."""

    def close(self) -> None:
        """The service stays."""


CATKIT2 = Backend(CatkitMeterOptions, CatkitMeter)
