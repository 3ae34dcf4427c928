"""Boston Micromachines mirrors, through the `bmc` module of the vendor's SDK."""

from typing import Any, Self

import numpy as np
from pydantic import Field, model_validator

from labctl.arrays import RealArray
from labctl.bench.backend import Backend, BackendContext
from labctl.errors import DeviceError
from labctl_drivers.mirror_maps import MirrorMapOptions, MirrorMaps
from labctl_drivers.vendor import import_vendor
from labctl_drivers.vendor_mirror import VendorMirror

_INSTALL = "install Boston Micromachines' SDK and its Python module; the PyPI package `bmc` is unrelated"
_CURES = {
    2: "switch the driver electronics on",
    4: "check `serial`",
    30: "close the program that holds it",
    31: "give this user access to the SDK's files",
}
# One step of a 14-bit converter, in case the library reports what it rounded to.
_READBACK_TOLERANCE = 2.0**-14


class BostonOptions(MirrorMapOptions):
    """The flat is in volts, and the gain in metres for each volt."""

    full_scale_v: float = Field(gt=0.0, le=1000.0)
    """The voltage that the SDK sends for a value of 1."""
    max_v: float | None = Field(default=None, gt=0.0, le=1000.0)
    """The highest voltage that this mirror may get. By default, full scale."""
    first_channel: int = Field(default=0, ge=0, lt=4096)
    """Where this mirror starts in the electronics' vector. The other channels are sent 0."""
    module: str = "bmc"
    """The vendor's module."""

    @model_validator(mode="after")
    def _limit_is_in_range(self) -> Self:
        if self.max_v is not None and self.max_v > self.full_scale_v:
            raise ValueError("max_v cannot exceed full_scale_v")
        return self


class BostonMirror(VendorMirror):
    def __init__(self, options: BostonOptions, context: BackendContext) -> None:
        self._options = options
        maps = MirrorMaps(options, context.settings, 0.0, options.max_v or options.full_scale_v)
        self._library = import_vendor(options.module, _INSTALL)
        if not hasattr(self._library, "BmcDm"):
            raise DeviceError(f"the module {options.module} has no BmcDm; {_INSTALL}")
        super().__init__(f"Boston Micromachines mirror {options.serial}", maps, options.timeout_s)

    def _open(self) -> None:
        mirror = self._library.BmcDm()
        self._check(mirror, mirror.open_dm(self._options.serial))
        self._mirror = mirror
        self._channel_count = int(mirror.num_actuators())
        needed = self._options.first_channel + self._maps.flat.size
        if needed > self._channel_count:
            raise DeviceError(
                f"the {self._name} has {self._channel_count} channels, and the bench file needs {needed}; "
                "check `mask` and `first_channel`"
            )

    def _send(self, command: RealArray) -> None:
        own = slice(self._options.first_channel, self._options.first_channel + command.size)
        values = np.zeros(self._channel_count)
        values[own] = command / self._options.full_scale_v
        self._check(self._mirror, self._mirror.send_data(values.tolist()))
        held = np.array(self._mirror.get_actuator_data(), dtype=np.float64)[own]
        if held.shape != command.shape or not np.all(abs(held - values[own]) <= _READBACK_TOLERANCE):
            raise DeviceError(
                f"the {self._name} does not hold what it was sent; check the SDK's voltage limit"
            )

    def _release(self) -> None:
        if self._mirror is not None:
            self._mirror.close_dm()

    def _check(self, mirror: Any, code: int) -> None:
        """The SDK returns its failures, and raises nothing."""
        if code != self._library.NO_ERR:
            cure = _CURES.get(code, "check its cable, and restart its electronics")
            raise DeviceError(f"the {self._name} reports error {code} ({mirror.error_string(code)}); {cure}")


BOSTON = Backend(BostonOptions, BostonMirror)
