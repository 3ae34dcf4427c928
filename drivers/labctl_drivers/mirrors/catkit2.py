"""One mirror of a catkit2 service, through a channel of its own."""

import numpy as np
from astropy.io import fits
from pydantic import Field

from labctl.arrays import IntegerArray, RealArray
from labctl.bench.backend import Backend, BackendContext
from labctl.errors import DeviceError, InputError
from labctl_drivers.links.catkit2 import Service, ServiceOptions, ServiceStream
from labctl_drivers.mirrors.channel import ChannelMirror, ChannelOptions, Channels
from labctl_drivers.mirrors.common import claim_mirror
from labctl_drivers.mirrors.map_files import first_of

#: From no voltage to full, any mirror moves between these. A unit that is wrong by 1000 falls outside.
_FULL_STROKES_M = (1e-7, 5e-5)


class CatkitMirrorOptions(ChannelOptions, ServiceOptions):
    """A command returns when the published total matches the channels, apart from its mean.

    A `metres_per_unit` that gives the service's gain map an impossible stroke is refused.
    """

    channel: str = Field(min_length=1)
    """The channel that is labctl's alone. It is zeroed on connecting, for every mirror of the service."""
    flat_channels: tuple[str, ...] = ()
    """Any that add to the service's own flat. The limits count from their sum, and cover every other."""
    metres_per_unit: float = Field(ge=1e-10, le=1.0)
    """The height of surface for a value of 1. The service's gain map sets it: 1e-9 for nanometres."""
    mirror_index: int | None = Field(default=None, ge=0)
    """Which mirror this is, from 0, in a service that drives several."""


class CatkitMirror(ChannelMirror):
    may_have_bias = False

    def __init__(self, options: CatkitMirrorOptions, context: BackendContext) -> None:
        self._service = service = Service(options)
        self._role = context.role
        places = _places(service, options.mirror_index, context.settings.mirror.actuators_across)
        _check_unit(service, places, options.metres_per_unit)
        key, own = f"{service.name} at port {options.port}", options.channel.lower()
        claim_mirror(f"mirror {options.mirror_index or 0} of {key}", context)
        if key not in context.shared:
            streams = [ServiceStream(service, name.lower()) for name in service.config["channels"]]
            # The voltages are written last.
            totals = (ServiceStream(service, name) for name in ("total_surface", "total_voltage"))
            context.shared[key] = Channels(streams, own, *totals)
        if (channels := context.shared[key]).own != own:
            raise InputError(f"both mirrors of {service.name} take one `channel`; write {channels.own}")
        super().__init__(
            options,
            context,
            channels,
            flats=[name.lower() for name in options.flat_channels],
            places=places,
            metres_per_unit=options.metres_per_unit,
        )

    def describe(self) -> str:
        return f"{self._service.name}, {super().describe()}"

    def apply(self, surface_m: RealArray) -> None:
        super().apply(surface_m)
        # Without `dac_bit_depth`, the service reports the surface that was asked for, clipped or not.
        voltages = self._channels.receipt.read().take(self._places)
        if (clipped := self._responds & (surface_m != 0.0) & ~((voltages > 0.0) & (voltages < 1.0))).any():
            raise DeviceError(
                f"{self._service.name} clipped actuator {first_of(clipped)} at the end of its range; lower "
                f"{self._role}.max_stroke_m, or list it in {self._role}.dead_actuators"
            )


def _places(service: Service, index: int | None, across: int) -> IntegerArray:
    """A command lists the actuators of each mirror in turn, row by row."""
    if "device_actuator_mask_fname" not in service.config:
        raise InputError(f"{service.name} names no device_actuator_mask_fname; choose a mirror that does")
    masks = np.array(fits.getdata(service.config["device_actuator_mask_fname"]), bool, ndmin=3)
    if masks.shape[1:] != (across, across):
        raise InputError(
            f"{service.name} has a grid of {masks.shape[1:]}, and `actuators_across` is {across}; correct it"
        )
    if (index or 0) >= len(masks) or (index is None and len(masks) > 1):
        raise InputError(f"{service.name} drives {len(masks)} mirrors; set `mirror_index`, counted from 0")
    return np.asarray(np.where(masks, masks.cumsum().reshape(masks.shape) - 1, -1)[index or 0])


def _check_unit(service: Service, places: IntegerArray, metres_per_unit: float) -> None:
    """The guard cannot see a wrong unit, which would send a thousand times the stroke."""
    if {"gain_map_fname", "max_volts"} <= service.config.keys():
        gains = fits.getdata(service.config["gain_map_fname"], "COMMAND")[places[places >= 0]]
        stroke_m = np.median(np.abs(gains)) * service.config["max_volts"] * metres_per_unit
        if not _FULL_STROKES_M[0] < stroke_m < _FULL_STROKES_M[1]:
            raise InputError(
                f"by its gain map, {service.name} would have {stroke_m:.3g} m of stroke; correct "
                "`metres_per_unit`"
            )


CATKIT2 = Backend(CatkitMirrorOptions, CatkitMirror)
