"""The server's handle on its worker: starts it, calls it, and notices its death."""

import functools
import itertools
import os
import subprocess
import sys
import threading
from collections.abc import Callable, Sequence
from typing import Any

from labctl import system
from labctl.errors import DeviceError
from labctl.remote import wire
from labctl.remote.server import pipes
from labctl.remote.server.setup import Setup

OnAnswer = Callable[[wire.Answer], None]

#: The answer to every call that was open when the worker ended. Compared by identity.
WORKER_DIED = wire.Answer.of_error(
    DeviceError("the server's worker process ended unexpectedly; see the server's output")
)


class WorkerProcess:
    """Used from the server's loop only, and calls back there through `call_soon`."""

    def __init__(self, call_soon: Callable[[Callable[[], None]], None]) -> None:
        self._call_soon = call_soon
        self._numbers = itertools.count(1)
        self._pending: dict[int, OnAnswer] = {}
        self._process: subprocess.Popen[bytes] | None = None
        self._sender: pipes.Sender | None = None
        self.on_death: Callable[[], None] = lambda: None
        #: Set from a `kill` until its death has been dealt with.
        self.killed_because: str | None = None
        #: What the worker last said of itself: the run's state, progress, contrast and prompt.
        self.report: dict[str, Any] = {}

    @property
    def is_alive(self) -> bool:
        return self._process is not None

    @property
    def backlog(self) -> int:
        return len(self._pending)

    def start(self, setup: Setup, on_ready: OnAnswer) -> None:
        """`on_ready` is told once the worker has every device connected and safe, or why it has not."""
        self._process = process = subprocess.Popen(
            [sys.executable, "-P", "-m", "labctl.remote.worker"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=_environment(),
            # Ctrl-C is for the server, which decides what becomes of the run.
            **system.apart_from_ctrl_c(),
        )
        assert process.stdin is not None
        self._sender = pipes.Sender(process.stdin)
        threading.Thread(target=self._read, args=(process,), name="pipe reader", daemon=True).start()
        self.call("start", setup.model_dump(mode="json"), on_ready)

    def call(
        self,
        method: str,
        params: dict[str, Any] | None = None,
        on_answer: OnAnswer = lambda answer: None,
        frames: Sequence[bytes] = (),
    ) -> None:
        if self._sender is None:
            self._call_soon(lambda: on_answer(WORKER_DIED))
            return
        number = next(self._numbers)
        self._pending[number] = on_answer
        self._sender.send({"call": number, "method": method, "params": params or {}}, frames)

    def publish(self, kind: str, **data: Any) -> None:
        self.call("publish", {"kind": kind, "data": data})

    def log(self, text: str, level: str = "info") -> None:
        self.publish("log", text=text, level=level)

    def kill(self, reason: str) -> None:
        if self._process is not None:
            self.killed_because = reason
            self._process.kill()

    def close(self) -> None:
        """The worker takes the end of its input as the order to make the bench safe and leave."""
        process, sender = self._process, self._sender
        self._process = self._sender = None
        if process is None or sender is None:
            return
        sender.close()
        try:
            status = process.wait(timeout=60.0)
        except subprocess.TimeoutExpired:
            process.kill()
            status = process.wait()
        if status != 0:
            raise DeviceError(
                "the worker did not end cleanly, so the safe state is NOT confirmed; check the bench"
            )

    def _read(self, process: subprocess.Popen[bytes]) -> None:
        assert process.stdout is not None
        with process.stdout:
            for message, frames in pipes.read_messages(process.stdout):
                self._call_soon(functools.partial(self._receive, message, frames))
        process.wait()
        self._call_soon(self._bury)

    def _receive(self, message: dict[str, Any], frames: list[bytes]) -> None:
        if "reply" in message:
            self._pending.pop(message["reply"])(wire.Answer(frames[0], frames[1:]))
        else:
            self.report.update(message["report"])

    def _bury(self) -> None:
        if self._sender is not None:
            self._sender.close()
        pending, self._pending = self._pending, {}
        self._process = self._sender = None
        self.report = {}
        self.on_death()
        for on_answer in pending.values():
            on_answer(WORKER_DIED)
        self.killed_because = None


def _environment() -> dict[str, str]:
    """Leave one core out of the algebra, for answering. An operator's own choice stands."""
    if any(name in os.environ for name in system.THREAD_VARIABLES):
        return dict(os.environ)
    return {**os.environ, **dict.fromkeys(system.THREAD_VARIABLES, str(max(system.core_count() - 1, 1)))}
