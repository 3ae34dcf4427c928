"""The few calls of Micro-Manager's core that a camera needs, for emulating with no camera library at all."""

from labctl.arrays import RealArray
from labctl_simulators.emulators.calls import Caller, unpack


class RemoteSensor:
    def __init__(self, serial: str) -> None:
        self.caller = Caller(serial)
        description = self.caller.call("describe")
        self.bits: int = description["bits"]
        rows, columns = description["shape"]
        #: Each as x, y, width, height.
        self.whole = self.window = (0, 0, int(columns), int(rows))
        self.exposure_ms = 10.0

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

    def setExposure(self, exposure_ms: float) -> None:
        self._sensor.exposure_ms = exposure_ms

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
