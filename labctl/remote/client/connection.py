"""A client's line to a server: requests, time-outs, and retries that cannot repeat a command."""

import contextlib
import functools
import itertools
import json
import time
import uuid
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import zmq
from pydantic_core import from_json

from labctl.errors import InputError
from labctl.remote import wire
from labctl.remote.addresses import parse_address, require_encryption
from labctl.remote.errors import (
    DeniedError,
    NoAnswerError,
    RemoteError,
    RestartedError,
    TooLargeError,
    error_of,
)
from labctl.remote.keys import read_client_key
from labctl.system import user_name

_SLICE_S = 0.25
_FIRST_RETRY_S = 1.0
_LAST_RETRY_S = 8.0
#: How long a server that keeps answering may take over one request. Longer than any homing.
PATIENCE_S = 300.0
_PING = b'{"jsonrpc":"2.0","id":0,"method":"status"}'


class Connection:
    """Safe to share between threads: each call has a socket to itself, so a stop never waits for a move."""

    def __init__(self, address: str, key: str | Path | None, timeout_s: float) -> None:
        self.address = parse_address(address)
        if self.address.port == 0 or self.address.host == "*":
            raise InputError(f"{address} is for listening; a client needs the server's host and port")
        if not timeout_s > 0:
            raise InputError(f"the time-out is {timeout_s} s; it must be above zero")
        self._key = None if key is None else read_client_key(Path(key).expanduser())
        require_encryption(self.address, self._key is not None, "give the file from `labctl key add`")
        self.timeout_s = timeout_s
        #: The `device` section of a bench file that borrows a device from this server.
        self.device_section = {"backend": "remote", "address": address, "key": key, "timeout_s": timeout_s}
        self._idle: list[zmq.Socket[bytes]] = []
        self._ids = itertools.count(1)
        self._server_id: str | None = None
        self._user = user_name()[:64]

    def open_socket(self, kind: int, port: int, **options: int) -> zmq.Socket[bytes]:
        socket: zmq.Socket[bytes] = zmq.Context.instance().socket(kind)
        # What has not left when the socket closes must never reach a server that returns later.
        socket.linger = 0
        socket.ipv6 = self.address.is_ipv6
        for name, value in options.items():
            setattr(socket, name, value)
        if self._key is not None:
            self._key.apply(socket)
        socket.connect(str(self.address._replace(port=port)))
        return socket

    def ask(self, method: str, params: dict[str, Any] | None = None) -> Any:
        """A request that changes nothing, and so can be repeated freely."""
        return _result(self._exchange(method, params, PATIENCE_S, None)[0])

    def command(
        self,
        method: str,
        params: dict[str, Any],
        *,
        request_key: str | None = None,
        patience_s: float = PATIENCE_S,
        while_waiting: Callable[[], None] | None = None,
    ) -> Any:
        """A request that is carried out at most once, however often it has to be sent."""
        params = {**params, "request_key": request_key or uuid.uuid4().hex, "user": self._user}
        if method in ("submit", "emergency_stop"):
            # The queue remembers its keys across a restart, and a second stop does no harm.
            return _result(self._exchange(method, params, patience_s, while_waiting)[0])
        for _ in range(2):
            server_id = self._server_id = self._server_id or self.ask("status")["server_id"]
            reply, was_resent = self._exchange(
                method, {**params, "server_id": server_id}, patience_s, while_waiting
            )
            try:
                return _result(reply)
            except RestartedError:
                self._server_id = None
                if was_resent:
                    break
        raise RestartedError(
            f"the server restarted during `{method}`, which may have been carried out before; "
            "look at the bench's state before you send it again"
        )

    def close(self) -> None:
        with contextlib.suppress(IndexError):
            while True:
                self._idle.pop().close()

    def _exchange(
        self,
        method: str,
        params: dict[str, Any] | None,
        patience_s: float,
        while_waiting: Callable[[], None] | None,
    ) -> tuple[dict[str, Any], bool]:
        """The reply, and whether the request was sent more than once."""
        number = next(self._ids)
        message = {"jsonrpc": "2.0", "id": number, "method": method}
        text, arrays = _encode_request({**message, "params": params}) if params else (wire.dumps(message), ())
        try:
            socket = self._idle.pop()
        except IndexError:
            socket = self._open_dealer()
        try:
            _send(socket, text, arrays)
            sent_s = heard_s = time.monotonic()
            retry_s, was_resent = sent_s + _FIRST_RETRY_S, False
            while True:
                reply = _receive(socket)
                if reply is not None and reply.get("id") == number:
                    break
                now_s = time.monotonic()
                if reply is not None:
                    heard_s = now_s
                    continue
                if while_waiting is not None:
                    while_waiting()
                if now_s - heard_s > self.timeout_s or now_s - sent_s > patience_s:
                    raise self._silence(method, now_s - sent_s, "request_key" in (params or ()))
                if now_s >= retry_s:
                    if heard_s == sent_s:
                        # Now and then ZeroMQ gives no sign that a handshake was refused. A new one does.
                        socket.close()
                        socket = self._open_dealer()
                    _send(socket, text, arrays)
                    retry_s, was_resent = now_s + min(now_s - sent_s, _LAST_RETRY_S), True
                # An answer to this tells a slow device from a dead server.
                socket.send(_PING)
        except zmq.Again:
            # ZeroMQ takes no more messages for a peer that refused the handshake.
            socket.close()
            cure = "does not accept this key; ask for a new one" if self._key else "needs a key; give one"
            raise DeniedError(f"{self.address} {cure}, from `labctl key add`") from None
        except BaseException:
            socket.close()
            raise
        self._idle.append(socket)
        return reply, was_resent

    def _open_dealer(self) -> zmq.Socket[bytes]:
        slice_ms = max(1, round(1000 * min(_SLICE_S, self.timeout_s / 2)))
        return self.open_socket(zmq.DEALER, self.address.port, rcvtimeo=slice_ms, sndtimeo=0, sndhwm=0)

    def _silence(self, method: str, waited_s: float, is_command: bool) -> NoAnswerError:
        keys = "that it accepts this key" if self._key else "whether it needs a key"
        doubt = f"; `{method}` may or may not have been carried out" if is_command else ""
        return NoAnswerError(
            f"no answer from {self.address} in {waited_s:.1f} s{doubt}. "
            f"Check that `labctl serve` runs there, and {keys}"
        )


