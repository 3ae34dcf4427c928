"""A camera whose frames come through ImageStreamIO, as on MagAO-X, SCoOB and SCExAO."""

from dataclasses import replace
from typing import Literal

from pydantic import Field

from labctl.bench.backend import Backend, BackendContext
from labctl.bench.devices import Region
from labctl_drivers.cameras.free_running import FreeRunningCamera, FreeRunningOptions
from labctl_drivers.cameras.indi import IndiExposure, IndiExposureOptions
from labctl_drivers.links.shared_memory import SharedMemoryOptions, SharedStream
from labctl_drivers.own_class import EXPOSURE_ROLE, OwnClassOptions, OwnDevice


class ExposureByIndi(IndiExposureOptions):
    backend: Literal["indi"]
    """A property on an INDI server."""


class ExposureByClass(OwnClassOptions):
    backend: Literal["python"]
    """A class of your own, whose `set_exposure(exposure_s)` returns the seconds that it reads back."""


class SharedCameraOptions(FreeRunningOptions, SharedMemoryOptions):
    """Its region stays as it is, and labctl crops it. Its stream may be made anew in the same shape."""

    exposure: ExposureByIndi | ExposureByClass = Field(discriminator="backend")
    """What sets the exposure time, which a stream cannot."""


class SharedCamera(FreeRunningCamera):
    def __init__(self, options: SharedCameraOptions, context: BackendContext) -> None:
        self._options, self._context = options, replace(context, role=EXPOSURE_ROLE)
        super().__init__(f"the camera {options.stream}", options, context)

    def _open(self) -> tuple[Region, int]:
        # First, since it may set the region, and so make the stream anew.
        if isinstance(exposure := self._options.exposure, ExposureByIndi):
            self._control = IndiExposure(exposure, self._context)
        else:
            self._control = OwnDevice(exposure, self._context)
        self._stream = SharedStream(self._options.stream, self._options.module)
        return self._first_frame()


SHARED_MEMORY = Backend(SharedCameraOptions, SharedCamera)
