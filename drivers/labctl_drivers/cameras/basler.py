"""Basler cameras, through pypylon. A software trigger starts each frame, so none predates its request."""

import math
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from labctl.arrays import RealArray
from labctl.bench.backend import Backend, BackendContext
from labctl.bench.devices import Region
from labctl.errors import DeviceError
from labctl_drivers.cameras.common import BadFrame, CameraOptions, VendorCamera
from labctl_drivers.links.vendor import import_vendor

_DEVICE_CLASSES = {"usb": "BaslerUsb", "gige": "BaslerGigE", "emulator": "BaslerCamEmu"}
#: Set where the camera has them: counts must be in proportion to light, and pixels in their places.
_LINEAR_FEATURES: dict[str, bool | int | float | str] = {
    # First, since a sequencer locks the others.
    "SequencerMode": "Off",
    "SequenceEnable": False,
    "ExposureAuto": "Off",
    "GainAuto": "Off",
    "ExposureMode": "Timed",
    "Gamma": 1.0,
    "GammaEnable": False,
    "LUTEnable": False,
    "DigitalShift": 0,
    "BslBrightness": 0.0,
    "BslContrast": 0.0,
    "PgiMode": "Off",
    "TestImageSelector": "Off",
    "TestPattern": "Off",
    "DecimationHorizontal": 1,
    "DecimationVertical": 1,
    "ScalingHorizontal": 1.0,
    "CenterX": False,
    "CenterY": False,
    "BinningHorizontal": 1,
    "BinningVertical": 1,
    "ReverseX": False,
    "ReverseY": False,
}
#: Either of these, left on, would hold back every frame.
_OTHER_TRIGGERS = ("FrameBurstStart", "AcquisitionStart")
#: The result depends on these, and only the operator can choose them. Older cameras add Raw to the names.
_CHOSEN_FEATURES = ("Gain", "BlackLevel")
_TRIGGER_FEATURES = {"TriggerSelector": "FrameStart", "TriggerMode": "On", "TriggerSource": "Software"}


class BaslerOptions(CameraOptions):
    """It needs the extra `basler`. Give `Gain` and `BlackLevel` under `features`, or they stay as they were
    left.

    Binning, automatic exposure and gain, gamma and look-up tables are switched off unless you set them. A
    colour camera is refused. One that keeps failing in a window is read whole.
    """

    serial: str = Field(min_length=1)
    """The camera's serial number. Any other camera is refused."""
    transport: Literal["usb", "gige", "emulator"] = "usb"
    """Only this one is opened, so that no network is searched."""
    ip_address: str | None = None
    """Needed for gige."""
    pixel_format: Literal["Mono8", "Mono10", "Mono12", "Mono16"] = "Mono12"
    """camera.saturation_counts must be within its range."""
    features: dict[str, bool | int | float | str] = Field(default_factory=dict)
    """Further features to set, such as Gain and BlackLevel. Each is read back."""
    module: str = "pypylon.pylon"
    """The vendor's module."""

    @model_validator(mode="after")
    def _network_camera_has_an_address(self) -> Self:
        if self.transport == "gige" and not self.ip_address:
            raise ValueError("transport gige needs ip_address")
        return self


