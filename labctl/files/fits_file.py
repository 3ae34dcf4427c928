"""The images of a FITS file, in physical values and native byte order, with blanks as NaN."""

import bz2
import gzip
import itertools
import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from labctl.arrays import IntegerArray, RealArray
from labctl.errors import InputError
from labctl.files.access import reporting_damage
from labctl.files.stored_array import Image, StoredArray, require_size

MAX_EXTENSIONS = 4000
MAX_UNZIPPED_BYTES = 2_000_000_000
_UNZIPPERS: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b": gzip.open, b"BZ": bz2.open}


def list_fits_images(path: Path) -> list[Image]:
    """Every image that holds data, in the file's order, with its own keywords over the primary header's."""
    images = []
    with reporting_damage(path, "FITS"):
        size = _expanded_size(path)
    with _opened(path) as units:
        primary = _cards(units[0].header)
        end = 0
        for index, unit in enumerate(itertools.islice(units, MAX_EXTENSIONS + 1)):
            if index == MAX_EXTENSIONS:
                raise InputError(f"{path} has more than {MAX_EXTENSIONS} extensions, which is the limit.")
            layout = unit.fileinfo()
            end = layout["datLoc"] + layout["datSpan"]
            # Some cameras leave out the padding after the data, which loses nothing.
            stored = layout["datSpan"] - 2879 if isinstance(unit, fits.CompImageHDU) else unit.size
            if layout["datLoc"] + stored > size:
                raise EOFError(f"its data need {layout['datLoc'] + stored:,} bytes, and it has {size:,}")
            if unit.is_image and unit.shape and math.prod(unit.shape):
                cards, name = primary | _cards(unit.header), unit.name.upper()
                images.append(
                    Image(
                        label=f"{path}: {name or f'extension {index}'}" if index else str(path),
                        index=index,
                        name=name,
                        shape=tuple(unit.shape),
                        read_plane=partial(_read_plane, path, index, unit.shape),
                        header={keyword: value for keyword, (value, _) in cards.items()},
                        comments={keyword: comment for keyword, (_, comment) in cards.items()},
                        is_int16=unit.header["BITPIX"] == 16 and not unit.header.get("BZERO"),
                    )
                )
        if size > end and _begins_extension(path, end):
            raise EOFError("it ends within a header")
    if not images:
        raise InputError(f"{path} holds no image.")
    return images


def fits_array(path: Path, image: Image, *leading: int) -> StoredArray:
    """The image, or the part of it at these indices along its first axes."""
    unit = str(image.header.get("BUNIT") or image.header.get("UNITS") or "").strip().lower()
    reader = partial(_read, path, image.index, leading)
    return StoredArray(image.label, image.shape[len(leading) :], False, reader, unit)


def _read_plane(path: Path, index: int, shape: tuple[int, ...], plane: int) -> RealArray:
    require_size(str(path), shape[-2:])
    return _read(path, index, tuple(map(int, np.unravel_index(plane, shape[:-2]))), None)


def _read(path: Path, index: int, leading: tuple[int, ...], rows: IntegerArray | None) -> RealArray:
    with _opened(path) as units:
        unit = units[index]
        if rows is None:
            return _physical(unit.section[(*leading, ...)], unit.header)
        runs = np.split(rows, np.flatnonzero(np.diff(rows) != 1) + 1)
        parts = [unit.section[(*leading, slice(int(run[0]), int(run[-1]) + 1))] for run in runs]
        return _physical(np.concatenate(parts), unit.header)


def _unzipper(path: Path) -> Callable[..., Any] | None:
    with path.open("rb") as stream:
        return _UNZIPPERS.get(stream.read(2))


def _expanded_size(path: Path) -> int:
    """Reading a zipped file to its end also tests its checksum."""
    if (unzipped := _unzipper(path)) is None:
        return path.stat().st_size
    size = 0
    with unzipped(path) as stream:
        while block := stream.read(1 << 20):
            size += len(block)
            if size > MAX_UNZIPPED_BYTES:
                raise InputError(f"{path} expands past the limit of {MAX_UNZIPPED_BYTES:,} bytes. Unzip it.")
    return size


def _begins_extension(path: Path, offset: int) -> bool:
    with (_unzipper(path) or open)(path, "rb") as stream:
        stream.seek(offset)
        return b"XTENSION".startswith(stream.read(8))


def _cards(header: Any) -> dict[str, tuple[Any, str]]:
    """Each keyword's value and comment. A value that breaks the standard, such as 0,025, is given as text."""
    cards = {}
    for card in header.cards:
        try:
            card.verify("silentfix+ignore")
            cards[card.keyword.upper()] = (card.value, card.comment)
        except (fits.VerifyError, ValueError):
            continue
    return cards


def _physical(stored: RealArray, header: Any) -> RealArray:
    values = stored.astype(np.float64)
    if stored.dtype.kind in "iu" and "BLANK" in header:
        values[stored == header["BLANK"]] = np.nan
    values *= float(header.get("BSCALE", 1.0))
    values += float(header.get("BZERO", 0.0))
    return values


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    # What astropy warns of is either harmless or tested for by list_fits_images.
    with (
        reporting_damage(path, "FITS"),
        warnings.catch_warnings(action="ignore"),
        path.open("rb") as stream,
        fits.open(stream, memmap=False, do_not_scale_image_data=True) as units,
    ):
        yield units
