"""A camera of a catkit2 testbed. Its region and gain are left as the testbed set them."""

from labctl.arrays import RealArray
from labctl.bench.backend import Backend, BackendContext
from labctl.bench.devices import Region
from labctl.errors import DeviceError
from labctl_drivers.cameras.free_running import FreeRunningCamera, FreeRunningOptions
from labctl_drivers.links.catkit2 import Requests, Service, ServiceOptions, ServiceStream
from labctl_drivers.links.streams import wait_until

_KEPT = ("gain", "offset_x", "offset_y")
_READ_EXPOSURE = ("get_property", "exposure_time")


class CatkitCameraOptions(FreeRunningOptions, ServiceOptions):
    """catkit2 names the service; the other keys are those of any camera that runs freely."""


class _Exposure:
    def __init__(self, name: str, requests: Requests) -> None:
        self._name, self._requests = name, requests
        #: What was last asked for, and what was then read back.
        self._last_us: tuple[int, float] | None = None

    def set_exposure(self, exposure_s: float) -> float:
        asked_us = max(round(1e6 * exposure_s), 1)
        # To set it restarts some cameras, even with the same value.
        if self._last_us is None or self._last_us[0] != asked_us:
            _, read_us = self._requests.ask(("set_property", "exposure_time", asked_us), _READ_EXPOSURE)
            self._last_us = asked_us, read_us
        elif self._requests.ask(_READ_EXPOSURE) != [self._last_us[1]]:
            self._last_us = None
            raise DeviceError(f"another program changed the exposure time of {self._name}; stop it")
        return self._last_us[1] / 1e6

    def close(self) -> None:
        """The camera is left running."""


class CatkitCamera(FreeRunningCamera):
    def __init__(self, options: CatkitCameraOptions, context: BackendContext) -> None:
        self._service = Service(options)
        self._requests = Requests(options, self._service)
        super().__init__(self._service.name, options, context)

    def describe(self) -> str:
        return ", ".join([super().describe(), *(f"{name} {value}" for name, value in self._kept.items())])

    def close(self) -> None:
        self._requests.close()
        super().close()

    def _snap(self, exposure_s: float) -> RealArray:
        image = super()._snap(exposure_s)
        for name, found in self._read_kept().items():
            if found != (kept := self._kept[name]):
                raise DeviceError(
                    f"another program changed {name} of {self._name} from {kept} to {found}; put it back"
                )
        return image

    def _read_kept(self) -> dict[str, object]:
        return dict(zip(_KEPT, self._requests.ask(*(("get_property", name) for name in _KEPT)), strict=True))

    def _open(self) -> tuple[Region, int]:
        self._control = _Exposure(self._name, self._requests)
        self._stream, self._kept = ServiceStream(self._service, "images"), self._read_kept()
        count = self._stream.count()
        # The stream takes the region's shape only as frames begin.
        if not (count and ServiceStream(self._service, "is_acquiring").number()):
            self._requests.ask(("execute_command", "start_acquisition", {}))
            if not wait_until(lambda: self._stream.count() > count, 5.0 * self._pace.timeout_s, self._clock):
                raise DeviceError(f"{self._name} sends no frames; shorten its exposure, or see catkit2's log")
        return self._first_frame()


CATKIT2 = Backend(CatkitCameraOptions, CatkitCamera)
