"""Arrays in shared memory, which a laboratory's other programs read and write too."""

import time
from collections.abc import Callable
from typing import Protocol

from labctl.arrays import RealArray
from labctl.bench.clock import Clock
from labctl.errors import DeviceError

#: A stream's count leaps by this when it is made anew, so that no count ever comes twice.
REMAKING_COUNTS = 2**48


class Remade(DeviceError):
    """The stream is gone, or is not the one that was last used. The next call uses the new one."""


class Stream(Protocol):
    """No call waits for another program. Any may raise Remade."""

    name: str

    def count(self) -> int:
        """Grows by one at each write."""

    def read(self) -> RealArray:
        """A copy of the newest array."""

    def write(self, values: RealArray) -> None: ...

    def close(self) -> None: ...


class Watched:
    """A stream that no other program should write while labctl works."""

    def __init__(self, stream: Stream) -> None:
        self.stream = stream
        self._count = stream.count()

    def write(self, values: RealArray) -> None:
        try:
            self.stream.write(values)
        except Remade:
            # The safe state must reach a stream that was made anew.
            self.stream.write(values)
        self._count = self.stream.count()

    def was_written(self) -> bool:
        """By another program, since this was last asked."""
        before, self._count = self._count, self.stream.count()
        return self._count != before


def wait_until(is_done: Callable[[], object], timeout_s: float, clock: Clock | None) -> bool:
    """False at the deadline. With a clock, an emergency stop ends the wait.

    It polls, since a semaphore would have to be taken from those that the laboratory's programs use.
    """
    started_s = time.monotonic()
    while True:
        # Read first, so that a computer that was busy elsewhere still gets a last look.
        waited_s = time.monotonic() - started_s
        if is_done():
            return True
        if waited_s > timeout_s:
            return False
        if clock is not None:
            clock.raise_if_interrupted()
        time.sleep(min(5e-5 + waited_s / 200.0, 0.01))
