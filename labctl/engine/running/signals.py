"""Ctrl-C, other signals and the PAUSE file. However stuck a script is, a stop ends within a set time.

Python runs a signal's handler only between two lines of the main thread, which a long call in C never
reaches. So a thread of our own reads the signals from the socket that `signal.set_wakeup_fd` fills.
"""

import contextlib
import faulthandler
import os
import queue
import select
import signal
import socket
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from types import FrameType
from typing import NoReturn

from labctl import system
from labctl.bench.assembly import Bench
from labctl.bench.guard.supervisor import describe_safety
from labctl.bench.settings import BenchSettings
from labctl.engine.control import ABORTED_STATUS, Control
from labctl.engine.running import watchdog
from labctl.engine.scripting.replay import Sequencer
from labctl.errors import Aborted

PAUSE_FILE = "PAUSE"
#: After a stop at once, the process is ended if its script has not returned within this time,
SCRIPT_PATIENCE_S = 10.0
#: or if its devices are not safe and closed within this.
DEVICE_PATIENCE_S = 30.0


class Interrupts:
    def __init__(self, control: Control, settings: BenchSettings, *, has_steps: bool = True) -> None:
        """Without steps there is nothing to finish, so the first Ctrl-C stops at once."""
        #: Set once a run's records are open.
        self.sequencer: Sequencer | None = None
        self._control = control
        self._settings = settings
        self._has_steps = has_steps
        self._bench: Bench | None = None
        self._is_closed = False
        self._requests: queue.SimpleQueue[tuple[str, str] | None] = queue.SimpleQueue()
        self._is_paused_by_file = False
        #: Held while another thread makes the bench safe, so that it is not closed meanwhile.
        self._stopping = threading.Lock()
        self._stopped_by: str | None = None
        self._stopped_at_s = 0.0
        #: The devices that the stop could not make safe. None until it has tried them all.
        self._failures: list[str] | None = None
        #: The signals to stop that the main thread's handler has seen.
        self._handled: list[int] = []

    @contextlib.contextmanager
    def watching(self, handle_signals: bool = True) -> Iterator[None]:
        """Afterwards a signal takes its usual course, so that a program's next run does not start."""
        try:
            with contextlib.ExitStack() as undo:
                if handle_signals and threading.current_thread() is threading.main_thread():
                    self._take_signals(undo)
                undo.enter_context(system.staying_awake())
                thread = threading.Thread(target=self._steer, name="labctl-steering", daemon=True)
                thread.start()
                undo.callback(thread.join)
                undo.callback(self._requests.put, None)
                yield
        finally:
            if self._handled and self._control.passes_signals_on:
                others = (number for number in self._handled if number != signal.SIGINT)
                signal.raise_signal(next(others, signal.SIGINT))

    @contextlib.contextmanager
    def guarding(self, opening: contextlib.AbstractContextManager[Bench]) -> Iterator[Bench]:
        """Open the bench, and make it safe on any stop until it is about to be closed."""
        try:
            with opening as self._bench:
                try:
                    if self._stopped_by is not None:
                        raise Aborted(f"stopped at once by {self._stopped_by}")
                    yield self._bench
                finally:
                    with self._stopping:
                        self._bench = self.sequencer = None
        finally:
            self._is_closed = True
            self._cancel_last_resort()

    def _take_signals(self, undo: contextlib.ExitStack) -> None:
        stops = system.stop_signals()
        # A suspended process would leave the laser on with nothing watching, so Ctrl-Z pauses instead.
        numbers = [*stops, *system.signals_named("SIGTSTP")]
        # The handlers are put back last of all, so that no further Ctrl-C can cut the clean-up short.
        handlers = undo.enter_context(contextlib.ExitStack())
        reader, writer = undo.enter_context(system.signal_socket())
        if not system.is_windows():
            bench = self._settings.model_dump_json()
            undo.enter_context(watchdog.watching(reader, stops, SCRIPT_PATIENCE_S, bench))
        is_over = threading.Event()
        thread = threading.Thread(
            target=self._listen, args=(reader, numbers, is_over), name="labctl-signals", daemon=True
        )
        thread.start()
        undo.callback(self._cancel_last_resort)
        undo.callback(thread.join)
        undo.callback(_wake, writer)
        undo.callback(is_over.set)
        undo.enter_context(system.on_console_close(lambda: self._stop("the closing of the console").join()))
        handlers.enter_context(system.handling(numbers, self._on_signal))

    def _on_signal(self, number: int, frame: FrameType | None) -> None:
        """Only ends the script's own code, where an exception cannot cut a record or a command in two."""
        if number in system.signals_named("SIGTSTP"):
            return
        is_gentle = number == signal.SIGINT and not self._handled and self._stopped_by is None
        self._handled.append(number)
        if not is_gentle and self.sequencer is not None and self.sequencer.is_in_script:
            self.sequencer.is_in_script = False
            raise self.sequencer.stop(Aborted(f"stopped at once by {system.signal_name(number)}"))

    def _listen(
        self, signals: socket.socket, numbers: list[signal.Signals], is_over: threading.Event
    ) -> None:
        """Never waits for a device or the disk, so that it keeps the deadlines."""
        may_finish_step = self._has_steps
        while not is_over.is_set():
            # A bare `recv` would take a signal from the watchdog's sight before Python could act on it.
            arrived = signals.recv(4096) if select.select([signals], [], [], 0.1)[0] else b""
            for number in arrived:
                if number not in numbers or self._is_the_script_s_own(number):
                    continue
                who = system.signal_name(number)
                if number in system.signals_named("SIGTSTP"):
                    self._requests.put(("toggle", who))
                elif number == signal.SIGINT and may_finish_step:
                    may_finish_step = False
                    self._requests.put(("abort", who))
                elif self._stopped_by is None:
                    self._stop(who)
            if self._stopped_by is not None and not self._is_closed:
                self._keep_deadlines(time.monotonic() - self._stopped_at_s)

    def _is_the_script_s_own(self, number: int) -> bool:
        """A script may set an alarm for itself, but cannot take over Ctrl-C or SIGTERM."""
        return number not in (signal.SIGINT, signal.SIGTERM) and signal.getsignal(number) != self._on_signal

    def _stop(self, who: str) -> threading.Thread:
        def make_safe() -> None:
            with self._stopping:
                if self._bench is not None:
                    self._failures = self._bench.emergency_stop()
                self._control.abort(who)

        # This timer runs in C, for a script that blocks all threads only after the signal was read.
        if not self._is_closed:
            faulthandler.dump_traceback_later(1.1 * DEVICE_PATIENCE_S, exit=True, file=2)
        self._stopped_at_s, self._stopped_by = time.monotonic(), who
        thread = threading.Thread(target=make_safe, name="labctl-stop", daemon=True)
        thread.start()
        return thread

    def _cancel_last_resort(self) -> None:
        if self._stopped_by is not None:
            faulthandler.cancel_dump_traceback_later()

    def _keep_deadlines(self, waited_s: float) -> None:
        # The lock is kept, so that a script that returns just now does not write its ending too.
        if waited_s > SCRIPT_PATIENCE_S and self._failures is not None and self._stopping.acquire(False):
            if self._bench is not None:
                reason = f"the script did not end within {SCRIPT_PATIENCE_S:g} s"
                self._end_process(reason, describe_safety(self._failures))
            self._stopping.release()
        if waited_s > DEVICE_PATIENCE_S:
            reason = f"a device did not answer within {DEVICE_PATIENCE_S:g} s"
            self._end_process(reason, "The safe state is NOT confirmed. Check at the bench.")

    def _end_process(self, reason: str, safety: str) -> NoReturn:
        reason = f"stopped by {self._stopped_by}; {reason}, so its process was ended"
        message = f"aborted: {reason}. {safety}\n"
        if (sequencer := self.sequencer) is not None:
            message += f"To go on: labctl resume {system.quoted(str(sequencer.recorder.folder.path))}\n"
        self._control.give_up(reason)
        # In a thread, since a pipe that nobody reads would block.
        saying = threading.Thread(target=os.write, args=(2, message.encode(errors="replace")), daemon=True)
        saying.start()
        saying.join(1.0)
        os._exit(ABORTED_STATUS)

    def _steer(self) -> None:
        control = self._control
        while True:
            try:
                request = self._requests.get(timeout=0.2)
            except queue.Empty:
                if (sequencer := self.sequencer) is not None:
                    self._follow(sequencer.recorder.folder.path / PAUSE_FILE)
                continue
            if request is None:
                return
            action, who = request
            if action == "abort":
                control.abort(who)
            elif self._has_steps:
                (control.resume if control.state in ("pausing", "paused") else control.pause)(who)

    def _follow(self, path: Path) -> None:
        with contextlib.suppress(OSError):
            if path.exists() != self._is_paused_by_file:
                self._is_paused_by_file = not self._is_paused_by_file
                (self._control.pause if self._is_paused_by_file else self._control.resume)("the PAUSE file")


def _wake(writer: socket.socket) -> None:
    with contextlib.suppress(BlockingIOError):  # A full socket wakes its reader anyway.
        writer.send(b"\0")
