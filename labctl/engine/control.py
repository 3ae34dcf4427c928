"""The operator's hand on a run, from any thread."""

import threading
from collections.abc import Callable
from typing import Literal

from labctl.errors import Aborted, InputError
from labctl.system import LONGEST_WAIT_S

State = Literal["running", "pausing", "paused", "waiting", "stopping", "finished"]

#: The exit status of a process whose run was stopped.
ABORTED_STATUS = 130


class Control:
    """Steers one run, from any thread. Requests take effect between steps. A run that may ask needs one."""

    def __init__(self) -> None:
        self._condition = threading.Condition()
        self._wants_pause = False
        self._is_paused = False
        self._is_finished = False
        self._aborted_by: str | None = None
        self._prompt: str | None = None
        self._answer: str | None = None
        #: Told of each request and change of state, as (action, who). The engine sets it.
        self.observer: Callable[[str, str], None] = lambda action, who: None
        #: Writes the ending of a run whose script will not return, given the reason. The engine sets it.
        self.write_ending: Callable[[str], object] = lambda reason: None
        #: Whether a signal that stopped the run goes on to its usual handler. A command ends by itself.
        self.passes_signals_on = True
        #: Set it if a person answers the prompts. Otherwise a run whose light someone has stopped ends.
        self.has_operator = False

    @property
    def state(self) -> State:
        if self._is_finished:
            return "finished"
        if self._aborted_by is not None:
            return "stopping"
        if self._prompt is not None:
            return "waiting"
        if self._wants_pause:
            return "paused" if self._is_paused else "pausing"
        return "running"

    @property
    def prompt(self) -> str | None:
        return self._prompt

    @property
    def aborted_by(self) -> str | None:
        return self._aborted_by

    def pause(self, who: str = "local") -> None:
        with self._condition:
            self._wants_pause = True
        self._changed("pause", who)

    def resume(self, who: str = "local") -> None:
        with self._condition:
            self._wants_pause = False
        self._changed("resume", who)

    def abort(self, who: str = "local") -> None:
        with self._condition:
            self._aborted_by = self._aborted_by or who
        self._changed("abort", who)

    def answer(self, text: str, who: str = "local") -> None:
        with self._condition:
            if self._prompt is None:
                raise InputError("the run is not waiting for an answer.")
            self._prompt, self._answer = None, text
        self._changed("answer", who)

    def raise_if_aborted(self) -> None:
        if self._aborted_by is not None:
            raise Aborted(f"stopped by {self._aborted_by}")

    def between_steps(self) -> None:
        """For the engine: waits out a pause, and raises Aborted after an abort."""
        if self._wants_pause and self._aborted_by is None:
            self._is_paused = True
            self._changed("paused", "engine")
            self._wait_until(lambda: not self._wants_pause)
            self._is_paused = False
        self.raise_if_aborted()

    def ask(self, text: str, announce: Callable[[], None] = lambda: None) -> str:
        """For the engine: opens a prompt, announces it, and waits for the answer."""
        self.raise_if_aborted()
        with self._condition:
            self._prompt, self._answer = text, None
        self._changed("prompt", "engine")
        try:
            announce()
            self._wait_until(lambda: self._answer is not None)
        finally:
            self._prompt = None
        self.raise_if_aborted()
        return self._answer or ""

    def give_up(self, reason: str) -> None:
        """Before the process is ended: record the run as aborted, unless the disk is stuck too."""
        thread = threading.Thread(target=self.write_ending, args=(reason,), daemon=True)
        thread.start()
        thread.join(2.0)

    def finish(self) -> None:
        """For the engine: the run is over, and later requests do nothing."""
        with self._condition:
            self._is_finished = True
            self.observer = lambda action, who: None
            self.write_ending = lambda reason: None

    def _changed(self, action: str, who: str) -> None:
        # Before the run is woken, so that the journal has the request ahead of its effect; and outside
        # the lock, since the observer may take locks of its own.
        self.observer(action, who)
        with self._condition:
            self._condition.notify_all()

    def _wait_until(self, is_done: Callable[[], bool]) -> None:
        with self._condition:
            while not is_done() and self._aborted_by is None:
                self._condition.wait(LONGEST_WAIT_S)
