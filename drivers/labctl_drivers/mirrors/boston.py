"""Boston Micromachines mirrors, through the `bmc` module of the vendor's SDK."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from labctl.arrays import RealArray
from labctl.bench.backend import Backend, BackendContext, chosen_backend
from labctl.errors import DeviceError, InputError
from labctl_drivers.links.vendor import import_vendor
from labctl_drivers.mirrors.boston_options import BostonOptions, read_held_v, read_maps
from labctl_drivers.mirrors.common import VendorMirror

_INSTALL = "install Boston Micromachines' SDK and its Python module; the PyPI package `bmc` is unrelated"
_CURES = {
    2: "switch the driver electronics on",
    4: "check `serial`",
    30: "close the program that holds it",
    31: "give this user access to the SDK's files",
}
#: Electronics have a few channels to spare. With less than this share in use, the maps may be another's.
_USUAL_SHARE_OF_CHANNELS = 0.75
#: Several times the stroke of any electrostatic mirror.
_UNLIKELY_STROKE_M = 3e-5


class BostonMirror(VendorMirror):
    """Two mirrors with one `serial` are the halves of one controller. The first to connect opens it."""

    def __init__(self, options: BostonOptions, context: BackendContext) -> None:
        self._options = options
        name = f"Boston Micromachines mirror {options.serial}"
        self._opener: BostonMirror | None = context.shared.get(name)
        blocks = list(_resting_blocks(options, context))
        self._used_channels = sum(len(volts) for _, volts in blocks)
        #: As last sent. Every command carries all channels, the other half's included.
        self._volts: RealArray = self._opener._volts if self._opener else _side_by_side(blocks)
        self._library = import_vendor(options.module, _INSTALL)
        if not hasattr(self._library, "BmcDm"):
            raise DeviceError(f"the module {options.module} has no BmcDm; {_INSTALL}")
        maps, thread = read_maps(options, context.settings.mirror), self._opener and self._opener._thread
        super().__init__(name, maps, context.settings, options.timeout_s, thread)
        context.shared.setdefault(name, self)

    def close(self) -> None:
        if self._opener is None:
            super().close()

    def warnings(self) -> list[str]:
        found, count, drive = [], self._channel_count, self._maps.drive
        if self._options.channels is None and self._used_channels < _USUAL_SHARE_OF_CHANNELS * count:
            found.append(
                f"the maps cover {self._used_channels} of the electronics' {count} channels, and the rest "
                f"get 0 V. If the maps are this mirror's, set `channels: {count}`. "
                "Give another mirror on them as `second_mirror`, or under `held`"
            )
        stroke_m = np.median(np.abs(drive.gain_m[drive.present])) * self._options.full_scale_v
        if stroke_m > _UNLIKELY_STROKE_M:
            found.append(
                f"the gain gives a stroke of {1e6 * stroke_m:.0f} µm at full scale; check `gain_unit`"
            )
        return found

    def _open(self) -> None:
        mirror = self._opener._mirror if self._opener else self._library.BmcDm()
        if self._opener is None:
            self._check(mirror, mirror.open_dm(self._options.serial))
        self._mirror = mirror
        self._channel_count = count = int(mirror.num_actuators())
        if self._options.channels not in (None, count):
            raise DeviceError(
                f"the {self._name} has {count} channels, and `channels` is {self._options.channels}; "
                "check `serial`, and that the maps are this mirror's"
            )
        if len(self._volts) > count:
            raise DeviceError(
                f"the {self._name} has {count} channels, and the bench file needs {len(self._volts)}; "
                "check `mask` and `first_channel`"
            )

    def _send(self, command: RealArray) -> None:
        """Nothing can be read back: the SDK's `get_actuator_data` is only its copy of the last command."""
        volts = np.zeros(self._channel_count)
        volts[: len(self._volts)] = self._volts
        volts[self._options.first_channel :][: command.size] = command
        self._check(self._mirror, self._mirror.send_data((volts / self._options.full_scale_v).tolist()))
        self._volts[:] = volts[: len(self._volts)]

    def _release(self) -> None:
        """The SDK sets every channel to 0 V as it closes."""
        if self._mirror is not None:
            self._mirror.close_dm()

    def _check(self, mirror: Any, code: int) -> None:
        """The SDK returns its failures, and raises nothing."""
        if code != self._library.NO_ERR:
            cure = _CURES.get(code, "check its cable, and restart its electronics")
            raise DeviceError(f"the {self._name} reports error {code} ({mirror.error_string(code)}); {cure}")


def _resting_blocks(own: BostonOptions, context: BackendContext) -> Iterator[tuple[int, RealArray]]:
    """The first channel and the flat of each mirror on these electronics."""
    for role, mirror in (context.whole_settings or context.settings).mirrors.items():
        options = chosen_backend(role, mirror.device)[1]
        if isinstance(options, BostonOptions) and options.serial == own.serial:
            if options.full_scale_v != own.full_scale_v:
                raise InputError("both mirrors have one `serial`, and differ in `full_scale_v`; correct one")
            yield options.first_channel, read_maps(options, mirror).flat
            yield from read_held_v(options, mirror)


def _side_by_side(blocks: list[tuple[int, RealArray]]) -> RealArray:
    vector = np.zeros(0)
    for first, volts in sorted(blocks, key=lambda block: block[0]):
        if first < len(vector):
            raise InputError(f"two mirrors share channel {first}; correct a `first_channel`, or `held`")
        vector = np.concatenate([vector, np.zeros(first - len(vector)), volts])
    return vector


BOSTON = Backend(BostonOptions, BostonMirror, drive=lambda options, mirror: read_maps(options, mirror).drive)
