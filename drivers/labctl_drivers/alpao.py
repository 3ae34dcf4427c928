"""ALPAO mirrors, through the `asdk` module of the vendor's SDK."""

from pydantic import Field

from labctl.arrays import RealArray
from labctl.bench.backend import Backend, BackendContext
from labctl.errors import DeviceError
from labctl_drivers.mirror_maps import MirrorMapOptions, MirrorMaps
from labctl_drivers.vendor import import_vendor
from labctl_drivers.vendor_mirror import VendorMirror


class AlpaoOptions(MirrorMapOptions):
    """The flat is in the SDK's unit, from -1 to 1, and the gain in metres for each such unit."""

    max_command: float = Field(default=1.0, gt=0.0, le=1.0)
    """The largest command that this mirror may get, either way."""
    module: str = "asdk"
    """The vendor's module. On Windows it is often Lib64.asdk."""


class AlpaoMirror(VendorMirror):
    def __init__(self, options: AlpaoOptions, context: BackendContext) -> None:
        self._options = options
        maps = MirrorMaps(options, context.settings, -options.max_command, options.max_command)
        self._library = import_vendor(
            options.module, "install ALPAO's SDK, and put its module on Python's path"
        )
        super().__init__(f"ALPAO mirror {options.serial}", maps, options.timeout_s)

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
