"""Turns a surface into a mirror's own command vector, through its mask, flat and gain maps."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np
from pydantic import Field

from labctl.arrays import RealArray
from labctl.bench.file.device_sections import MirrorSettings
from labctl.bench.file.section import Section
from labctl.bench.layout.drive import MirrorDrive
from labctl.errors import InputError, LimitError
from labctl.files.units import DRIVE_UNITS, LENGTH
from labctl_drivers.mirrors.map_files import (
    Layout,
    MapFile,
    Place,
    first_of,
    layout_from_mask,
    layout_without_mask,
    map_on_grid,
    read_map_file,
)

#: No mirror has a millimetre of stroke: a map that says so is in nanometres or microns.
_IMPOSSIBLE_STROKE_M = 1e-3
_HOPELESS_SHARE_OF_STROKE = 0.02
#: Above this full scale, a flat whose usual value is 1 or less cannot be in volts.
_HIGH_VOLTAGE_V = 10.0
_NO_UNIT = ("", "1", "none", "unitless", "dimensionless")


class MapOptions(Section):
    mask: Path | None = None
    """Non-zero at each actuator, or each actuator's channel number. By default, told from the flat's size."""
    mask_counts_from: Literal[0, 1] | None = None
    """The number of the mirror's first channel, in a mask of channel numbers that leaves it in doubt."""
    flat: Path
    """The command that makes the mirror flat, as a grid or as one value for each actuator."""
    flat_unit: Literal["volts", "fraction", "percent"] | None = None
    """A fraction or percent is of full scale. By default, told from the file's header and its values."""
    mirror_index: int | None = Field(default=None, ge=0)
    """Which mirror this is, from 0, in files that hold several."""


class MirrorMapOptions(MapOptions):
    serial: str = Field(min_length=1)
    """The mirror's serial number, by which the vendor's library finds it."""
    gain: Path | float
    """Metres of surface for each unit of command: a map like the flat, or one number for all actuators."""
    gain_for: Literal["piston", "poke"] = "piston"
    """Whether the gain was measured with all actuators moving together, or with one alone."""
    timeout_s: float = Field(default=5.0, gt=0.0, le=600.0)
    """The wait for one call into the vendor's library."""


@dataclass(frozen=True)
class Flat:
    layout: Layout
    place: Place
    #: In volts, or for a mirror that has no full scale in volts, as fractions.
    values: RealArray
    #: How the files were read.
    notes: tuple[str, ...]


def read_flat(options: MapOptions, across: int, full_scale_v: float | None, first_channel: int = 0) -> Flat:
    place, file = (
        Place(across, first_channel, options.mirror_index),
        read_map_file(options.flat, "flat", across),
    )
    if options.mask is None:
        layout = layout_without_mask(file, place)
    else:
        layout = layout_from_mask(
            read_map_file(options.mask, "mask", across), place, options.mask_counts_from
        )
    values, part = map_on_grid(file, layout, place)
    full_scale, of = full_scale_v or 1.0, f"{full_scale_v:g} V" if full_scale_v else "full scale"
    size, unit = {
        "volts": (1.0, "volts"),
        "fraction": (full_scale, f"fractions of {of}"),
        "percent": (full_scale / 100, f"percent of {of}"),
    }[_flat_unit(file, values, options.flat_unit, full_scale_v)]
    note = ", ".join(filter(None, (f"flat read in {unit}", part)))
    return Flat(layout, place, size * values, (f"placed {layout.note}", note))


def _flat_unit(file: MapFile, values: RealArray, asked: str | None, full_scale_v: float | None) -> str:
    """By the key, or else by the file's header and its usual value, if the two agree."""
    stated = "" if file.unit in _NO_UNIT else DRIVE_UNITS.get(file.unit, file.unit)
    usual = float(np.median(values[values != 0])) if values.any() else 0.0
    if full_scale_v is None:
        possible = ["fraction", "percent"]
    elif full_scale_v <= _HIGH_VOLTAGE_V:
        possible = ["volts", "fraction", "percent"]
    else:
        possible = ["fraction"] if usual <= 1.0 else ["volts", "percent"]
    # Percent and volts are alike in size, so no limit would show that the key is left from another file.
    if stated == "percent" and asked not in (None, stated):
        raise InputError(f"{file.path} says percent, and `flat_unit` says {asked}; correct one")
    if asked is None and stated and stated not in possible:
        raise InputError(
            f"{file.path} says {stated}, but with values near {usual:.3g} it may be in "
            f"{' or '.join(possible)}; set `flat_unit`"
        )
    return asked or stated or possible[0]


