"""ALPAO mirrors, through the `asdk` module of the vendor's SDK."""

from typing import Literal

from pydantic import Field

from labctl.arrays import RealArray
from labctl.bench.backend import Backend, BackendContext
from labctl.bench.file.device_sections import MirrorSettings
from labctl.bench.layout.drive import MirrorDrive
from labctl.errors import DeviceError
from labctl_drivers.links.vendor import import_vendor
from labctl_drivers.mirrors.command_vector import (
    MirrorMapOptions,
    MirrorMaps,
    check_flat,
    check_gain,
    read_flat,
    read_gain,
)
from labctl_drivers.mirrors.common import VendorMirror, claim_mirror


class AlpaoOptions(MirrorMapOptions):
    """The flat is in the SDK's unit, from -1 to 1, and the gain in metres for each such unit.

    It needs the Python module of ALPAO's SDK. On closing, it is sent the flat and reset to zero current.
    """

    flat_unit: Literal["fraction", "percent"] | None = None
    """Of full scale, which is 1 in the SDK's unit. By default, what the file's header states, or fraction."""
    max_command: float = Field(default=1.0, gt=0.0, le=1.0)
    """The largest command that this mirror may get, either way."""
    module: str = "asdk"
    """The vendor's module. On Windows it is often Lib64.asdk."""


def read_maps(options: AlpaoOptions, mirror: MirrorSettings) -> MirrorMaps:
    flat = read_flat(options, mirror.actuators_across, full_scale_v=None)
    gain_m, gain_note = read_gain(options, flat, mirror)
    drive = MirrorDrive(
        present=flat.layout.present,
        flat=flat.values,
        coefficient_m=gain_m,
        lowest=-options.max_command,
        highest=options.max_command,
        notes=(*flat.notes, f"gain {gain_note}"),
    )
    check_flat(drive, options.flat)
    check_gain(drive, options.gain, mirror.max_stroke_m)
    return MirrorMaps(drive, flat.layout)


class AlpaoMirror(VendorMirror):
    def __init__(self, options: AlpaoOptions, context: BackendContext) -> None:
        self._options = options
        maps = read_maps(options, context.settings.mirror)
        self._library = import_vendor(
            options.module, "install ALPAO's SDK, and put its module on Python's path"
        )
        claim_mirror(name := f"ALPAO mirror {options.serial}", context)
        super().__init__(name, maps, context.settings, options.timeout_s)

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


ALPAO = Backend(AlpaoOptions, AlpaoMirror, drive=lambda options, mirror: read_maps(options, mirror).drive)
