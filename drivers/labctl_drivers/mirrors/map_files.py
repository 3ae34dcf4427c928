"""Reads a mirror's mask and maps in the forms in which vendors and laboratories keep them.

A file may be in any format that labctl reads, text included. From FITS, labctl takes the extension `COMMAND`,
else `DM_MAP`, else the one named `MASK`, `FLAT` or `GAIN`, else the primary image. From other files with
several arrays, it takes the one with that word in its name. A first row or column that numbers the others is
left out.

A mask is a grid that is non-zero at each actuator, whose channels then follow row by row. Or it holds channel
numbers, from 1 with 0 for no actuator, or from 0 with −1 for none. With no mask the mirror fills the grid, or
is round if the flat has fewer values, such as 140 for 12 × 12 or 952 for 34 × 34.

A flat or a gain is a grid, or a vector in the order of the channels, which may be padded with zeros or hold
every channel of the electronics. It may hold two mirrors end to end, or a stack of grids. Of a pair, labctl
takes the second if `first_channel` leaves room for the first before it, unless `mirror_index` says otherwise.

A unit is taken from the card `BUNIT` or `UNITS`, a text file's heading, or the array's name. With none, a
Boston flat is in fractions of full scale if its median is 1 or less, and otherwise in volts. A file with two
readings is refused, and the error names the key that settles it.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from labctl.arrays import BooleanArray, IntegerArray, RealArray
from labctl.errors import InputError
from labctl.files.array_file import ArrayFile, detect_format
from labctl.files.numbers import is_numbering, without_numbering
from labctl.files.stored_array import shape_text
from labctl.files.units import unit_in_heading

# catkit2 keeps a map both as a vector and as a grid.
_EXTENSIONS = ("command", "dm_map")


@dataclass(frozen=True)
class MapFile:
    path: Path
    #: Without axes of length 1.
    values: RealArray
    #: As the file states it, in lower case.
    unit: str = ""


@dataclass(frozen=True)
class Layout:
    """Where each actuator is, on the grid and among the mirror's channels."""

    #: A grid of channels, counted from the mirror's first. -1 where there is no actuator.
    channels: IntegerArray
    note: str

    @property
    def present(self) -> BooleanArray:
        return self.channels >= 0

    @property
    def count(self) -> int:
        return int(self.present.sum())

    @property
    def span(self) -> int:
        return int(self.channels.max()) + 1

    def vector(self, grid: RealArray) -> RealArray:
        """A channel with no actuator gets 0."""
        values = np.zeros(self.span)
        values[self.channels[self.present]] = grid[self.present]
        return values

    def grid(self, vector: RealArray) -> RealArray:
        """From a value for each actuator, or for each channel, in the order of the channels."""
        index = self.channels[self.present]
        values = np.zeros(self.channels.shape)
        values[self.present] = vector[index.argsort().argsort() if len(vector) < self.span else index]
        return values


@dataclass(frozen=True)
class Place:
    """Which part of a file that holds several mirrors is this one's."""

    across: int
    first_channel: int
    mirror_index: int | None

    def choose(self, file: MapFile, mirrors: int) -> int:
        index = self.mirror_index
        if index is None and mirrors == 2:
            # Before the first mirror of a pair there is no room for another.
            index = int(self.first_channel >= self.across**2 / 2)
        if index is None or index >= mirrors:
            raise InputError(
                f"{file.path} holds {mirrors} mirrors; set `mirror_index`, from 0 to {mirrors - 1}"
            )
        return index


def read_map_file(path: Path, name: str, across: int) -> MapFile:
    """`name` picks the array in a file that holds several."""
    if not path.exists():
        raise InputError(f"{path} does not exist; check the path")
    arrays = {key: one for key, one in ArrayFile(path).numeric_arrays().items() if one.shape}
    wanted = (*_EXTENSIONS, name, "primary") if detect_format(path) == "fits" else (name,)
    named = (
        [key for key in wanted if key in arrays][:1] or [key for key in arrays if name in key] or list(arrays)
    )
    if len(named) != 1 or (array := arrays[named[0]]).is_complex:
        raise InputError(f"{path} holds {', '.join(arrays) or 'no array'}; save one real array, named {name}")
    values = np.squeeze(array.read()).astype(np.float64)
    if values.shape != (across, across):
        values = without_numbering(values)
    return MapFile(path, values, array.unit or unit_in_heading(named[0]))


def layout_from_mask(file: MapFile, place: Place, counts_from: int | None) -> Layout:
    """A mask marks the actuators, which then count row by row, or else gives each its channel's number."""
    shape, values = (place.across,) * 2, file.values
    if values.ndim == 3:
        values = values[place.choose(file, len(values))]
    if values.shape != shape or np.isinf(values).any() or not np.nan_to_num(values).any():
        raise InputError(
            f"{file.path}: the mask is {shape_text(values.shape)}; give a finite, non-empty one of "
            f"{shape_text(shape)}, or correct `actuators_across`"
        )
    numbers = values[values > 0]
    distinct = len(np.unique(numbers))
    if distinct <= max(len(numbers) / 2, 1) or np.mean(numbers % 1 > 0) > 0.5:
        if distinct and (values < 0).any() and np.nan_to_num(values).all():
            raise InputError(
                f"{file.path}: a negative value may mark an actuator or a gap; write 0 for a gap"
            )
        return _row_by_row(np.nan_to_num(values) != 0, "as the mask marks them")
    if distinct < len(numbers) or (numbers % 1).any():
        raise InputError(
            f"{file.path} looks like a map of channel numbers, but some repeat or are not whole; correct it"
        )
    return _numbered(file.path, values, counts_from)


