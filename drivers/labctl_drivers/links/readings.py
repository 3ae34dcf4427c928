"""Guards against one garbled reply on the links that have no checksum."""

import math
from collections.abc import Callable
from typing import TypeVar

from labctl.errors import DeviceError

#: How often a request that is safe to repeat is sent before its device is given up.
ATTEMPTS = 3

Value = TypeVar("Value")


def agreed(read: Callable[[], Value], what: str) -> Value:
    """The first value that is read twice."""
    seen = [read()]
    for _ in range(ATTEMPTS):
        value = read()
        if value in seen:
            return value
        seen.append(value)
    raise DeviceError(f"{what} reads differently each time; check the cable")


def median_reading(read: Callable[[], float], what: str, scatter: float = math.inf) -> float:
    """The median of three, which one wrong reading cannot move outside the other two."""
    first, second = read(), read()
    if first == second:
        return first
    low, middle, high = sorted((first, second, read()))
    if min(middle - low, high - middle) > scatter:
        raise DeviceError(f"{what} does not hold still; check that nothing moves it, and check the cable")
    return middle
