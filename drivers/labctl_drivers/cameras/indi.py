"""Cameras on an INDI server: a standard one whole, and the settings of one whose frames come by a stream."""

import io
import math
import time
from typing import Literal

import numpy as np
from astropy.io import fits
from pydantic import Field

from labctl.arrays import RealArray
from labctl.bench.backend import Backend, BackendContext
from labctl.bench.devices import Region
from labctl_drivers.cameras.common import BadFrame, CameraOptions, VendorCamera
from labctl_drivers.links.indi import IndiDevice, IndiOptions
from labctl_drivers.links.indi_setting import IndiMoverOptions, Scale, Setting

_EXPOSURE, _WINDOW, _IMAGE = "CCD_EXPOSURE", "CCD_FRAME", "CCD1"
_WINDOW_ELEMENTS = ("Y", "X", "HEIGHT", "WIDTH")
#: Set where the camera has them: one plain, unbinned frame for each request, sent to the client.
_PLAIN: dict[str, dict[str, float | bool]] = {
    "CCD_BINNING": {"HOR_BIN": 1, "VER_BIN": 1},
    "CCD_FRAME_TYPE": {"FRAME_LIGHT": True},
    "CCD_TRANSFER_FORMAT": {"FORMAT_FITS": True},
    "CCD_COMPRESSION": {"INDI_DISABLED": True},
    "CCD_FAST_TOGGLE": {"INDI_DISABLED": True},
    "UPLOAD_MODE": {"UPLOAD_CLIENT": True},
}
#: What changes the meaning of a count or of a pixel, by the standard names and by MagAO-X's.
_KEPT = (
    *("CCD_BINNING", "CCD_FRAME_TYPE", "CCD_GAIN", "CCD_OFFSET", "CCD_CAPTURE_FORMAT"),
    *("emgain", "blacklevel"),
    *(f"roi_region_{part}" for part in ("x", "y", "w", "h", "bin_x", "bin_y")),
)
# Exposures go in steps, and the true one is used.
_EXPOSURE_SHARE, _EXPOSURE_STEP_S = 0.1, 2e-4


class _KeptSettings:
    def __init__(self, device: IndiDevice) -> None:
        self._device = device
        self._found = {name: self._now(name) for name in _KEPT if name in device.reports}

    def raise_if_changed(self) -> None:
        for name, found in self._found.items():
            if not np.array_equal(self._now(name), found, equal_nan=True):
                raise self._device.failure(
                    f"has had its {name} changed by another program; put it back, and resume"
                )

    def _now(self, name: str) -> list[float]:
        return [value for key, value in self._device.latest(name).values.items() if key != "target"]


class IndiCameraOptions(IndiOptions, CameraOptions):
    """It uses `CCD_EXPOSURE` and `CCD_FRAME`. A frame with the wrong exposure or region is taken again.

    labctl sets no gain, so keep the one that you calibrated with.
    """


