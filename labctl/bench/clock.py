"""The bench's time, real or simulated. Every wait goes through it, so that a stop can cut it short."""

import threading
import time

from labctl.errors import Aborted
from labctl.system import wait_for


class Clock:
    """Seconds since 1970 that never run backwards."""

    def __init__(self) -> None:
        self._origin_s = time.time() - time.perf_counter()
        self._interrupted = threading.Event()

    def now_s(self) -> float:
        return self._origin_s + time.perf_counter()

    def sleep(self, duration_s: float) -> None:
        """Wait, or raise Aborted as soon as the clock is interrupted."""
        if wait_for(self._interrupted, duration_s):
            raise Aborted("emergency stop")

    @property
    def is_interrupted(self) -> bool:
        return self._interrupted.is_set()

    def raise_if_interrupted(self) -> None:
        if self.is_interrupted:
            raise Aborted("emergency stop")

    def interrupt(self) -> None:
        """End every present and future wait, until `clear_interrupt`."""
        self._interrupted.set()

    def clear_interrupt(self) -> None:
        self._interrupted.clear()


class SimulatedClock(Clock):
    """Time passes only in waits, each of which takes `real_time_factor` of its length."""

    def __init__(self, start_s: float | None = None, real_time_factor: float = 0.0) -> None:
        super().__init__()
        self._now_s = time.time() if start_s is None else start_s
        self._real_time_factor = real_time_factor

    def now_s(self) -> float:
        return self._now_s

    def sleep(self, duration_s: float) -> None:
        super().sleep(duration_s * self._real_time_factor)
        self._now_s += max(duration_s, 0.0)
