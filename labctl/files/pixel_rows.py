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


def rows_in_list(listed: IntegerArray, pixels: IntegerArray, label: str) -> IntegerArray:
    """Where each of `pixels` stands in `listed`."""
    row_of = {(row, column): index for index, (row, column) in enumerate(listed.tolist())}
    rows = np.array([row_of.get((row, column), -1) for row, column in pixels.tolist()])
    if (rows < 0).any():
        raise InputError(
            f"{label}: lacks {(rows < 0).sum()} of the {len(pixels)} pixels that are needed, such as "
            f"{pixels[rows.argmin()].tolist()}. It must cover the hole, as (row, column) counted from 0."
        )
    return rows


def rows_in_reading_order(pixels: IntegerArray) -> IntegerArray:
    """Where each pixel stands when they are sorted by row and then by column."""
    return np.argsort(np.lexsort((pixels[:, 1], pixels[:, 0])))
