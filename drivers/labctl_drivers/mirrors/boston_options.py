"""The keys of a Boston Micromachines mirror, and what its files mean in volts."""

from dataclasses import replace
from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator

from labctl.arrays import RealArray
from labctl.bench.file.device_sections import MirrorSettings
from labctl.bench.layout.drive import MirrorDrive
from labctl.errors import InputError
from labctl.files.units import LENGTH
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

#: Above this full scale, a flat that never exceeds 1 cannot be in volts.
_HIGH_VOLTAGE_V = 10.0
#: More actuators than this share at exactly 0 V are places that hold none.
_SHARE_AT_ZERO = 0.02


class ChannelOptions(MapOptions):
    first_channel: int = Field(default=0, ge=0, lt=4096)
    """Where this mirror starts in the electronics' vector."""
    flat_unit: Literal["volts", "fraction"] | None = None
    """A fraction is of full scale. By default, told from the values."""


class HeldMirrorOptions(ChannelOptions):
    first_channel: int = Field(ge=0, lt=4096)
    """Where this mirror starts in the electronics' vector."""
    actuators_across: int | None = Field(default=None, ge=4, le=128)
    """By default, it has the size and the mask of the mirror that labctl drives."""


class BostonOptions(MirrorMapOptions, ChannelOptions):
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
    """Other mirrors on the same electronics, each kept at its `flat`. All remaining channels get 0 V."""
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
    flat = read_flat(options, mirror.actuators_across, options.first_channel)
    drive = _at_flat(flat, options, options, mirror.dead_actuators)
    length, _, per = (options.gain_unit or "").partition("/")
    gain_m, note = read_gain(options, flat, mirror, LENGTH.size(length))
    if per == "full-scale":
        gain_m = gain_m / options.full_scale_v
    if options.response == "quadratic":
        # The gain is the slope of coefficient · V² at the voltage where it was measured.
        at_v = np.full_like(gain_m, options.gain_at_v) if options.gain_at_v else drive.flat
        drive = replace(drive, power=2)
        gain_m = np.divide(gain_m, 2.0 * at_v, out=np.zeros_like(gain_m), where=at_v > 0.0)
    notes = (*drive.notes, f"gain {note}", f"{options.response} response")
    drive = replace(drive, coefficient_m=gain_m, notes=notes)
    check_gain(drive, options.gain, mirror.max_stroke_m)
    return MirrorMaps(drive, flat.layout)


def read_held_v(options: BostonOptions, mirror: MirrorSettings) -> list[tuple[int, RealArray]]:
    """The first channel and the voltages of each held mirror."""
    blocks = []
    for held in options.held:
        if held.mask is None and held.actuators_across is None:
            held = held.model_copy(update={"mask": options.mask})
        flat = read_flat(held, held.actuators_across or mirror.actuators_across, held.first_channel)
        blocks.append((held.first_channel, flat.layout.vector(_at_flat(flat, held, options, ()).flat)))
    return blocks


def _at_flat(
    flat: Flat, own: ChannelOptions, electronics: BostonOptions, dead: tuple[tuple[int, int], ...]
) -> MirrorDrive:
    """A drive with no gain yet, whose flat is in volts and within the limits."""
    full_scale_v, layout = electronics.full_scale_v, flat.layout
    is_small = flat.values.max() <= 1.0 and full_scale_v > _HIGH_VOLTAGE_V
    if own.flat_unit is None and is_small and flat.file.unit in ("v", "volt", "volts"):
        raise InputError(f"{own.flat} says volts, but has no value above 1; set `flat_unit`")
    is_fraction = own.flat_unit == "fraction" or (own.flat_unit is None and is_small)
    at_zero = layout.present & (flat.values == 0.0)
    for actuator in dead:
        at_zero[actuator] = False
    if at_zero.sum() > (_SHARE_AT_ZERO * layout.count if own.mask else 0):
        raise InputError(
            f"{own.flat}: {at_zero.sum()} actuators are flat at 0 V, first {first_of(at_zero)}; "
            "give the `mask` that goes with this file, and check `first_channel`"
        )
    unit = f"fractions of {full_scale_v:g} V" if is_fraction else "volts"
    drive = MirrorDrive(
        present=layout.present,
        flat=flat.values * (full_scale_v if is_fraction else 1.0),
        coefficient_m=np.zeros_like(flat.values),
        lowest=0.0,
        highest=electronics.max_v or full_scale_v,
        unit="V",
        max_step=electronics.max_neighbour_difference_v,
        notes=(f"placed {layout.note}", ", ".join(filter(None, (f"flat read in {unit}", flat.part)))),
    )
    check_flat(drive, own.flat)
    return drive
