"""The two halves of a polarizer stage, and what their drivers share."""

import contextlib
import threading
import time
from collections.abc import Callable
from typing import Protocol

from labctl.bench.backend import BackendContext
from labctl.bench.clock import Clock
from labctl.errors import Aborted, InputError

#: Told each position that is read during a move. It raises DeviceError to end the move.
OnPosition = Callable[[float], None]


class Mover(Protocol):
    def describe(self) -> str: ...

    def stop(self) -> None:
        """May be called from another thread during a move."""


class Rotator(Mover, Protocol):
    def rotate(self, angle_deg: float, on_angle: OnPosition | None = None) -> None: ...

    def turn_span_deg(self, start_deg: float, angle_deg: float) -> tuple[float, float]: ...

    def angle_deg(self) -> float: ...

    def home(self) -> None: ...

    def needs_homing(self) -> bool: ...


class Inserter(Mover, Protocol):
    def set_inserted(self, inserted: bool) -> None: ...

    def is_inserted(self) -> bool | None: ...

    def home(self) -> None: ...


def claim_unit(key: str, part: str, context: BackendContext, held: contextlib.ExitStack) -> None:
    """One motor under two names would turn the polarizer whenever the analyzer was meant."""
    if key in context.shared:
        raise InputError(
            f"its {part} is the same unit as {context.shared[key]}; correct the port, address or axis"
        )
    context.shared[key] = f"the {context.role}'s {part}"
    held.callback(context.shared.pop, key)


class Arrival:
    """Judges a move by the positions read after each try."""

    def __init__(self, start: float, target: float, tolerance: float, scatter: float) -> None:
        self._start, self._target, self._tolerance = start, target, tolerance
        self._must_have_moved = abs(target - start) > scatter

    def __call__(self, position: float) -> bool:
        # A step shorter than the tolerance seems done even if its command was lost, so it gets a second try.
        has_stayed = self._must_have_moved and abs(position - self._start) < abs(position - self._target)
        self._must_have_moved = False
        return abs(position - self._target) <= self._tolerance and not has_stayed


class Waiting:
    """Paces a driver's polling, and ends it when the bench or this device is stopped.

    Without it, a move that a stop had cut short would look like a lost command, and be sent again.
    """

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._stopped = threading.Event()
        self._started_s = 0.0

    @property
    def elapsed_s(self) -> float:
        return time.monotonic() - self._started_s

    def begin(self) -> None:
        self._stopped.clear()
        self._started_s = time.monotonic()

    def stop(self) -> None:
        self._stopped.set()

    def check(self) -> None:
        self._clock.raise_if_interrupted()
        if self._stopped.is_set():
            raise Aborted("stopped during a move")

    def pause(self) -> None:
        """Short at first, so that a short move is not padded."""
        self._clock.sleep(min(0.002 + self.elapsed_s / 10.0, 0.05))
        self.check()
