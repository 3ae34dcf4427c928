"""The one simulated bench behind every emulator, and its time."""

import threading
import time

from labctl.bench.clock import Clock
from labctl.bench.settings import BenchSettings
from labctl_simulators.bench import SimulatedBench


class _SkippingClock(Clock):
    """Runs with the wall clock, and jumps over the part of each wait that the emulators do not sit out.

    Drifts and dark current therefore see whole exposures and whole moves, however quick the run.
    """

    def __init__(self, real_time_factor: float) -> None:
        super().__init__()
        self._skipped_share = 1.0 - real_time_factor
        self._skipped_s = 0.0

    def now_s(self) -> float:
        return super().now_s() + self._skipped_s

    def sleep(self, duration_s: float) -> None:
        self._skipped_s += self._skipped_share * max(duration_s, 0.0)


class LightPath:
    def __init__(self, settings: BenchSettings, seed: int) -> None:
        self.settings = settings
        #: Real seconds spent on each second of an exposure or a move.
        self.real_time_factor = settings.real_time_factor
        self.clock = _SkippingClock(settings.real_time_factor)
        self.bench = SimulatedBench(settings, seed, self.clock)
        #: Held for every use of `bench`, since each wire has its own thread.
        self.lock = threading.RLock()
        #: When each stage last turned, by the wall clock.
        self.turned_s = dict.fromkeys(("polarizer", "analyzer"), time.time())