def _numbered(path: Path, values: RealArray, first: int | None) -> Layout:
    """A map that counts from 0, read as from 1, drives each actuator with its neighbour's command."""
    numbered, zeros = values > 0, values == 0
    count, highest = int(numbered.sum()), values[numbered].max()
    # Mirrors are symmetric about their middle, so a gap there or opposite an actuator may be an actuator.
    lacking = numbered[::-1, ::-1].copy()
    lacking[len(values) // 2, len(values) // 2] = True
    lacking &= ~numbered
    channel_0 = zeros if zeros.sum() == 1 else zeros & lacking
    if first is None:
        if zeros.sum() == 1 and (highest == count or not (values >= 0).all()):
            first = 0
        elif (values == 1).any() and not channel_0.any() and highest >= count + lacking.sum():
            first = 1
        else:
            where = f", with channel 0 at {first_of(channel_0)}" if channel_0.sum() == 1 else ""
            raise InputError(
                f"{path}: its {count} channel numbers may count from 1, or from 0{where}; "
                "set `mask_counts_from` to 1 or 0"
            )
    if first == 0 and channel_0.sum() > 1:
        raise InputError(f"{path}: any of {channel_0.sum()} zeros may be channel 0; write -1 for each gap")
    channels = np.where(numbered | (channel_0 & (first == 0)), values - first, -1).astype(np.int64)
    return Layout(channels, f"in the order of the mask's channel numbers, which count from {first}")


def layout_without_mask(flat: MapFile, place: Place) -> Layout:
    """The whole grid, or for a shorter vector the round mirror that has so many actuators."""
    squared = np.sum((np.indices((place.across,) * 2) - (place.across - 1) / 2.0) ** 2, axis=0)
    if flat.values.ndim == 1 and len(flat.values) != squared.size:
        for count in (len(flat.values), len(np.trim_zeros(flat.values, "b"))):
            if 0 < count < squared.size:
                present = squared <= np.sort(squared, axis=None)[count - 1]
                if present.sum() == count and present[0].any():
                    return _row_by_row(present, "in a circle, since no mask is given")
    return _row_by_row(np.ones(squared.shape, bool), "on the whole grid")


def _row_by_row(present: BooleanArray, note: str) -> Layout:
    return Layout(np.where(present, present.cumsum().reshape(present.shape) - 1, -1), f"{note}, row by row")


def map_on_grid(file: MapFile, layout: Layout, place: Place) -> tuple[RealArray, str]:
    """This mirror's values, with 0 where there is no actuator, and a note if the file holds more."""
    values, note = file.values, ""
    if values.shape[1:] in (layout.channels.shape, (layout.count,)):
        values, note = _one_of(file, values, place)
    elif values.ndim == 1 and len(values) > layout.span:
        values, note = _own_part(file, layout.span, place)
    if values.shape in ((layout.count,), (layout.span,)):
        values = layout.grid(values)
    if values.shape != layout.channels.shape:
        raise InputError(
            f"{file.path} is {shape_text(file.values.shape)}; give {layout.count} values or a grid of "
            f"{shape_text(layout.channels.shape)}, or correct `mask` and `first_channel`"
        )
    values = np.where(layout.present, values, 0.0)
    if not np.isfinite(values).all():
        raise InputError(f"{file.path}: actuator {first_of(~np.isfinite(values))} is not a number")
    _refuse_numbering(file, values[layout.present])
    return values, note


def _refuse_numbering(file: MapFile, values: RealArray) -> None:
    if is_numbering(values[values != 0]):
        raise InputError(
            f"{file.path} holds the actuators' numbers where their values are expected; save the values "
            "alone, in the order of the channels, and give a map of channel numbers as `mask`"
        )


def _one_of(file: MapFile, mirrors: RealArray, place: Place) -> tuple[RealArray, str]:
    for values in mirrors:
        _refuse_numbering(file, values)
    index = place.choose(file, len(mirrors))
    return mirrors[index], f"mirror {index + 1} of {len(mirrors)} in the file"


def _own_part(file: MapFile, span: int, place: Place) -> tuple[RealArray, str]:
    """Of a vector that is padded with zeros, holds a pair of mirrors, or has a value for every channel."""
    values, start = file.values, place.first_channel
    used = len(np.trim_zeros(values, "b"))
    if used <= span:
        return values[:span], f"the first {span} of {len(values)} values"
    if 2 * span in (used, len(values)):
        if place.mirror_index is None and not (values[::2] % 1).any():
            raise InputError(
                f"{file.path} may hold two mirrors end to end, or one with two numbers for each actuator, "
                f"such as {values[0]:g},{values[1]:g}; set `mirror_index` if it is two, "
                "or else save one number for each, with a decimal point"
            )
        return _one_of(file, values[: 2 * span].reshape(2, span), place)
    # A block that begins with a gap, or runs on into other values, belongs to another mask.
    is_apart = not (values[start + span :][:1].any() or values[:start][-1:].any())
    if start + span <= len(values) and is_apart and (values[start] or not values[start:][:span].any()):
        return values[start:][:span], f"values {start} to {start + span - 1} of {len(values)}"
    return values, ""


def first_of(chosen: BooleanArray) -> tuple[int, int]:
    return divmod(int(chosen.argmax()), int(chosen.shape[1]))
