"""Calls between a stand-in and its emulator: a line of JSON each way, in place of a vendor's own bus."""

import base64
import json
import socket
from typing import Any

import numpy as np

from labctl.arrays import RealArray
from labctl_simulators.emulators.wire import LOOPBACK, Instrument, take_lines


def pack(array: RealArray) -> dict[str, Any]:
    return {"type": array.dtype.str, "shape": array.shape, "data": base64.b64encode(array.tobytes()).decode()}


def unpack(packed: dict[str, Any]) -> RealArray:
    return np.frombuffer(base64.b64decode(packed["data"]), packed["type"]).reshape(packed["shape"])


def serial_for(tcp_port: int | None) -> str:
    """An emulated device's serial number tells its stand-in where it listens."""
    return f"EMU00#{tcp_port:05d}"


class Callee(Instrument):
    """Serves its methods whose names begin with `on_`."""

    #: How long the call being served takes, in real time.
    takes_s = 0.0

    def receive(self, pending: bytearray) -> None:
        for line in take_lines(pending, b"\n"):
            self.takes_s = 0.0
            try:
                name, arguments = json.loads(line)
                answer = {"result": getattr(self, f"on_{name}")(*arguments)}
            except Exception as error:
                answer = {"error": str(error)}
            self._answer(json.dumps(answer).encode() + b"\n")

    def _answer(self, reply: bytes) -> None:
        self.wire.later(self.takes_s, lambda: self.wire.send(reply))


class Caller:
    """Like a vendor's library, it has no deadline. It raises OSError when the emulator is gone or says no."""

    def __init__(self, serial: str, timeout_s: float | None = None) -> None:
        prefix, _, port = serial.partition("#")
        if prefix != "EMU00" or not port.isdigit():
            raise OSError(f"no device has the serial number {serial}")
        self._socket = socket.create_connection((LOOPBACK, int(port)), timeout_s)
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._replies = self._socket.makefile("rb")

    def call(self, name: str, *arguments: Any) -> Any:
        self._socket.sendall(json.dumps([name, arguments]).encode() + b"\n")
        if not (line := self._replies.readline()):
            raise OSError("the device was disconnected")
        answer = json.loads(line)
        if "error" in answer:
            raise OSError(answer["error"])
        return answer["result"]

    def close(self) -> None:
        self._replies.close()
        self._socket.close()
