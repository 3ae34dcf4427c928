"""Arrays as the page draws them: one byte a pixel, and the values that 0 and 254 stand for."""

import base64
import math
from typing import Any

import numpy as np

from labctl.arrays import BooleanArray, IntegerArray, RealArray

#: The level of a pixel that has no value.
BLANK = 255
_MAX_DECADES = 9


def log_picture(counts: RealArray) -> dict[str, Any]:
    """Whole decades. Zero and negative counts take the lowest colour."""
    values = np.asarray(counts, dtype=float)
    positive = values[np.isfinite(values) & (values > 0)]
    high = math.floor(math.log10(positive.max())) + 1 if positive.size else 1
    low = max(math.floor(math.log10(positive.min())), high - _MAX_DECADES) if positive.size else 0
    return _picture(np.log10(np.maximum(values, 10.0**low)), low, high)


def signed_picture(values: RealArray) -> dict[str, Any]:
    """Symmetric about zero."""
    limit = float(np.abs(values[np.isfinite(values)]).max(initial=0.0)) or 1.0
    return _picture(values, -limit, limit)


def outline(mask: BooleanArray) -> list[list[int]]:
    """The edges between the mask's inside and outside, as [x0, y0, x1, y1]. Pixel 0 spans 0 to 1."""
    padded = np.pad(mask, 1)
    upright = np.argwhere(padded[1:-1, 1:] != padded[1:-1, :-1]).tolist()
    level = np.argwhere(padded[1:, 1:-1] != padded[:-1, 1:-1]).tolist()
    return [[x, y, x, y + 1] for y, x in upright] + [[x, y, x + 1, y] for y, x in level]


def hole_outline(pixels: IntegerArray, detector_shape: tuple[int, int]) -> list[list[int]]:
    hole = np.zeros(detector_shape, dtype=bool)
    hole[tuple(pixels.T)] = True
    return outline(hole)


def _picture(values: RealArray, low: float, high: float) -> dict[str, Any]:
    levels = np.where(np.isfinite(values), np.rint((values - low) / (high - low) * (BLANK - 1)), BLANK)
    return {
        "rows": values.shape[0],
        "columns": values.shape[1],
        "levels": base64.b64encode(levels.astype(np.uint8).tobytes()).decode(),
        "low": low,
        "high": high,
    }
