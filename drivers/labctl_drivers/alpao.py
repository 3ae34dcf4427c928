"""ALPAO mirrors, through the `asdk` module of the vendor's SDK."""

import contextlib
from typing import Any

from pydantic import Field

from labctl.arrays import RealArray
from labctl.bench.backend import Backend, BackendContext
from labctl.errors import DeviceError
from labctl_drivers.mirror_maps import MirrorMapOptions, MirrorMaps
from labctl_drivers.vendor import VendorThread, import_vendor


class AlpaoOptions(MirrorMapOptions):
    """The flat is in the SDK's unit, from -1 to 1, and the gain in metres for each such unit."""

    max_command: float = Field(default=1.0, gt=0.0, le=1.0)
    """The largest command that this mirror may get, either way."""
    module: str = "asdk"
    """The vendor's module. On Windows it is often Lib64.asdk."""


class AlpaoMirror:
    def __init__(self, options: AlpaoOptions, context: BackendContext) -> None:
        self._options = options
        self._maps = MirrorMaps(options, context.settings, -options.max_command, options.max_command)
        self._library = import_vendor(
            options.module, "install ALPAO's SDK, and put its module on Python's path"
        )
        self._name = f"ALPAO mirror {options.serial}"
        self._mirror: Any = None
        self._thread = VendorThread(f"the {self._name}")
        try:
            self._thread.call(self._open, 6.0 * options.timeout_s)
        except BaseException:
            with contextlib.suppress(DeviceError):
                self.close()
            raise

    def describe(self) -> str:
        return f"{self._name}, {self._maps.flat.size} actuators"

    def apply(self, surface_m: RealArray) -> None:
        command = self._maps.command(surface_m)
        self._thread.call(lambda: self._send(command), self._options.timeout_s)

    def make_safe(self) -> None:
        self._thread.call(lambda: self._send(self._maps.flat), self._options.timeout_s)

    def close(self) -> None:
        self._thread.finish(self._release, self._options.timeout_s)

    def _open(self) -> None:
        mirror = self._library.DM(self._options.serial)
        # The SDK can return a handle although it found no configuration file.
        count = int(mirror.Get("NBOfActuator"))
        if count != self._maps.flat.size:
            raise DeviceError(
                f"the {self._name} has {count} actuators, and the bench file {self._maps.flat.size}; "
                "check `serial`, `mask`, and that the SDK finds the mirror's configuration file"
            )
        self._mirror = mirror

    def _send(self, command: RealArray) -> None:
        """The SDK has no call that reads a command back."""
        if self._mirror.Send(command.tolist()) == -1:
            raise DeviceError(f"the {self._name} reports a failure; check its cable and its electronics")

    def _release(self) -> None:
        """Leaves no current in the coils."""
        mirror, self._mirror = self._mirror, None
        if mirror is not None:
            mirror.Reset()


ALPAO = Backend(AlpaoOptions, AlpaoMirror)
