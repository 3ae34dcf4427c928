"""Timing one piece of work."""

import time
from collections.abc import Callable
from typing import TypeVar

Result = TypeVar("Result")


def timed(work: Callable[[], Result], repeats: int = 3) -> tuple[float, Result]:
    """The shortest time in seconds, and the last result."""
    durations_s = []
    for _ in range(repeats):
        start_s = time.perf_counter()
        result = work()
        durations_s.append(time.perf_counter() - start_s)
    return min(durations_s), result