class IndiCamera(VendorCamera):
    def __init__(self, options: IndiCameraOptions, context: BackendContext) -> None:
        self._device = IndiDevice(options, _EXPOSURE, with_frames=True)
        self._asked = self._window = Region(0, 0, 0, 0)
        super().__init__(self._device.label, options, context)

    def describe(self) -> str:
        return self._device.describe()

    def _open(self) -> tuple[Region, int]:
        device = self._device
        for name, values in _PLAIN.items():
            if name in device.reports and not values.items() <= device.latest(name).values.items():
                device.send(name, values)
                if not values.items() <= device.read(name).values.items():
                    raise device.failure(f"does not take {name} {values}; set that in its own software")
        self._kept = _KeptSettings(device)
        info = device.latest("CCD_INFO").values
        return Region(0, 0, int(info["CCD_MAX_Y"]), int(info["CCD_MAX_X"])), int(info["CCD_BITSPERPIXEL"])

    def _set_exposure(self, exposure_s: float) -> float:
        """It goes with the request, and the frame's header is its read-back."""
        return exposure_s

    def _set_window(self, window: Region) -> Region:
        if window != self._asked or self._window != self._present_window():
            self._device.send(_WINDOW, dict(zip(_WINDOW_ELEMENTS, window, strict=True)))
            self._device.read(_WINDOW)
            self._asked, self._window = window, self._present_window()
        return self._window

    def _present_window(self) -> Region:
        values = self._device.latest(_WINDOW).values
        return Region(*(int(values[element]) for element in _WINDOW_ELEMENTS))

    def _snap(self, exposure_s: float) -> RealArray:
        device = self._device
        # The frame of an exposure under way would pass for ours.
        device.wait(lambda: device.latest(_EXPOSURE).state != "Busy", "is exposing for another program")
        images: list[bytes | None] = []
        device.watchers[_IMAGE] = lambda report: images.append(report.values.get(_IMAGE))
        before, started_s = device.latest(_EXPOSURE), time.perf_counter()
        device.send(_EXPOSURE, {"CCD_EXPOSURE_VALUE": exposure_s})

        def has_ended() -> bool:
            report = device.latest(_EXPOSURE)
            if report is not before and report.state == "Alert":
                raise BadFrame(str(device.failure(f"failed to expose for {exposure_s:g} s")))
            return any(images)

        device.wait(has_ended, "sent no frame; look at its log", exposure_s + self._layout.timeout_s)
        is_early = time.perf_counter() - started_s < 0.9 * exposure_s - 2e-3
        self._kept.raise_if_changed()
        with fits.open(io.BytesIO(next(filter(None, images)))) as file:
            image, stated_s = np.array(file[0].data, float), file[0].header.get("EXPTIME", math.nan)
        if is_early or not math.isclose(stated_s, exposure_s, rel_tol=1e-3):
            raise BadFrame(
                f"one of {stated_s:g} s came{' early' * is_early} when {exposure_s:g} s was asked for; "
                "check camera.min_exposure_s, and stop any other program that uses it"
            )
        if self._present_window() != self._window:
            raise BadFrame("another program changes its region; stop that program")
        return image

    def _release(self) -> None:
        self._device.close()


class IndiExposureOptions(IndiMoverOptions):
    property: str = "exptime"
    """The exposure time, in seconds."""
    region: dict[Literal["x", "y", "w", "h"], float] = Field(default_factory=dict)
    """MagAO-X's region, set once at the start: its centre x and y, and its width w and height h."""


class IndiExposure:
    """For a camera that runs freely, and whose frames come another way."""

    def __init__(self, options: IndiExposureOptions, context: BackendContext) -> None:
        self._clock = context.clock
        self._asked_s: float | None = None
        self._device = device = IndiDevice(options, options.property)
        try:
            self._time = Setting(device, options.property, Scale(1e-7, scatter=1e-7), options)
            self._set_region({f"roi_region_{part}": value for part, value in options.region.items()})
            self._kept = _KeptSettings(device)
        except BaseException:
            device.close()
            raise

    def set_exposure(self, exposure_s: float) -> float:
        """Returns what the camera reads back. Asked for the same again, it only looks for changes."""
        self._kept.raise_if_changed()
        if exposure_s != self._asked_s:
            self._asked_s = None
            tolerance_s = max(_EXPOSURE_SHARE * exposure_s, _EXPOSURE_STEP_S)
            self._time.move(exposure_s, self._clock.raise_if_interrupted, tolerance=tolerance_s)
        elif self._time.is_disturbed:
            self._asked_s = None
            self._time.require_unmoved()
        self._asked_s = exposure_s
        return self._time.latest()

    def describe(self) -> str:
        return self._device.describe()

    def close(self) -> None:
        self._device.close()

    def _set_region(self, wanted: dict[str, float]) -> None:
        device = self._device

        def is_set() -> bool:
            # A centre lies on a pixel or between two, as the size decides.
            return all(abs(device.latest(name).values["current"] - at) <= 0.5 for name, at in wanted.items())

        if not is_set():
            for name, value in wanted.items():
                device.send(name, {"target": value})
            device.send("roi_set", {"request": True})
            device.wait(is_set, "does not take `region`; give one that it accepts in its own software")


INDI_CAMERA = Backend(IndiCameraOptions, IndiCamera)
