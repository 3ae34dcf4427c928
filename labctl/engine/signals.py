"""Ctrl-C and its kin, and the PAUSE file, for a run in the main thread.

A handler can interrupt any line, so it only queues a request for a thread of its own to act on.
"""

import contextlib
import queue
import signal
import threading
from collections.abc import Iterator
from pathlib import Path
from types import FrameType

from labctl.engine.control import Control
from labctl.engine.sequencer import Sequencer
from labctl.errors import Aborted

PAUSE_FILE = "PAUSE"

_NAMES = {"SIGINT": "Ctrl-C", "SIGBREAK": "Ctrl-Break", "SIGQUIT": "Ctrl-\\", "SIGTSTP": "Ctrl-Z"}
_HANDLED = (*_NAMES, "SIGTERM", "SIGHUP")


class Interrupts:
    def __init__(self, control: Control) -> None:
        #: Set once the bench is open.
        self.sequencer: Sequencer | None = None
        self._control = control
        self._requests: queue.SimpleQueue[tuple[str, str] | None] = queue.SimpleQueue()
        self._has_asked_to_stop = False
        self._is_paused_by_file = False
        self._acting = threading.Lock()

    @contextlib.contextmanager
    def watching(self, handle_signals: bool) -> Iterator[None]:
        with contextlib.ExitStack() as undo:
            if handle_signals and threading.current_thread() is threading.main_thread():
                for number in (getattr(signal, name) for name in _HANDLED if hasattr(signal, name)):
                    # nohup asks for a lost terminal to be ignored.
                    if number.name != "SIGHUP" or signal.getsignal(number) is not signal.SIG_IGN:
                        previous = signal.signal(number, self._on_signal)
                        undo.callback(signal.signal, number, previous or signal.SIG_DFL)
            thread = threading.Thread(target=self._serve, name="labctl-interrupts", daemon=True)
            thread.start()
            undo.callback(thread.join)
            undo.callback(self._requests.put, None)
            yield

    def release_bench(self) -> None:
        """Wait for a stop in progress, and touch the bench no more: it is about to be closed."""
        with self._acting:
            self.sequencer = None

    def _on_signal(self, number: int, frame: FrameType | None) -> None:
        name = signal.Signals(number).name
        who = _NAMES.get(name, name)
        if name == "SIGTSTP":
            # A suspended process would leave the laser on with nothing watching.
            self._requests.put(("toggle", who))
        elif name == "SIGINT" and not self._has_asked_to_stop:
            self._has_asked_to_stop = True
            self._requests.put(("abort", who))
        else:
            self._requests.put(("stop", who))
            if self.sequencer is not None and self.sequencer.is_in_script:
                self.sequencer.is_in_script = False
                raise self.sequencer.stop(Aborted(f"stopped at once by {who}"))

    def _serve(self) -> None:
        while True:
            try:
                request = self._requests.get(timeout=0.2)
            except queue.Empty:
                request = ("look", PAUSE_FILE)
            if request is None:
                return
            with self._acting:
                self._act(*request)

    def _act(self, action: str, who: str) -> None:
        control = self._control
        if action == "look" and self.sequencer is not None:
            self._follow(self.sequencer.recorder.folder.path / PAUSE_FILE)
        elif action == "toggle":
            (control.resume if control.state in ("pausing", "paused") else control.pause)(who)
        elif action in ("abort", "stop"):
            if action == "stop" and self.sequencer is not None:
                self.sequencer.recorder.bench.emergency_stop()
            control.abort(who)

    def _follow(self, path: Path) -> None:
        with contextlib.suppress(OSError):
            if path.exists() != self._is_paused_by_file:
                self._is_paused_by_file = not self._is_paused_by_file
                (self._control.pause if self._is_paused_by_file else self._control.resume)("the PAUSE file")
