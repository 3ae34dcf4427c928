"""The few calls of Micro-Manager's core that a camera needs, for emulating with no camera library at all."""

from labctl.arrays import RealArray
from labctl_simulators.emulators.calls import Caller, unpack


def stepped_s(exposure_s: float, step_s: float) -> float:
    return max(round(exposure_s / step_s), 1) * step_s if step_s else exposure_s


class RemoteSensor:
    def __init__(self, serial: str) -> None:
        self.caller = Caller(serial)
        description = self.caller.call("describe")
        self.bits: int = description["bits"]
        rows, columns = description["shape"]
        #: Each as x, y, width, height.
        self.whole = self.window = (0, 0, int(columns), int(rows))
        self.is_colour: bool = description["is_colour"]
        self._step_s: float = description["admitted_step_s"]
        self.exposure_ms = 10.0

    def set_exposure(self, exposure_ms: float) -> None:
        self.exposure_ms = stepped_s(exposure_ms, 1e3 * self._step_s)

    def snap(self, is_triggered: bool = True) -> RealArray | None:
        x, y, width, height = self.window
        packed = self.caller.call("expose", self.exposure_ms / 1e3, [y, x, height, width], is_triggered)
        return None if packed is None else unpack(packed)


class PlainCore:
    def __init__(self) -> None:
        self._image: RealArray | None = None

    def loadDevice(self, label: str, adapter: str, name: str) -> None:
        self._sensor = RemoteSensor(name)

    def unloadAllDevices(self) -> None:
        if hasattr(self, "_sensor"):
            self._sensor.caller.close()

    def _ignore(self, *arguments: object) -> None:
        """There is one device, no shutter and no log."""

    enableStderrLog = initializeDevice = setCameraDevice = setAutoShutter = _ignore

    def hasProperty(self, label: str, name: str) -> bool:
        return False

    def getImageBitDepth(self) -> int:
        return self._sensor.bits

    def getNumberOfComponents(self) -> int:
        return 4 if self._sensor.is_colour else 1

    def setExposure(self, exposure_ms: float) -> None:
        self._sensor.set_exposure(exposure_ms)

    def getExposure(self) -> float:
        return self._sensor.exposure_ms

    def setROI(self, x: int, y: int, width: int, height: int) -> None:
        self._sensor.window = (x, y, width, height)

    def getROI(self) -> tuple[int, int, int, int]:
        return self._sensor.window

    def clearROI(self) -> None:
        self._sensor.window = self._sensor.whole

    def snapImage(self) -> None:
        self._image = self._sensor.snap()

    def getImage(self) -> RealArray:
        if self._image is None:
            raise RuntimeError("the frame was lost")
        return self._image
