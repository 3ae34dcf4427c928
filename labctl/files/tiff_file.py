"""The images of a TIFF file. Pages of one size make a cube, and row 0 is the first that is stored."""

import contextlib
import logging
import logging.handlers
import math
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from labctl.arrays import RealArray
from labctl.errors import InputError
from labctl.files.access import reporting_damage
from labctl.files.stored_array import Image, require_size

MAX_PLANES = 1_000_000
_LOSSY = ("JPEG", "OJPEG")


def list_tiff_images(path: Path) -> list[Image]:
    # One file only: an OME-TIFF may otherwise bring in the others of its set.
    with _reporting_damage(path), tifffile.TiffFile(path, is_ome=False, is_mmstack=False) as file:
        stacks = [each for each in file.series if not each.keyframe.is_reduced]
        for stack in stacks:
            _require_counts(path, stack)
        if (count := sum(map(_plane_count, stacks))) > MAX_PLANES:
            raise InputError(
                f"{path} describes {count:,} images, and the limit is {MAX_PLANES:,}. It may be damaged."
            )
        # The pages are looked up now, while the file is open.
        groups = [[(stack, index) for index in range(_plane_count(stack))] for stack in stacks]
        orientations = {stack: int(stack.keyframe.tags.valueof("Orientation", 1)) for stack in stacks}
        for stack in stacks:
            _ = list(stack.pages) if stack.dataoffset is None else None
    if not stacks:
        raise InputError(f"{path} holds no image. If it is truncated, save or copy it again.")
    if len({(stack.shape, orientations[stack]) for stack in stacks}) == 1 and len(stacks[0].shape) == 2:
        groups = [[plane for group in groups for plane in group]]
    images = []
    for index, planes in enumerate(groups):
        shape = planes[0][0].shape
        images.append(
            Image(
                label=f"{path}: image {index}" if len(groups) > 1 else str(path),
                index=index,
                name="",
                shape=(len(planes), *shape) if len(shape) == 2 and len(planes) > 1 else shape,
                read_plane=partial(_read_plane, path, file, planes),
                header={"Orientation": orientations[planes[0][0]]},
                is_int16=planes[0][0].dtype == np.int16,
            )
        )
    return images


def _plane_count(stack: Any) -> int:
    return int(math.prod(stack.shape[:-2]))


def _require_counts(path: Path, stack: Any) -> None:
    require_size(str(path), stack.keyframe.shape)
    if stack.axes.endswith("S") or stack.dtype.kind == "c":
        raise InputError(
            f"{path} is a colour image, and holds no counts. Save the camera's raw, grey frames."
        )
    if getattr(stack.keyframe.compression, "name", "") in _LOSSY:
        raise InputError(f"{path} has JPEG compression, which changes the counts. Save it without.")


def _read_plane(path: Path, file: Any, planes: list[tuple[Any, int]], plane: int) -> RealArray:
    stack, index = planes[plane]
    shape, size = stack.shape[-2:], math.prod(stack.shape[-2:])
    with _reporting_damage(path), contextlib.closing(file.filehandle) as handle:
        handle.open()
        if stack.dataoffset is not None:
            # ImageJ describes only the first page of a large stack.
            handle.seek(stack.dataoffset + index * size * stack.dtype.itemsize)
            values = np.frombuffer(
                handle.read(size * stack.dtype.itemsize), file.byteorder + stack.dtype.char
            )
        else:
            page, within = divmod(index, stack.keyframe.size // size)
            stored = stack.pages[page]
            if max(np.add(stored.dataoffsets, stored.databytecounts)) > handle.size:
                raise EOFError("it ends within an image")
            values = stored.asarray().reshape(-1, size)[within]
        return np.asarray(values.reshape(shape), np.float64)


@contextlib.contextmanager
def _reporting_damage(path: Path) -> Iterator[None]:
    """tifffile only logs that pages are lost, and goes on with the rest."""
    log, logger = logging.handlers.BufferingHandler(10_000), logging.getLogger("tifffile")
    logger.addHandler(log)
    try:
        with reporting_damage(path, "TIFF"):
            yield
            if lost := [each for each in log.buffer if each.levelno >= logging.ERROR]:
                raise EOFError(lost[0].getMessage().rpartition("> ")[2])
    finally:
        logger.removeHandler(log)
