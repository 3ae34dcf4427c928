"""Any camera that has a Micro-Manager device adapter, through pymmcore."""

import contextlib
import math
import time
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import Field

from labctl.arrays import RealArray
from labctl.bench.backend import Backend, BackendContext
from labctl.bench.devices import Region
from labctl.errors import DeviceError
from labctl_drivers.cameras.common import BadFrame, CameraOptions, VendorCamera
from labctl_drivers.links.vendor import import_vendor

_LABEL = "Camera"
#: Set where the adapter offers one of these values, unless `properties` names the property.
_LINEAR_PROPERTIES = {
    "Binning": ("1", "1x1"),
    "ExposureAuto": ("Off",),
    "Exposure Auto": ("Off",),
    "GainAuto": ("Off",),
    "Gain Auto": ("Off",),
    "TriggerMode": ("Off", "Internal", "Internal Trigger"),
    "Trigger Mode": ("Off",),
}


class MicroManagerOptions(CameraOptions):
    """It needs the extra `micro-manager`. Binning and automatic settings are switched off unless you set
    them.

    A colour camera is refused, and so is one whose bit depth cannot reach `camera.saturation_counts`. One
    that keeps failing in a window is read whole.
    """

    adapter_folder: Path | None = None
    """Where Micro-Manager is installed. Its device interface version must be that of pymmcore."""
    adapter: str
    """The adapter's library, such as DemoCamera."""
    name: str
    """The camera's name in that adapter, such as DCam."""
    setup: dict[str, str | int | float] = Field(default_factory=dict)
    """Properties to set before the camera is initialised."""
    properties: dict[str, str | int | float] = Field(default_factory=dict)
    """Properties to set after, such as the pixel type and the gain. Each is read back."""
    identity: dict[str, str] = Field(default_factory=dict)
    """Properties that must have these values, such as CameraID. Any other camera is refused."""
    discard_frames: int = Field(default=0, ge=0, le=10)
    """For an adapter that runs freely: how many frames to drop before each that is kept."""
    check_duration: bool = True
    """Retake a frame that comes back sooner than its exposure, since it began before the request."""
    module: str = "pymmcore"
    """The module that has CMMCore."""


class MicroManagerCamera(VendorCamera):
    def __init__(self, options: MicroManagerOptions, context: BackendContext) -> None:
        self._options = options
        self._library = import_vendor(options.module, "install it with `pip install pymmcore`")
        self._core: Any = None
        self._asked: Region | None = None
        super().__init__(f"the {options.adapter} camera {options.name}", options, context)

    def describe(self) -> str:
        return f"Micro-Manager {self._options.adapter} {self._options.name} {self._identity}".strip()

    def _open(self) -> tuple[Region, int]:
        options = self._options
        self._core = core = self._library.CMMCore()
        core.enableStderrLog(False)
        if options.adapter_folder is not None:
            core.setDeviceAdapterSearchPaths([str(options.adapter_folder)])
        try:
            core.loadDevice(_LABEL, options.adapter, options.name)
        except Exception as error:
            raise DeviceError(
                f"cannot load {self._name} ({' '.join(str(error).split())}); check `adapter_folder`, "
                "`adapter` and `name`, and that Micro-Manager and pymmcore share a device interface version"
            ) from error
        for name, value in options.setup.items():
            core.setProperty(_LABEL, name, str(value))
        core.initializeDevice(_LABEL)
        core.setCameraDevice(_LABEL)
        core.setAutoShutter(False)
        for name, expected in options.identity.items():
            if (found := core.getProperty(_LABEL, name)) != expected:
                raise DeviceError(
                    f"{self._name} has {name} {found!r}, not {expected!r}; check which is plugged in"
                )
        for name, value in (self._linear_properties() | options.properties).items():
            core.setProperty(_LABEL, name, str(value))
            if not _is_same(found := core.getProperty(_LABEL, name), value):
                raise DeviceError(f"{self._name} holds {name} {found!r} when set to {value!r}; correct it")
        names = (name for name in ("CameraName", "CameraID") if core.hasProperty(_LABEL, name))
        self._identity = " ".join(str(core.getProperty(_LABEL, name)) for name in names)
        # A colour pixel is packed into one word, which would pass for a count.
        if core.getNumberOfComponents() != 1:
            raise DeviceError(
                f"{self._name} sends colour images; choose a monochrome PixelType under `properties`"
            )
        core.clearROI()
        return self._window(), int(core.getImageBitDepth())

    def _linear_properties(self) -> dict[str, str | int | float]:
        core, chosen = self._core, self._options.setup | self._options.properties
        return {
            name: value
            for name, values in _LINEAR_PROPERTIES.items()
            if name not in chosen
            and core.hasProperty(_LABEL, name)
            and not core.isPropertyReadOnly(_LABEL, name)
            for value in values
            if value in core.getAllowedPropertyValues(_LABEL, name)
        }

    def _set_exposure(self, exposure_s: float) -> float:
        # Adapters ignore a value that they cannot take, and say nothing.
        self._core.setExposure(exposure_s * 1e3)
        actual_s = float(self._core.getExposure()) / 1e3
        return exposure_s if math.isclose(actual_s, exposure_s, rel_tol=1e-12) else actual_s

    def _set_window(self, window: Region) -> Region:
        if window != self._asked:
            self._core.clearROI()
            # A camera that refuses a window sends the whole sensor, which is cropped.
            with contextlib.suppress(Exception):
                if window != self._sensor:
                    self._core.setROI(window.column, window.row, window.columns, window.rows)
            self._asked = window
        return self._window()

    def _window(self) -> Region:
        column, row, columns, rows = map(int, self._core.getROI())
        return Region(row, column, rows, columns)

    def _exposures_in_a_frame(self) -> int:
        return 1 + self._options.discard_frames

    def _snap(self, exposure_s: float) -> RealArray:
        started_s = time.perf_counter()
        try:
            for _ in range(self._exposures_in_a_frame()):
                self._core.snapImage()
                image = np.array(self._core.getImage())
        except Exception as error:
            raise BadFrame(f"{' '.join(str(error).split())}; check its cable") from error
        # The allowance is for adapters that time an exposure in whole milliseconds.
        if self._options.check_duration and time.perf_counter() - started_s < 0.9 * exposure_s - 2e-3:
            raise BadFrame("each came sooner than its exposure, so it runs freely; set `discard_frames`")
        return image

    def _release(self) -> None:
        core, self._core = self._core, None
        if core is not None:
            core.unloadAllDevices()


def _is_same(found: object, wanted: str | float) -> bool:
    try:
        return math.isclose(float(str(found)), float(wanted), rel_tol=1e-6, abs_tol=5e-5)
    except ValueError:
        return str(found) == str(wanted)


MICRO_MANAGER = Backend(MicroManagerOptions, MicroManagerCamera)
