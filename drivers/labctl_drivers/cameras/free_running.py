"""A camera that another program keeps running, and whose frames appear in a stream."""

import time
from typing import Protocol

import numpy as np
from pydantic import Field

from labctl.arrays import RealArray
from labctl.bench.backend import BackendContext
from labctl.bench.devices import Frame, Region
from labctl.errors import DeviceError
from labctl_drivers.cameras.common import BadFrame, CameraOptions, VendorCamera
from labctl_drivers.links.streams import Remade, Stream, wait_until


class FreeRunningOptions(CameraOptions):
    latency_s: float = Field(ge=0.0, le=60.0)
    """The longest time from the end of an exposure until its frame is in the stream. Too long is harmless."""
    frames_after_change: int = Field(default=2, ge=0, le=20)
    """How many frames may still begin with the old exposure time, once the new one is read back."""


class ExposureControl(Protocol):
    def set_exposure(self, exposure_s: float) -> float:
        """Returns what is read back. Called before and after each frame, to notice another program."""

    def close(self) -> None: ...


class FreeRunningCamera(VendorCamera):
    """`_open` sets `_stream` and `_control`. The window is the other program's, and is cropped here."""

    _stream: Stream
    _control: ExposureControl

    def __init__(self, name: str, options: FreeRunningOptions, context: BackendContext) -> None:
        self._pace, self._longest_s = options, context.settings.camera.max_exposure_s
        self._asked_s = self._exposure_s = 0.0
        #: That of frames which may still be under way. None once a frame with the present one has come.
        self._old_exposure_s: float | None = self._longest_s
        super().__init__(name, options, context)

    def describe(self) -> str:
        return f"{self._name}, {self._sensor.rows} × {self._sensor.columns} pixels, running freely"

    def expose(self, exposure_s: float, region: Region) -> Frame:
        # The thread's deadline falls after that of `_snap`, which knows more of the cause.
        longest_s = max(exposure_s, self._exposure_s, self._old_exposure_s or 0.0)
        frames = 2 + self._pace.frames_after_change
        self._busy_until_s = time.monotonic() + 2.0 * frames * longest_s + self._pace.latency_s + 1.0
        return super().expose(exposure_s, region)

    def _first_frame(self) -> tuple[Region, int]:
        image = self._stream.read()
        if image.ndim != 2:
            raise DeviceError(f"{self._stream.name} holds no image; check its name")
        return Region(0, 0, *image.shape), np.iinfo(image.dtype).bits if image.dtype.kind in "iu" else 32

    def _set_exposure(self, exposure_s: float) -> float:
        is_as_before = exposure_s == self._asked_s and self._old_exposure_s is None
        return self._exposure_s if is_as_before else self._ask_for(exposure_s)

    def _require_exposure(self, exposure_s: float) -> None:
        if self._ask_for(self._asked_s) != exposure_s:
            raise BadFrame("its exposure time changed during each; stop the program that changes it")

    def _ask_for(self, exposure_s: float) -> float:
        # If this fails, frames of any length may be under way.
        old_s, self._old_exposure_s = self._old_exposure_s, self._longest_s
        actual_s = self._control.set_exposure(exposure_s)
        self._old_exposure_s = old_s if actual_s == self._exposure_s else max(old_s or 0.0, self._exposure_s)
        self._asked_s, self._exposure_s = exposure_s, actual_s
        return actual_s

    def _set_window(self, window: Region) -> Region:
        return self._sensor

    def _snap(self, exposure_s: float) -> RealArray:
        # After this wait, the next frame to appear ended after the call. So the one after it began after it.
        self._clock.sleep(self._pace.latency_s)
        frames = 2 + (0 if self._old_exposure_s is None else self._pace.frames_after_change)
        allowed_s = frames * max(exposure_s, self._old_exposure_s or 0.0) + self._pace.timeout_s
        try:
            last = self._stream.count() + frames
            # During the frame that is passed over, so that it takes no time.
            self._require_exposure(exposure_s)
            if not wait_until(lambda: self._stream.count() >= last, allowed_s, self._clock):
                raise DeviceError(f"{self._name} sent no new frame in {allowed_s:.3g} s; start it")
            image = self._stream.read()
        except Remade as error:
            self._old_exposure_s = max(self._old_exposure_s or 0.0, exposure_s)
            wait_until(self._is_back, self._pace.timeout_s, self._clock)
            raise BadFrame(str(error)) from None
        if image.shape != self._sensor[2:]:
            raise DeviceError(
                f"{self._name} now sends frames of shape {image.shape}, not {self._sensor[2:]}; put its "
                "region back"
            )
        self._require_exposure(exposure_s)
        self._old_exposure_s = None
        return image

    def _is_back(self) -> bool:
        try:
            return self._stream.count() >= 0
        except Remade:
            return False

    def _release(self) -> None:
        for part in ("_stream", "_control"):
            if hasattr(self, part):
                getattr(self, part).close()
