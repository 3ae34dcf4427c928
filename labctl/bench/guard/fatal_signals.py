"""Puts off a signal that would end the process, such as SIGTERM, until the bench is safe and closed."""

import contextlib
import os
import signal
import threading
from collections.abc import Callable, Iterator
from types import FrameType
from typing import Self

from labctl import system
from labctl.errors import Aborted


class FatalSignals:
    """Only the main thread can take a signal. One that the program handles itself is left to it."""

    def __enter__(self) -> Self:
        self._process = os.getpid()
        self._received: int | None = None
        self._stopper: threading.Thread | None = None
        is_main = threading.current_thread() is threading.main_thread()
        self._taken = [
            each for each in system.stop_signals() if is_main and signal.getsignal(each) is signal.SIG_DFL
        ]
        self._is_handled = is_main and not self._taken
        for number in self._taken:
            signal.signal(number, self._on_signal)
        return self

    def __exit__(self, *error: object) -> None:
        for number in self._taken:
            # ValueError: the bench is closed by another thread than opened it.
            with contextlib.suppress(ValueError):
                if signal.getsignal(number) == self._on_signal:
                    signal.signal(number, signal.SIG_DFL)
        if self._received is not None:
            signal.raise_signal(self._received)
        self._process = 0

    @contextlib.contextmanager
    def stopping(self, stop: Callable[[], object]) -> Iterator[None]:
        """In this block a signal calls `stop` and raises Aborted. While devices open or close, it waits."""
        # In a thread, since the signal may find the main one in the middle of a telegram.
        self._stopper = stopper = threading.Thread(target=stop, name="labctl-stop", daemon=True)
        try:
            if self._received is not None:
                raise Aborted(f"stopped by {system.signal_name(self._received)}")
            with contextlib.nullcontext() if self._is_handled else system.on_console_close(stop):
                yield
        finally:
            self._stopper = None
            if stopper.is_alive():
                stopper.join()

    def _on_signal(self, number: int, frame: FrameType | None) -> None:
        if os.getpid() != self._process:
            # The bench is closed, or this is a forked child, whose end is not the bench's.
            signal.signal(number, signal.SIG_DFL)
            signal.raise_signal(number)
        is_first, self._received = self._received is None, self._received or number
        if is_first and self._stopper is not None:
            self._stopper.start()
            raise Aborted(f"stopped by {system.signal_name(number)}")
