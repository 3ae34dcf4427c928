"""A camera's frames, and what their file says of them."""

import functools
import math
from dataclasses import replace
from pathlib import Path
from typing import Literal

import numpy as np

from labctl.arrays import RealArray
from labctl.errors import InputError
from labctl.files.array_file import ArrayFile, Format, detect_format
from labctl.files.stored_array import Image, StoredArray
from labctl.files.units import TIME, size_in_comment

#: Keywords that hold an exposure time. The first three are in seconds unless they say otherwise. The others
#: must say: some programs write microseconds or milliseconds there.
_EXPOSURE_KEYWORDS = ("EXPTIME", "EXPOSURE", "XPOSURE", "EXP_TIME", "EXPOSURE_TIME", "ITIME", "INTTIME")
_UNIT_KEYWORDS = ("EXPUNIT", "EXPTUNIT", "TIMEUNIT")
_CEILING_KEYWORDS = ("SATURATE", "SATLEVEL")

Flip = Literal["none", "rows", "columns", "both"]
#: In the order of TIFF's orientations 1 to 4. Its 5 to 8 swap rows and columns first.
_FLIPS: tuple[Flip, ...] = ("none", "columns", "both", "rows")


def list_images(path: Path) -> list[Image]:
    """Every image and cube, in the file's order."""
    match detect_format(path):
        case "fits":
            from labctl.files.fits_file import list_fits_images

            images = list_fits_images(path)
        case "tiff":
            from labctl.files.tiff_file import list_tiff_images

            images = list_tiff_images(path)
        case None:
            raise InputError(f"{path} is not FITS, TIFF, PNG, HDF5, NumPy or MATLAB, or has lost its start.")
        case kind:
            arrays = ArrayFile(path).numeric_arrays().items()
            images = [_image(index, *named, kind) for index, named in enumerate(arrays)]
    return [image for image in images if len(image.shape) > 1]


def _image(index: int, name: str, array: StoredArray, kind: Format) -> Image:
    """MATLAB stacks images along the last axis, and the others along the first."""
    has_planes_last = kind == "mat"
    shape = (*array.shape[2:], *array.shape[:2]) if has_planes_last else array.shape
    read = functools.cache(array.read)

    def read_plane(plane: int) -> RealArray:
        if array.is_complex:
            raise InputError(f"{array.label}: complex, where a camera's counts are needed.")
        if kind == "hdf5" and len(shape) == 3:
            # A whole night may be in one cube.
            return np.asarray(array.read_rows(np.array([plane]))[0], np.float64)
        cube = np.moveaxis(read(), (0, 1), (-2, -1)) if has_planes_last else read()
        return np.asarray(cube[np.unravel_index(plane, shape[:-2])], np.float64)

    return Image(array.label, index, name.upper(), shape, read_plane)


def stated_orientation(image: Image) -> int:
    """As TIFF numbers them: 1 if the first row that is stored is the top one."""
    order = str(image.header.get("ROWORDER", "TOP-DOWN")).strip().upper()
    orientation = image.header.get("Orientation", {"TOP-DOWN": 1, "BOTTOM-UP": 4}.get(order, 0))
    if orientation not in range(1, 9):
        raise InputError(f"{image.label}: its orientation, {orientation or order}, is unknown. Set `flip`.")
    return int(orientation)


def upright(image: Image, flip: Flip | None) -> Image:
    """Flipped as `flip` says, or else as its file does."""
    is_swapped, index = divmod(_FLIPS.index(flip) if flip else stated_orientation(image) - 1, 4)
    axes = {"none": (), "rows": (0,), "columns": (1,), "both": (0, 1)}[_FLIPS[index]]

    def read_plane(plane: int) -> RealArray:
        return np.flip(image.read_plane(plane).T if is_swapped else image.read_plane(plane), axes)

    shape = (*image.shape[:-2], *image.shape[:-3:-1]) if is_swapped else image.shape
    return replace(image, shape=shape, read_plane=read_plane)


def stated_ceiling_counts(image: Image) -> float:
    """The header's level of saturation; infinite if it has none."""
    levels = (str(image.header.get(keyword)).strip() for keyword in _CEILING_KEYWORDS)
    numbers = (float(level) for level in levels if level.replace(".", "", 1).isdecimal())
    # Some programs write 0 or 1 there, for whether any pixel is saturated.
    return min((number for number in numbers if number > 1), default=math.inf)


def stated_exposure_s(image: Image) -> float | None:
    """The exposure time in the header, in whatever unit it names; None if it has none."""
    times_s: dict[str, float] = {}
    for keyword in _EXPOSURE_KEYWORDS:
        is_conventional = keyword in _EXPOSURE_KEYWORDS[:3]
        # EXPOSURE may also be a serial number or a total, so EXPTIME stands alone.
        if keyword in image.header and "EXPTIME" not in times_s and (is_conventional or not times_s):
            try:
                times_s[keyword] = _time_s(image, keyword, is_conventional)
            except InputError as error:
                raise InputError(f"{image.label}: {keyword}: {error} Give exposure_s in the list.") from error
    if times_s and not math.isclose(min(times_s.values()), max(times_s.values()), rel_tol=0.01):
        raise InputError(f"{image.label}: {' and '.join(times_s)} disagree. Give exposure_s in the list.")
    return next(iter(times_s.values()), None)


def _time_s(image: Image, keyword: str, is_conventional: bool) -> float:
    text = str(image.header[keyword])
    size = size_in_comment(image.comments.get(keyword, ""), TIME)
    for unit in (str(image.header[each]) for each in _UNIT_KEYWORDS if each in image.header):
        size = size or TIME.size(unit)
    time_s = TIME.read(text, size or (1.0 if is_conventional else math.nan))
    if time_s is not None and math.isnan(time_s):
        raise InputError(f"{text} has no unit, and programs differ in what they write there.")
    if time_s is None or not 0 <= time_s < math.inf:
        raise InputError(f"{text!r} is not a time.")
    return time_s
