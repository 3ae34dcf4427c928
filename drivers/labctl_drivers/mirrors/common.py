"""What every mirror that is driven through a vendor's library does alike."""

import contextlib
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from labctl.arrays import BooleanArray, RealArray
from labctl.bench.backend import BackendContext
from labctl.bench.layout.geometry import lit_actuators
from labctl.bench.settings import BenchSettings
from labctl.errors import DeviceError, InputError
from labctl_drivers.links.vendor import VendorThread
from labctl_drivers.mirrors.command_vector import MirrorMaps


class VendorMirror(ABC):
    """Connects as it is made. `_open`, `_send` and `_release` run on the vendor's thread."""

    def __init__(
        self,
        name: str,
        maps: MirrorMaps,
        settings: BenchSettings,
        timeout_s: float,
        thread: VendorThread | None = None,
    ) -> None:
        require_lit_actuators(maps.layout.present, settings)
        self._name, self._maps, self._timeout_s = name, maps, timeout_s
        self._mirror: Any = None
        self._thread: VendorThread = thread or VendorThread(f"the {name}")
        try:
            self._thread.call(self._open, 6.0 * timeout_s)
        except BaseException:
            with contextlib.suppress(DeviceError):
                self.close()
            raise

    def describe(self) -> str:
        return f"{self._name}, {self._maps.layout.count} actuators"

    def apply(self, surface_m: RealArray) -> None:
        command = self._maps.command(surface_m)
        self._thread.call(lambda: self._send(command), self._timeout_s)

    def make_safe(self) -> None:
        """The flat, not zero, which can be a large step for every actuator."""
        self._thread.call(lambda: self._send(self._maps.flat), self._timeout_s)

    def close(self) -> None:
        self._thread.finish(self._release, self._timeout_s)

    @abstractmethod
    def _open(self) -> None: ...

    @abstractmethod
    def _send(self, command: RealArray) -> None: ...

    @abstractmethod
    def _release(self) -> None: ...


def claim_mirror(name: str, context: BackendContext) -> None:
    """One mirror under both roles would take each command in place of the other."""
    if (role := context.shared.setdefault(name, context.role)) != context.role:
        raise InputError(f"{name} is the {role} already; give the {context.role} one of its own")


def require_lit_actuators(present: BooleanArray, settings: BenchSettings) -> None:
    """A beam that is wider than the mirror is most likely a wrong aperture or a wrong mask."""
    missing = lit_actuators(settings) & ~present
    for actuator in settings.mirror.dead_actuators:
        missing[actuator] = False
    if missing.any():
        raise InputError(
            f"the mask leaves out {missing.sum()} actuators inside the aperture, first "
            f"{np.argwhere(missing)[0].tolist()}; correct optics.aperture, "
            f"or list them in {settings.mirror.role}.dead_actuators"
        )
