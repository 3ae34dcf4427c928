"""A camera of a catkit2 testbed. Its region and gain are left as the testbed set them."""

from labctl.bench.backend import Backend, BackendContext
from labctl.bench.devices import Region
from labctl.errors import DeviceError
from labctl_drivers.cameras.free_running import FreeRunningCamera, FreeRunningOptions
from labctl_drivers.links.catkit2 import Requests, Service, ServiceOptions, ServiceStream
from labctl_drivers.links.streams import wait_until

_WATCHED = ("exposure_time", "gain", "offset_x", "offset_y")


class CatkitCameraOptions(FreeRunningOptions, ServiceOptions):
    """catkit2 names the service; the other keys are those of any camera that runs freely."""


class _Exposure:
    def __init__(self, name: str, requests: Requests) -> None:
        self._name, self._requests = name, requests
        self._asked_us: int | None = None
        #: As first found, and the exposure time as last read back.
        self.kept = self._read()

    def set_exposure(self, exposure_s: float) -> float:
        asked_us, was_us, self._asked_us = max(round(1e6 * exposure_s), 1), self._asked_us, None
        # To set it restarts some cameras, even with the same value.
        if asked_us != was_us:
            self._requests.ask(("set_property", "exposure_time", asked_us))
            self.kept["exposure_time"] = self._read()["exposure_time"]
        else:
            for name, found in self._read().items():
                if found != self.kept[name]:
                    raise DeviceError(
                        f"another program changed {name} of {self._name} from {self.kept[name]} to {found}; "
                        "stop it, and put that back"
                    )
        self._asked_us = asked_us
        return self.kept["exposure_time"] / 1e6

    def close(self) -> None:
        """The camera is left running."""

    def _read(self) -> dict[str, float]:
        values = self._requests.ask(*(("get_property", name) for name in _WATCHED))
        return dict(zip(_WATCHED, values, strict=True))


class CatkitCamera(FreeRunningCamera):
    _control: _Exposure

    def __init__(self, options: CatkitCameraOptions, context: BackendContext) -> None:
        self._service = Service(options)
        self._requests = Requests(options, self._service)
        super().__init__(self._service.name, options, context)

    def describe(self) -> str:
        return ", ".join(
            [super().describe(), *(f"{name} {self._control.kept[name]}" for name in _WATCHED[1:])]
        )

    def close(self) -> None:
        self._requests.close()
        super().close()

    def _open(self) -> tuple[Region, int]:
        self._control = _Exposure(self._name, self._requests)
        self._stream = ServiceStream(self._service, "images")
        count = self._stream.count()
        # The stream takes the region's shape only as frames begin.
        if not (count and ServiceStream(self._service, "is_acquiring").number()):
            self._requests.ask(("execute_command", "start_acquisition", {}))
            if not wait_until(lambda: self._stream.count() > count, 4.0 * self._pace.timeout_s, self._clock):
                raise DeviceError(f"{self._name} sends no frames; shorten its exposure, or see catkit2's log")
        return self._first_frame()


CATKIT2 = Backend(CatkitCameraOptions, CatkitCamera)
