"""A mirror behind cacao's channels, as on MagAO-X, SCoOB and SCExAO."""

import numpy as np
from pydantic import Field, NonNegativeInt

from labctl.bench.backend import Backend, BackendContext
from labctl.errors import InputError
from labctl_drivers.links.shared_memory import SharedMemoryOptions, SharedStream, stream_names
from labctl_drivers.mirrors.channel import ChannelMirror, ChannelOptions, Channels
from labctl_drivers.mirrors.common import claim_mirror


class SharedMirrorOptions(ChannelOptions, SharedMemoryOptions):
    channel: int = Field(ge=0, le=99)
    """The channel that is labctl's alone: 7 for dm00disp07. It is zeroed on connecting."""
    flat_channels: tuple[NonNegativeInt, ...] = (0,)
    """Those that hold the flat. The limits count from their sum, and cover every other channel."""
    metres_per_unit: float = Field(default=1e-6, ge=1e-10, le=1.0)
    """The height of surface for a value of 1. cacao's maps are in micrometres."""


def _open(options: SharedMirrorOptions, context: BackendContext) -> ChannelMirror:
    claim_mirror(f"the stream {options.stream}", context)
    total = SharedStream(options.stream, options.module)
    across = context.settings.mirror.actuators_across
    if (shape := total.read().shape) != (across, across):
        raise InputError(
            f"{options.stream} has shape {shape}, and `actuators_across` is {across}; correct one"
        )
    streams = [SharedStream(name, options.module) for name in stream_names(f"{options.stream}[0-9][0-9]")]
    return ChannelMirror(
        options,
        context,
        Channels(streams, f"{options.stream}{options.channel:02d}", total, receipt=total),
        flats=[f"{options.stream}{number:02d}" for number in options.flat_channels],
        places=np.arange(across**2).reshape(shape),
        metres_per_unit=options.metres_per_unit,
    )


SHARED_MEMORY = Backend(SharedMirrorOptions, _open)
