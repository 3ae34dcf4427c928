"""The emulated sensor as a camera inside Micro-Manager's core, through pymmcore-plus."""

from collections.abc import Callable, Iterator
from typing import Any

from pymmcore_plus.experimental.unicore import CameraDevice, UniMMCore

from labctl.arrays import RealArray
from labctl_simulators.emulators.standins.plain_core import RemoteSensor


class _Camera(CameraDevice):  # type: ignore[misc]
    def __init__(self, sensor: RemoteSensor) -> None:
        self._sensor = sensor
        super().__init__()

    def shutdown(self) -> None:
        self._sensor.caller.close()

    def get_exposure(self) -> float:
        return self._sensor.exposure_ms

    def set_exposure(self, exposure: float) -> None:
        self._sensor.set_exposure(exposure)

    def shape(self) -> tuple[int, int]:
        return self._sensor.window[3], self._sensor.window[2]

    def dtype(self) -> str:
        return f"uint{self._sensor.bits}"

    def get_roi(self) -> tuple[int, int, int, int]:
        return self._sensor.window

    def set_roi(self, x: int, y: int, width: int, height: int) -> None:
        self._sensor.window = (x, y, width, height)

    def clear_roi(self) -> None:
        self._sensor.window = self._sensor.whole

    def start_sequence(self, n: int | None, get_buffer: Callable[..., RealArray]) -> Iterator[dict[str, Any]]:
        for _ in range(n or 1):
            if (image := self._sensor.snap()) is None:
                raise RuntimeError("the frame was lost")
            get_buffer(self.shape(), self.dtype())[:] = image
            yield {}


class Core(UniMMCore):  # type: ignore[misc]
    def loadDevice(self, label: str, adapter: str, name: str) -> None:
        self._sensor = RemoteSensor(name)
        self.loadPyDevice(label, _Camera(self._sensor))

    def getNumberOfComponents(self) -> int:
        return 4 if self._sensor.is_colour else 1
