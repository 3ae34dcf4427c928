"""pypylon itself, with Basler's camera emulator fed the emulated sensor's frames through an image file."""

import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
from PIL import Image

from labctl_simulators.emulators.standins.plain_core import RemoteSensor

# pylon reads this as it loads.
os.environ.setdefault("PYLON_CAMEMU", "1")

from pypylon import pylon

DeviceInfo = pylon.DeviceInfo
TimeoutHandling_Return = pylon.TimeoutHandling_Return


class TlFactory:
    """Hands out pylon's emulator and nothing else, so that no real transport is ever opened."""

    @classmethod
    def GetInstance(cls) -> "TlFactory":
        return cls()

    def CreateTl(self, device_class: str) -> "TlFactory":
        self._transport = pylon.TlFactory.GetInstance().CreateTl("BaslerCamEmu")
        return self

    def CreateDevice(self, wanted: Any) -> tuple[Any, str]:
        return self._transport.CreateDevice(self._transport.EnumerateDevices()[0]), wanted.GetSerialNumber()


class _Feature:
    """One of pylon's numbers, with the emulated sensor's own largest value and steps."""

    def __init__(
        self, feature: Any, largest: float, rounded: Callable[[Any], Any] = lambda value: value
    ) -> None:
        self._feature, self._rounded = feature, rounded
        self.Max = largest

    def __getattr__(self, name: str) -> Any:
        return getattr(self._feature, name)

    @property
    def Value(self) -> Any:
        return self._feature.Value

    @Value.setter
    def Value(self, value: Any) -> None:
        self._feature.Value = min(self._rounded(value), self.Max)


class InstantCamera:
    """It wakes with a test pattern on."""

    def __init__(self, device: tuple[Any, str]) -> None:
        self._camera, self._serial = pylon.InstantCamera(device[0]), device[1]
        self._sensor = RemoteSensor(self._serial)
        self._folder = tempfile.TemporaryDirectory(prefix="labctl-pylon-")

    def __getattr__(self, name: str) -> Any:
        return getattr(self._camera, name)

    def GetDeviceInfo(self) -> Any:
        info = pylon.DeviceInfo()
        info.SetSerialNumber(self._serial)
        info.SetModelName(self._camera.GetDeviceInfo().GetModelName())
        return info

    def Open(self) -> None:
        self._camera.Open()
        self._show(np.zeros(self._sensor.whole[:1:-1], np.uint16))
        camera, (_, _, width, height) = self._camera, self._sensor.whole
        self.Width, self.Height = _Feature(camera.Width, width), _Feature(camera.Height, height)
        self.ExposureTime = _Feature(camera.ExposureTime, camera.ExposureTime.Max, self._stepped_us)
        if self._sensor.is_colour:
            self.PixelColorFilter = SimpleNamespace(Value="BayerRG")
        self._camera.ImageFileMode.Value = "On"
        self._camera.ImageFilename.Value = self._folder.name

    def Close(self) -> None:
        self._camera.Close()
        self._sensor.caller.close()
        self._folder.cleanup()

    def StartGrabbingMax(self, count: int) -> None:
        """pylon loads the file here, so this is where the sensor is read."""
        camera, sensor = self._camera, self._sensor
        x, y, width, height = (
            getattr(camera, name).Value for name in ("OffsetX", "OffsetY", "Width", "Height")
        )
        sensor.window, sensor.exposure_ms = (x, y, width, height), camera.ExposureTime.Value / 1e3
        if (counts := sensor.snap(is_triggered=camera.TriggerMode.Value == "On")) is None:
            camera.ForceFailedBufferCount.Value = 1
            camera.ForceFailedBuffer.Execute()
        else:
            image = np.zeros(sensor.whole[:1:-1], np.uint16)
            image[y : y + height, x : x + width] = counts
            self._show(image)
        camera.StartGrabbingMax(count)

    def _stepped_us(self, exposure_us: float) -> float:
        self._sensor.set_exposure(exposure_us / 1e3)
        return round(1e3 * self._sensor.exposure_ms, 6)

    def _show(self, image: Any) -> None:
        Image.fromarray(image).save(Path(self._folder.name, "frame.png"), compress_level=0)