class BaslerCamera(VendorCamera):
    def __init__(self, options: BaslerOptions, context: BackendContext) -> None:
        self._options = options
        self._pylon = import_vendor(options.module, "install it with `pip install pypylon`")
        self._camera: Any = None
        super().__init__(f"the Basler camera {options.serial}", options, context)

    def describe(self) -> str:
        return f"Basler {self._model} {self._options.serial}"

    def warnings(self) -> list[str]:
        return [
            f"{name} is {value:g}, as the camera's last user left it; fix it under `features`"
            for name, value in self._unchosen.items()
        ]

    def _open(self) -> tuple[Region, int]:
        options, pylon = self._options, self._pylon
        wanted = pylon.DeviceInfo()
        wanted.SetDeviceClass(_DEVICE_CLASSES[options.transport])
        wanted.SetSerialNumber(options.serial)
        if options.ip_address:
            wanted.SetIpAddress(options.ip_address)
        try:
            self._transport = pylon.TlFactory.GetInstance().CreateTl(_DEVICE_CLASSES[options.transport])
            self._camera = camera = pylon.InstantCamera(self._transport.CreateDevice(wanted))
            camera.Open()
        except Exception as error:
            raise DeviceError(
                f"cannot open {self._name} ({' '.join(str(error).split())}); "
                "check `serial`, `transport` and the cable, and close pylon Viewer"
            ) from error
        found = camera.GetDeviceInfo()
        self._model = found.GetModelName()
        if found.GetSerialNumber() != options.serial:
            raise DeviceError(f"expected {self._name}, found {found.GetSerialNumber()}; check `ip_address`")
        self._set_features()
        # Older network cameras have only the second.
        self._exposure = camera.ExposureTime if self._is_writable("ExposureTime") else camera.ExposureTimeAbs
        camera.OffsetX.Value = camera.OffsetY.Value = 0
        return Region(0, 0, camera.Height.Max, camera.Width.Max), int(
            options.pixel_format.removeprefix("Mono")
        )

    def _set_features(self) -> None:
        options, camera = self._options, self._camera
        for name, value in _LINEAR_FEATURES.items():
            if self._is_writable(name):
                self._set(name, options.features.get(name, value))
        for trigger in set(_OTHER_TRIGGERS) & set(camera.TriggerSelector.Symbolics):
            self._set("TriggerSelector", trigger)
            self._set("TriggerMode", "Off")
        for name, value in {
            "PixelFormat": options.pixel_format,
            **options.features,
            **_TRIGGER_FEATURES,
        }.items():
            self._set(name, value)
        # A colour sensor's Mono formats are a blend of neighbouring pixels.
        if not camera.PixelFormat.Value.startswith("Mono") or self._read("PixelColorFilter") not in (
            None,
            "None",
        ):
            raise DeviceError(f"{self._name} sends colour images; use a monochrome camera and `pixel_format`")
        self._unchosen = {
            name: self._read(name)
            for name in _CHOSEN_FEATURES
            if self._is_writable(name) and not {name, f"{name}Raw"} & options.features.keys()
        }

    def _read(self, name: str) -> Any:
        try:
            return getattr(self._camera, name).Value
        except Exception:  # Each release of pypylon has its own way to say that a feature is absent.
            return None

    def _is_writable(self, name: str) -> bool:
        try:
            feature = getattr(self._camera, name)
            feature.Value = feature.Value
        except Exception:
            return False
        return True

    def _set(self, name: str, value: bool | int | float | str) -> None:
        try:
            feature = getattr(self._camera, name)
            feature.Value = value
            found = feature.Value
        except Exception as error:
            raise DeviceError(
                f"{self._name} does not take {name} = {value!r}; correct the bench file"
            ) from error
        # A gain is rounded to the camera's own steps.
        is_near = isinstance(found, float) and math.isclose(found, float(value), rel_tol=1e-2, abs_tol=1e-2)
        if found != value and not is_near:
            raise DeviceError(f"{self._name} holds {name} = {found!r} when set to {value!r}; correct it")

    def _set_exposure(self, exposure_s: float) -> float:
        # Out of range, the nearest value is set, and the caller names the difference.
        self._exposure.Value = min(max(exposure_s * 1e6, self._exposure.Min), self._exposure.Max)
        return float(self._exposure.Value) / 1e6

    def _set_window(self, window: Region) -> Region:
        camera = self._camera
        row, rows = _set_axis(camera.OffsetY, camera.Height, window.row, window.rows, self._sensor.rows)
        column, columns = _set_axis(
            camera.OffsetX, camera.Width, window.column, window.columns, self._sensor.columns
        )
        return Region(row, column, rows, columns)

    def _snap(self, exposure_s: float) -> RealArray:
        camera, or_return = self._camera, self._pylon.TimeoutHandling_Return
        # Shorter than the caller's own deadline, so that a lost frame is taken again.
        patience_ms = round(1e3 * self._options.timeout_s / 3.0)
        # Grabbing starts anew for each frame, which empties the queue of any older one.
        camera.StartGrabbingMax(1)
        try:
            if camera.CanWaitForFrameTriggerReady() and not camera.WaitForFrameTriggerReady(
                patience_ms, or_return
            ):
                raise BadFrame("it is not ready for a trigger; restart it")
            camera.ExecuteSoftwareTrigger()
            result = camera.RetrieveResult(round(1e3 * exposure_s) + patience_ms, or_return)
            if not result.IsValid():
                raise BadFrame("none arrived; check its cable")
            try:
                if not result.GrabSucceeded():
                    raise BadFrame(f"{result.GetErrorDescription()}; check its cable and bandwidth")
                return np.array(result.Array)
            finally:
                result.Release()
        finally:
            camera.StopGrabbing()

    def _release(self) -> None:
        camera, self._camera = self._camera, None
        if camera is not None:
            camera.Close()
            camera.DestroyDevice()


def _set_axis(offset: Any, size: Any, start: int, length: int, sensor_length: int) -> tuple[int, int]:
    """Widens the span to the camera's steps, and returns what the camera reads back."""
    first = start - start % offset.Inc
    count = size.Min + math.ceil(max(start + length - first - size.Min, 0) / size.Inc) * size.Inc
    if first + count > sensor_length:
        first, count = 0, sensor_length
    if (offset.Value, size.Value) != (first, count):
        offset.Value = 0
        size.Value = count
        offset.Value = first
    return int(offset.Value), int(size.Value)


BASLER = Backend(BaslerOptions, BaslerCamera)
