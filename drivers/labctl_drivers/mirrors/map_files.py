"""Reads a mirror's mask and maps in the forms in which vendors and laboratories keep them."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from labctl.arrays import BooleanArray, IntegerArray, RealArray
from labctl.errors import InputError
from labctl.files.array_file import ArrayFile, detect_format
from labctl.files.stored_array import shape_text
from labctl.files.text import read_text

# catkit2 keeps a map both as a vector and as a grid.
_EXTENSIONS = ("COMMAND", "DM_MAP")


@dataclass(frozen=True)
class MapFile:
    path: Path
    #: Without axes of length 1.
    values: RealArray
    #: As a FITS header states it, in lower case.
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


def read_map_file(path: Path, name: str) -> MapFile:
    """`name` picks the array in a NumPy or MATLAB file that holds several."""
    if not path.exists():
        raise InputError(f"{path} does not exist; check the path")
    unit = ""
    match detect_format(path):
        case None:
            values = _read_numbers(path)
        case "fits":
            from labctl.files.fits_file import list_fits_images

            images = list_fits_images(path)
            image = next((one for wanted in _EXTENSIONS for one in images if one.name == wanted), images[0])
            values = image.array().read()
            unit = str(image.header.get("BUNIT") or image.header.get("UNITS") or "").strip().lower()
        case _:
            arrays = {key: one for key, one in ArrayFile(path).numeric_arrays().items() if one.shape}
            named = (
                [key for key in arrays if key == name]
                or [key for key in arrays if name in key]
                or list(arrays)
            )
            if len(named) != 1 or arrays[named[0]].is_complex:
                raise InputError(
                    f"{path} holds {', '.join(arrays) or 'no array'}; save one real array, named {name}"
                )
            values = arrays[named[0]].read()
    return MapFile(path, np.squeeze(values).astype(np.float64), unit)


def _read_numbers(path: Path) -> RealArray:
    lines = (re.split("[#%]", line)[0].strip(" \t,;") for line in read_text(path).splitlines())
    rows = [re.split(r"[\s,;]+", line) for line in lines if line]
    try:
        return np.array(rows or [["none"]], dtype=np.float64)
    except ValueError:
        raise InputError(
            f"{path} is not FITS, MATLAB or NumPy, nor text with the same count of numbers on every line; "
            "check the path, and begin any heading with #"
        ) from None


def layout_from_mask(file: MapFile, place: Place) -> Layout:
    """A mask marks the actuators, which then count row by row, or else gives each its channel's number."""
    shape, values = (place.across,) * 2, file.values
    if values.ndim == 3:
        values = values[place.choose(file, len(values))]
    if values.shape != shape or np.isinf(values).any() or not np.nan_to_num(values).any():
        raise InputError(
            f"{file.path}: the mask is {shape_text(values.shape)}; give a finite, non-empty one of "
            f"{shape_text(shape)}, or correct mirror.actuators_across"
        )
    numbers = values[values > 0]
    distinct = len(np.unique(numbers))
    if distinct <= max(len(numbers) / 2, 1) or (numbers % 1).any():
        return _row_by_row(np.nan_to_num(values) != 0, "as the mask marks them")
    if distinct < len(numbers):
        raise InputError(f"{file.path} looks like a map of channel numbers, but some repeat; correct it")
    # With a 0 that cannot stand for every gap, the numbers count from 0.
    first = 0 if np.count_nonzero(values == 0) == 1 else 1
    channels = np.where(values >= first, values - first, -1).astype(np.int64)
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
        index = place.choose(file, len(values))
        values, note = values[index], f"mirror {index + 1} of {len(values)} in the file"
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
    return values, note


def _own_part(file: MapFile, span: int, place: Place) -> tuple[RealArray, str]:
    """Of a vector that is padded with zeros, holds a pair of mirrors, or has a value for every channel."""
    values, start = file.values, place.first_channel
    used = len(np.trim_zeros(values, "b"))
    if used <= span:
        return values[:span], f"the first {span} of {len(values)} values"
    if 2 * span in (used, len(values)):
        index = place.choose(file, 2)
        return values[index * span :][:span], f"mirror {index + 1} of 2 in the file"
    # A block that runs on into other values belongs to another mask.
    if start + span <= len(values) and not (values[start + span :][:1].any() or values[:start][-1:].any()):
        return values[start:][:span], f"values {start} to {start + span - 1} of {len(values)}"
    return values, ""


def first_of(chosen: BooleanArray) -> tuple[int, int]:
    return divmod(int(chosen.argmax()), int(chosen.shape[1]))
