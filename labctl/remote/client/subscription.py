"""Events in order and without repeats: from the PUB socket, and from the server's memory after a gap."""

import time
from collections import deque
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import zmq

from labctl.errors import DeviceError
from labctl.remote.client.connection import Connection, receive_message
from labctl.remote.errors import BusyError, NoAnswerError

#: After this long a silence the server is asked whether something was missed.
_QUIET_MS = 300
#: Short, so that frames reuse warm memory. The server holds more, and what overflows there is fetched.
_BACKLOG = 8


class Event(NamedTuple):
    """`stream` changes, and `number` starts again from 1, when the server restarts."""

    stream: str
    number: int
    kind: str
    time_s: float
    data: dict[str, Any]


class Subscription(Iterator[Event]):
    """An endless iterator, which waits out a dead server and catches up. For one thread at a time.

    If the server has forgotten some events, it gives one of kind `gap`, with their count in `data["missed"]`;
    that is None after a restart.
    """

    def __init__(self, connection: Connection, after: Event | int | None) -> None:
        self._connection = connection
        self._ready: deque[Event] = deque()
        self._socket: zmq.Socket[bytes] | None = None
        present = connection.ask("events")
        self._stream: str = after.stream if isinstance(after, Event) else present["stream"]
        self._number: int = after.number if isinstance(after, Event) else present["latest"]
        if isinstance(after, int):
            self._number = min(after, self._number)
        self._listen(present["port"])
        self._is_behind = after is not None

    def __next__(self) -> Event:
        while (event := self.get(3600.0)) is None:
            pass
        return event

    def get(self, timeout_s: float) -> Event | None:
        """The next event, or None if there is none in about this time."""
        deadline_s = time.monotonic() + timeout_s
        while not self._ready:
            if self._socket is None:
                raise StopIteration
            if self._is_behind:
                self._catch_up()
            else:
                self._receive(self._socket)
            if not self._ready and not self._is_behind and time.monotonic() >= deadline_s:
                return None
        return self._ready.popleft()

    def close(self) -> None:
        if self._socket is not None:
            self._socket.close()
            self._socket = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _listen(self, port: int) -> None:
        self.close()
        self._socket = self._connection.open_socket(
            zmq.SUB, port, rcvtimeo=_QUIET_MS, rcvhwm=_BACKLOG, tcp_keepalive=1
        )
        self._socket.subscribe(b"")

    def _receive(self, socket: zmq.Socket[bytes]) -> None:
        try:
            event = _event_of(receive_message(socket))
        except zmq.Again:
            self._is_behind = True
            return
        if event.stream != self._stream or event.number > self._number + 1:
            self._is_behind = True
        elif event.number > self._number:
            self._accept(event)

    def _catch_up(self) -> None:
        self._is_behind = False
        try:
            missed = self._connection.ask(
                "events", {"after": self._number, "stream": self._stream, "arrays": True}
            )
        except (NoAnswerError, BusyError, DeviceError):  # The last, while a dead worker is replaced.
            return
        if missed["stream"] != self._stream:
            self._stream, self._number = missed["stream"], 0
            self._listen(missed["port"])
            self._accept(Event(self._stream, 0, "gap", time.time(), {"missed": None}))
        for event in map(_event_of, missed["events"]):
            if (lost := event.number - self._number - 1) > 0:
                self._accept(Event(self._stream, event.number - 1, "gap", event.time_s, {"missed": lost}))
            self._accept(event)
        self._is_behind = self._number < missed["latest"]

    def _accept(self, event: Event) -> None:
        self._ready.append(event)
        self._number = event.number


def _event_of(message: dict[str, Any]) -> Event:
    params = message["params"]
    return Event(params["stream"], params["number"], message["method"], params["time_s"], params["data"])