def _encode_request(message: dict[str, Any]) -> wire.Encoded:
    arrays: list[wire.Buffer] = []
    try:
        # Sent as null, a NaN could pass for "use the default".
        text = json.dumps(message, allow_nan=False, default=functools.partial(wire.detach, arrays)).encode()
    except (TypeError, ValueError) as error:
        raise InputError(f"the parameters of `{message['method']}` cannot be sent: {error}") from None
    size = len(text) + sum(len(array) for array in arrays)
    if size > wire.MAX_REQUEST_BYTES:
        raise TooLargeError(f"the request has {size} bytes, and the limit is {wire.MAX_REQUEST_BYTES}")
    return wire.Encoded(text, arrays)


def _send(socket: zmq.Socket[bytes], text: bytes, arrays: Sequence[wire.Buffer]) -> None:
    if arrays:
        socket.send_multipart([text, *arrays])
    else:
        socket.send(text)


def receive_message(socket: zmq.Socket[bytes]) -> dict[str, Any]:
    """One reply or event, with its arrays in place. Raises zmq.Again when none comes."""
    frame = socket.recv(copy=False)
    text, arrays = frame.bytes, []
    while frame.more:
        frame = socket.recv(copy=False)
        arrays.append(frame)
    try:
        message = from_json(text)
    except ValueError:
        message = None
    if type(message) is not dict:
        raise RemoteError("the answer is not JSON-RPC; check that the address is that of `labctl serve`")
    return wire.attach_arrays(message, arrays) if arrays else message


def _receive(socket: zmq.Socket[bytes]) -> dict[str, Any] | None:
    try:
        return receive_message(socket)
    except zmq.Again:
        return None


def _result(reply: dict[str, Any]) -> Any:
    if "error" in reply:
        raise error_of(reply["error"]["code"], reply["error"]["message"])
    return reply["result"]
