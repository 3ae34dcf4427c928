"""The request socket and the one loop that serves it. All of the server's state belongs to this loop."""

import contextlib
import logging
import threading
import time
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import zmq

from labctl.errors import LabctlError
from labctl.remote import wire
from labctl.remote.addresses import Address
from labctl.remote.errors import DeniedError, TooLargeError
from labctl.remote.keys import KeyFolder, Member
from labctl.remote.server.admission import Admission

TICK_S = 0.1
_MORE = int(zmq.SNDMORE)
_DOORBELL = "inproc://doorbell"
#: Without keys the socket is on loopback, and whoever can reach it operates the bench.
LOCAL = Member("local", "operator")


class Caller(NamedTuple):
    """Where a reply goes."""

    route: list[bytes]
    id_text: bytes | None


#: Returns the answer, or None if it will call `Listener.reply` later.
Handler = Callable[[wire.Request, list[bytes], Member, Caller], wire.Answer | None]


class Listener:
    def __init__(self, address: Address, keys: KeyFolder | None) -> None:
        self._context = zmq.Context()
        self._admission = Admission(self._context, keys)
        self._socket = self._context.socket(zmq.ROUTER)
        self._socket.linger = 500
        self._socket.rcvtimeo = round(1000 * TICK_S)
        self._socket.rcvhwm = 16
        self._socket.maxmsgsize = wire.MAX_FRAME_BYTES
        # Other threads wake the loop through the socket that it waits on: polling two would cost
        # every request a tenth of its time.
        self._doorbell = self._context.socket(zmq.DEALER)
        self._doorbell.linger = 0
        self._doorbell_id = self._doorbell.routing_id = b"doorbell"
        self._doorbell_lock = threading.Lock()
        self._calls: deque[Callable[[], None]] = deque()
        self.is_running = True
        try:
            self._socket.bind(_DOORBELL)
            self._doorbell.connect(_DOORBELL)
            # Rung once before any client can connect, so that none can take the doorbell's name.
            self._doorbell.send(b"")
            self._socket.recv_multipart()
            self.address = self._admission.bind(self._socket, address)
        except BaseException:
            self.close()
            raise

    def call_soon(self, call: Callable[[], None]) -> None:
        """From any thread: have the loop make this call."""
        self._calls.append(call)
        with self._doorbell_lock, contextlib.suppress(zmq.Again):  # Full means that it has been rung.
            if not self._doorbell.closed:
                self._doorbell.send(b"", zmq.DONTWAIT)

    def call_from_signal(self, call: Callable[[], None]) -> None:
        """Like `call_soon`, but takes no lock, and so may wait for a tick."""
        self._calls.append(call)

    def run(self, handle: Handler, tick: Callable[[], None]) -> None:
        next_tick_s = 0.0
        while self.is_running:
            self._serve_one(handle)
            if (now_s := time.monotonic()) >= next_tick_s:
                next_tick_s = now_s + TICK_S / 2
                self._calls.append(tick)
            if self._calls:
                self._make_calls()

    def run_calls_until(self, is_done: Callable[[], bool], tick: Callable[[], None]) -> None:
        """Without answering any request."""
        while not is_done():
            time.sleep(0.005)
            self._calls.append(tick)
            self._make_calls()

    def reply(self, caller: Caller, answer: wire.Answer) -> None:
        send = self._socket.send
        for frame in caller.route:
            send(frame, _MORE)
        if caller.id_text is None:
            # JSON-RPC gives a notification no reply, but a REQ socket cannot go on without one.
            send(b"")
        elif answer.frames:
            self._socket.send_multipart([answer.text(caller.id_text), *answer.frames], copy=False)
        else:
            send(answer.text(caller.id_text))

    def close(self) -> None:
        with self._doorbell_lock:
            self._doorbell.close()
        self._socket.close()
        self._admission.close()
        self._context.term()

    def _make_calls(self) -> None:
        while self._calls:
            try:
                self._calls.popleft()()
            except Exception:
                logging.getLogger(__name__).exception("The server met a fault, and carries on")

    def _serve_one(self, handle: Handler) -> None:
        receive = self._socket.recv
        try:
            route = [receive()]
        except zmq.Again:
            return
        frame = receive(copy=False)
        frames, size = [frame.bytes], len(frame)
        while frame.more:
            frame = receive(copy=False)
            size += len(frame) + 1
            if size <= wire.MAX_REQUEST_BYTES or len(frames) < 2:
                frames.append(frame.bytes)
        if route[0] == self._doorbell_id:
            return
        # REQ puts an empty frame before the request, and with REQ_CORRELATE a number before that.
        if len(frames) > 1 and not frames[0]:
            route.append(frames.pop(0))
        elif len(frames) > 1 and len(frames[0]) == 4 and not frames[1]:
            route += frames[:2]
            frames = frames[2:] or [b""]

        id_text: bytes | None = b"null"
        try:
            if size > wire.MAX_REQUEST_BYTES:
                id_text = _id_of_oversized(frames[0])
                raise TooLargeError(f"the request has {size} bytes; the limit is {wire.MAX_REQUEST_BYTES}")
            message = wire.parse_json(frames[0])
            found_id = wire.request_id(message)
            id_text = found_id or id_text
            request = wire.parse_request(message, found_id)
            id_text = found_id
            member = (
                LOCAL if self._admission.keys is None else self._admission.member(str(frame.get("User-Id")))
            )
            if member is None:
                raise DeniedError("this key has been revoked; ask for a new one")
            answer = handle(request, frames[1:], member, Caller(route, id_text))
        except Exception as error:
            if not isinstance(error, LabctlError):
                logging.getLogger(__name__).exception("A request met a fault")
            answer = wire.Answer.of_error(error)
        if answer is not None:
            self.reply(Caller(route, id_text), answer)


def _id_of_oversized(text: bytes) -> bytes:
    """Only when it is the arrays that are too large: oversized JSON is never parsed."""
    try:
        return (len(text) < 65536 and wire.request_id(wire.parse_json(text))) or b"null"
    except LabctlError:
        return b"null"