def read_gain(
    options: MirrorMapOptions,
    flat: Flat,
    mirror: MirrorSettings,
    unit: str | None = None,
    full_scale_v: float = 1.0,
) -> tuple[RealArray, str]:
    """For a piston, in metres for each volt or unit, and how it was read. `unit` overrides the file's."""
    notes = [f"read as that of a {options.gain_for}"]
    if isinstance(options.gain, Path):
        file = read_map_file(options.gain, "gain", flat.place.across)
        gain, part = map_on_grid(file, flat.layout, flat.place)
        notes += [part] if part else []
        if unit is None and file.unit not in _NO_UNIT:
            unit = file.unit
            notes.append(f"in {unit} by its header")
    else:
        gain = np.where(flat.layout.present, options.gain, 0.0)
    if options.gain_for == "poke":
        gain = gain * (factor := _piston_per_poke(mirror))
        notes[0] += f", times {factor:.2f} for a piston"
    return gain * _gain_size(unit or "m", full_scale_v, options.gain), ", ".join(notes)


def _gain_size(unit: str, full_scale_v: float, gain: Path | float) -> float:
    """Of a unit such as nm/V, meter per volt, nm V-1 or um/full-scale."""
    length, per, *_ = (*re.split(r" */ *| per | (?=v)", unit.lower()), "")
    per = re.sub(r"[\W\d_]", "", DRIVE_UNITS.get(per, per))
    steps = dict.fromkeys(("", "v", "volts", "unit", "command"), 1.0)
    steps |= {"fullscale": full_scale_v, "fraction": full_scale_v, "percent": full_scale_v / 100}
    if (length_m := LENGTH.size(length)) is None or per not in steps:
        raise InputError(
            f"{gain} says {unit}, where a length for each volt or for full scale is expected; "
            "correct its header, or for a Boston mirror set `gain_unit`"
        )
    return length_m / steps[per]


def _piston_per_poke(mirror: MirrorSettings) -> float:
    """The volume under one actuator's influence function, in pitches, over its height."""
    if mirror.influence_file is not None:
        from labctl.instrument.maps import read_influence

        heights, rows, columns = read_influence(mirror.influence_file, mirror.influence_samples_per_pitch)
        return float(
            heights.sum()
            * (rows[1] - rows[0])
            * (columns[1] - columns[0])
            / heights.flat[abs(heights).argmax()]
        )
    return 2.0 * np.pi * mirror.gaussian_sigma_pitches**2 if mirror.influence == "gaussian" else 1.5**2


def check_flat(drive: MirrorDrive, path: Path) -> None:
    if (outside := drive.present & ((drive.flat < drive.lowest) | (drive.flat > drive.highest))).any():
        raise InputError(
            f"{path}: actuator {first_of(outside)} is flat at {drive.flat[first_of(outside)]:g}, "
            f"outside {drive.lowest:g} to {drive.highest:g}; check the file, and `flat_unit`"
        )
    if breach := drive.step_breach(drive.flat):
        raise InputError(f"{path}: {breach}; check the file, and the order of the actuators in `mask`")


def check_gain(drive: MirrorDrive, gain: Path | float, max_stroke_m: float) -> None:
    """A few weak actuators are usual. A whole mirror that is far too weak or too strong has a wrong unit."""
    largest_m = np.abs(drive.gain_m).max()
    if largest_m * (drive.highest - drive.lowest) > _IMPOSSIBLE_STROKE_M:
        raise InputError(f"`gain` ({gain}): {largest_m:.3g} is too large; give metres of surface")
    usual_m = np.median(drive.reach_m[drive.present])
    if usual_m < _HOPELESS_SHARE_OF_STROKE * max_stroke_m:
        raise InputError(
            f"half the actuators can go only {usual_m:.3g} m from flat, and `max_stroke_m` is "
            f"{max_stroke_m:.3g}; check the units of `flat` and `gain`"
        )


@dataclass(frozen=True)
class MirrorMaps:
    """The last check before a command leaves for the mirror. Nothing is ever clipped."""

    drive: MirrorDrive
    layout: Layout

    @property
    def flat(self) -> RealArray:
        return self.layout.vector(self.drive.flat)

    def command(self, surface_m: RealArray) -> RealArray:
        """A value for each of the mirror's channels."""
        drive, surface_m = self.drive, np.asarray(surface_m)
        if surface_m.shape != drive.flat.shape or not np.isfinite(surface_m).all():
            raise LimitError(f"mirror command refused: send finite heights of shape {drive.flat.shape}")
        command = drive.command(surface_m)
        if (outside := drive.present & ~((drive.lowest <= command) & (command <= drive.highest))).any():
            at = first_of(outside)
            raise LimitError(
                f"mirror command refused: actuator {at} would need {command[at]:g}, "
                f"outside {drive.lowest:g} to {drive.highest:g}; ask for less stroke"
            )
        if breach := drive.step_breach(command):
            raise LimitError(f"mirror command refused: {breach}; ask for a smoother surface")
        return self.layout.vector(command)
