"""Which rows of a stored array belong to which detector pixels."""

import numpy as np

from labctl.arrays import IntegerArray, RealArray
from labctl.errors import InputError
from labctl.files.stored_array import shape_text

MAX_DETECTOR_SIDE = 8192


def checked_pixels(values: RealArray, count: int, label: str) -> IntegerArray:
    """A list of `count` distinct (row, column) pairs."""
    if values.shape != (count, 2):
        cure = " It is transposed." if values.shape == (2, count) else ""
        raise InputError(
            f"{label}: is {shape_text(values.shape)}, and must be {count} × 2 (row, column).{cure}"
        )
    if values.dtype.kind not in "iuf" or not np.all(
        (values >= 0) & (values < MAX_DETECTOR_SIDE) & (values == np.round(values))
    ):
        raise InputError(
            f"{label}: rows and columns must be whole numbers from 0 to {MAX_DETECTOR_SIDE - 1}."
        )
    pixels = values.astype(np.int64)
    distinct, repeats = np.unique(pixels, axis=0, return_counts=True)
    if len(distinct) < count:
        raise InputError(f"{label}: pixel {distinct[repeats.argmax()].tolist()} is listed twice.")
    return pixels


def as_image(values: RealArray, pixels: IntegerArray, shape: tuple[int, ...] | None = None) -> RealArray:
    """M values at their pixels, with NaN elsewhere. Without a shape, only their bounding box."""
    places = pixels if shape else pixels - pixels.min(axis=0)
    blank = complex(np.nan, np.nan) if np.iscomplexobj(values) else np.nan
    image = np.full(shape or places.max(axis=0) + 1, blank)
    image[*places.T] = values
    return image


def find_rows(listed: IntegerArray, pixels: IntegerArray) -> IntegerArray:
    """Where each of `pixels` stands in `listed`; -1 if it does not."""
    row_of = {(row, column): index for index, (row, column) in enumerate(listed.tolist())}
    return np.array([row_of.get((row, column), -1) for row, column in pixels.tolist()])


def rows_in_list(listed: IntegerArray, pixels: IntegerArray, label: str) -> IntegerArray:
    rows = find_rows(listed, pixels)
    if (rows < 0).any():
        raise InputError(
            f"{label}: lacks {(rows < 0).sum()} of the {len(pixels)} pixels that are needed, such as "
            f"{pixels[rows.argmin()].tolist()}. It must cover the hole, as (row, column) counted from 0."
        )
    return rows


def rows_in_reading_order(pixels: IntegerArray) -> IntegerArray:
    """Where each pixel stands when they are sorted by row and then by column."""
    return np.argsort(np.lexsort((pixels[:, 1], pixels[:, 0])))
