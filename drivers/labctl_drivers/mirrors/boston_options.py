"""The keys of a Boston Micromachines mirror, and what its files mean in volts."""

from dataclasses import replace
from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator

from labctl.arrays import RealArray
from labctl.bench.file.device_sections import MirrorSettings
from labctl.bench.layout.drive import MirrorDrive
from labctl.errors import InputError
from labctl_drivers.mirrors.command_vector import (
    Flat,
    MapOptions,
    MirrorMapOptions,
    MirrorMaps,
    check_flat,
    check_gain,
    read_flat,
    read_gain,
)
from labctl_drivers.mirrors.map_files import first_of

#: More actuators than this share at exactly 0 V are places that hold none.
_SHARE_AT_ZERO = 0.02


class ChannelOptions(MapOptions):
    first_channel: int = Field(default=0, ge=0, lt=4096)
    """Where this mirror starts in the electronics' vector."""


class HeldMirrorOptions(ChannelOptions):
    first_channel: int = Field(ge=0, lt=4096)
    """Where this mirror starts in the electronics' vector."""
    actuators_across: int | None = Field(default=None, ge=4, le=128)
    """By default, it has the size and the mask of the mirror that labctl drives."""


class BostonOptions(MirrorMapOptions, ChannelOptions):
    """It needs the Python module of Boston's SDK. The PyPI package `bmc` is unrelated.

    On closing, labctl sends the flat, and the SDK then sets every channel to 0 V, held mirrors included. A
    poke moves the surface 2 to 2.5 times less than a piston does, and labctl converts by the bench file's
    influence function. The flat, gain and voltage limit give each actuator its own range, so weak ones at the
    edge need not be listed as dead. Maps that break a limit, have implausible units or leave out a lit
    actuator that is not dead are refused before the mirror is opened.
    """

    full_scale_v: float = Field(gt=0.0, le=1000.0)
    """The voltage that the SDK sends for a value of 1."""
    max_v: float | None = Field(default=None, gt=0.0, le=1000.0)
    """The highest voltage that this mirror may get. By default, full scale."""
    max_neighbour_difference_v: float | None = Field(default=None, gt=0.0, le=1000.0)
    """The largest difference between adjacent actuators, diagonals and the flat included."""
    gain_unit: Literal["m/V", "um/V", "nm/V", "m/full-scale", "um/full-scale", "nm/full-scale"] | None = None
    """By default, what the file's header states, or else m/V."""
    response: Literal["linear", "quadratic"] = "linear"
    """An electrostatic actuator's deflection grows as the square of its voltage."""
    gain_at_v: float | None = Field(default=None, gt=0.0, le=1000.0)
    """For a quadratic response: the voltage at which the gain was measured. By default, the flat's."""
    channels: int | None = Field(default=None, ge=1, le=4096)
    """How many the electronics have. When given, any others are refused."""
    held: tuple[HeldMirrorOptions, ...] = ()
    """Mirrors on the same electronics that have no role, each kept at its `flat`. Other channels get 0 V."""
    module: str = "bmc"
    """The vendor's module."""

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.max_v is not None and self.max_v > self.full_scale_v:
            raise ValueError("max_v cannot exceed full_scale_v")
        if self.gain_at_v is not None and self.response != "quadratic":
            raise ValueError("gain_at_v needs response: quadratic")
        return self


def read_maps(options: BostonOptions, mirror: MirrorSettings) -> MirrorMaps:
    flat = read_flat(options, mirror.actuators_across, options.full_scale_v, options.first_channel)
    drive = _at_flat(flat, options, options, mirror.dead_actuators)
    gain_m, note = read_gain(options, flat, mirror, options.gain_unit, options.full_scale_v)
    if options.response == "quadratic":
        # The gain is the slope of coefficient · V² at the voltage where it was measured.
        at_v = np.full_like(gain_m, options.gain_at_v) if options.gain_at_v else drive.flat
        drive = replace(drive, power=2)
        gain_m = np.divide(gain_m, 2.0 * at_v, out=np.zeros_like(gain_m), where=at_v > 0.0)
    held = (
        f"the mirror from channel {first} is held at up to {volts.max():.4g} V"
        for first, volts in read_held_v(options, mirror)
    )
    notes = (*drive.notes, f"gain {note}", f"{options.response} response", *held)
    drive = replace(drive, coefficient_m=gain_m, notes=notes)
    check_gain(drive, options.gain, mirror.max_stroke_m)
    return MirrorMaps(drive, flat.layout)


def read_held_v(options: BostonOptions, mirror: MirrorSettings) -> list[tuple[int, RealArray]]:
    """The first channel and the voltages of each held mirror."""
    blocks = []
    for held in options.held:
        if held.mask is None and held.actuators_across is None:
            held = held.model_copy(update=options.model_dump(include={"mask", "mask_counts_from"}))
        across = held.actuators_across or mirror.actuators_across
        flat = read_flat(held, across, options.full_scale_v, held.first_channel)
        blocks.append((held.first_channel, flat.layout.vector(_at_flat(flat, held, options, ()).flat)))
    return blocks


def _at_flat(
    flat: Flat, own: ChannelOptions, electronics: BostonOptions, dead: tuple[tuple[int, int], ...]
) -> MirrorDrive:
    """A drive with no gain yet, whose flat is in volts and within the limits."""
    layout = flat.layout
    at_zero = layout.present & (flat.values == 0.0)
    for actuator in dead:
        at_zero[actuator] = False
    if at_zero.sum() > (_SHARE_AT_ZERO * layout.count if own.mask else 0):
        raise InputError(
            f"{own.flat}: {at_zero.sum()} actuators are flat at 0 V, first {first_of(at_zero)}; "
            "give the `mask` that goes with this file, and check `first_channel`"
        )
    if (at_ends := at_zero & np.isin(layout.channels, (0, layout.span - 1))).any():
        raise InputError(
            f"{own.flat}: actuator {first_of(at_ends)}, at one end of the channels, is flat at 0 V. "
            "It may be dead, or every value may be out of place; "
            "check the file, or list it in `dead_actuators`"
        )
    drive = MirrorDrive(
        present=layout.present,
        flat=flat.values,
        coefficient_m=np.zeros_like(flat.values),
        lowest=0.0,
        highest=electronics.max_v or electronics.full_scale_v,
        unit="V",
        max_step=electronics.max_neighbour_difference_v,
        notes=flat.notes,
    )
    check_flat(drive, own.flat)
    return drive
