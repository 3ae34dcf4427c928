"""Keeps the cap on the power while no command is checking it: between commands, and during moves."""

import contextlib
import threading
from collections.abc import Iterator

from labctl.bench.guard.light import GuardedLaser
from labctl.bench.guard.supervisor import Supervisor
from labctl.errors import Aborted, DeviceError, UnsafeError

#: How long a stage may go unread while the power is above the cap for open polarizers.
POLL_S = 0.5
_TICK_S = POLL_S / 10.0


class Sentry:
    def __init__(self, supervisor: Supervisor, laser: GuardedLaser) -> None:
        self._supervisor = supervisor
        self._laser = laser
        self._move_lock = threading.RLock()
        self._is_moving = False
        self._undimmed_fraction = 0.0
        #: When a moving stage was last seen crossed, and when the devices at rest were last read.
        self._seen_s = self._round_s = supervisor.clock.now_s()

    @contextlib.contextmanager
    def on_duty(self) -> Iterator[None]:
        """Polls from a thread of its own until the block ends."""
        ended = threading.Event()

        def serve() -> None:
            while not ended.wait(_TICK_S):
                self.poll()

        thread = threading.Thread(target=serve, name="labctl-sentry", daemon=True)
        thread.start()
        try:
            yield
        finally:
            ended.set()
            thread.join()

    @contextlib.contextmanager
    def opening(self) -> Iterator[None]:
        """Around a move that may open the beam. The power is lowered, and stays low."""
        self._laser.lower_for_opening()
        with self._moving():
            yield

    @contextlib.contextmanager
    def turning_crossed(self) -> Iterator[None]:
        """Around a turn that should stay crossed. If it was dimmed and ends well, the power comes back."""
        with self._moving():
            yield
        self._laser.restore_power(self._undimmed_fraction)

    def note_crossed(self) -> None:
        self._seen_s = self._supervisor.clock.now_s()

    def dim(self) -> None:
        """Lower the power during a move."""
        with self._move_lock:
            if self._laser.may_be_bright():
                self._undimmed_fraction = max(self._undimmed_fraction, self._laser.lower_for_opening())

    def begin_round(self) -> bool:
        """Whether the devices at rest are due to be read. If so, the caller reads them."""
        is_due = self._is_overdue(self._round_s)
        if is_due:
            self._round_s = self._supervisor.clock.now_s()
        return is_due

    def poll(self) -> None:
        with self._move_lock:
            if self._is_moving:
                if self._is_overdue(self._seen_s):
                    self._seen_s = self._supervisor.clock.now_s()
                    with self._keeping_failure():
                        self.dim()
                return
        light_lock = self._supervisor.light_lock
        if self._is_overdue(self._round_s) and light_lock.acquire(timeout=_TICK_S):
            try:
                with self._keeping_failure():
                    if self.begin_round():
                        self._laser.keep_cap()
            finally:
                light_lock.release()

    def _is_overdue(self, since_s: float) -> bool:
        return self._supervisor.clock.now_s() - since_s >= POLL_S - _TICK_S

    @contextlib.contextmanager
    def _moving(self) -> Iterator[None]:
        with self._move_lock:
            self._is_moving, self._undimmed_fraction = True, 0.0
            self.note_crossed()
        try:
            yield
        finally:
            with self._move_lock:
                self._is_moving = False

    @contextlib.contextmanager
    def _keeping_failure(self) -> Iterator[None]:
        """The failing guard has entered the safe state. The next command tells the operator why."""
        try:
            yield
        except Aborted:
            pass
        except DeviceError as error:
            self._supervisor.unreported = UnsafeError(str(error))
        except Exception as error:
            self._supervisor.unreported = self._supervisor.stop_because(repr(error), UnsafeError)
