"""The cable from an emulated instrument to its driver: a pty or a loopback socket, with faults on demand."""

import abc
import collections
import contextlib
import os
import sched
import select
import socket
import sys
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

LOOPBACK = "127.0.0.1"
_IDLE_S = 0.02


@dataclass
class Fault:
    """Spoils the replies that contain `marker`, after sparing the first `after` of them.

    `deaf` loses requests instead.
    """

    kind: Literal["late", "split", "drop", "corrupt", "truncate", "double", "interleave", "deaf"]
    marker: bytes = b""
    times: float = 1
    after: int = 0
    delay_s: float = 0.02
    #: For `corrupt` and `truncate`: the byte that is changed or lost, and the bits that flip in it.
    index: int = 0
    bits: int = 0x01
    struck: int = 0

    def strikes(self, message: bytes) -> bool:
        if self.marker not in message or self.struck >= self.times:
            return False
        self.after -= 1
        self.struck += self.after < 0
        return self.after < 0


class Instrument(abc.ABC):
    """Runs on its wire's thread alone."""

    wire: "Wire"
    #: Something that the instrument may say unasked.
    unsolicited = b""

    @abc.abstractmethod
    def receive(self, pending: bytearray) -> None:
        """Act on each whole request, and remove it from the buffer."""


def take_lines(pending: bytearray, terminator: bytes) -> list[bytes]:
    *lines, rest = bytes(pending).split(terminator)
    pending[:] = rest
    return lines


class Wire:
    """Serves one client at a time. Without ptys, as on Windows, every wire is a socket."""

    def __init__(self, instrument: Instrument, kind: Literal["pty", "socket"]) -> None:
        instrument.wire = self
        self.instrument = instrument
        self.faults: list[Fault] = []
        #: The latest requests, as they arrived.
        self.heard: collections.deque[bytes] = collections.deque(maxlen=256)
        #: For a pty: requests sent at any other rate are lost.
        self.baud_rate: int | None = None
        self.tcp_port: int | None = None
        self._listener: socket.socket | None = None
        self._client: socket.socket | None = None
        self._terminal: tuple[int, int] | None = None
        self._pending = bytearray()
        self._timers = sched.scheduler(time.monotonic)
        self._free_s = 0.0
        self._unplugged = threading.Event()
        if sys.platform != "win32" and kind == "pty":
            import tty

            # Both ends stay open here, so that the port outlives each client.
            self._terminal = os.openpty()
            tty.setraw(self._terminal[1])
            os.set_blocking(self._terminal[0], False)
            self.port = os.ttyname(self._terminal[1])
        else:
            self._listener = socket.create_server((LOOPBACK, 0))
            self.tcp_port = self._listener.getsockname()[1]
            self.port = f"socket://{LOOPBACK}:{self.tcp_port}"
        self._thread = threading.Thread(target=self._serve, name=f"emulator {self.port}", daemon=True)
        self._thread.start()

    def later(self, delay_s: float, action: Callable[[], object]) -> None:
        self._timers.enter(delay_s, 0, action)

    def send(self, reply: bytes) -> None:
        """A late reply holds back those behind it, as on a real line."""
        pieces = [(0.0, reply)]
        for fault in self.faults:
            if fault.kind != "deaf" and fault.strikes(reply):
                pieces = self._spoil(reply, fault)
        for delay_s, piece in pieces:
            self._free_s = max(self._free_s + 1e-7, time.monotonic()) + delay_s
            self._timers.enterabs(self._free_s, 0, self._write, (piece,))

    def unplug(self, wait: bool = True) -> None:
        self._unplugged.set()
        if wait:
            self._thread.join()

    def _spoil(self, reply: bytes, fault: Fault) -> list[tuple[float, bytes]]:
        at = fault.index % len(reply)
        match fault.kind:
            case "late":
                return [(fault.delay_s, reply)]
            case "split":
                return [(fault.delay_s / len(reply), bytes([byte])) for byte in reply]
            case "corrupt":
                return [(0.0, reply[:at] + bytes([reply[at] ^ fault.bits]) + reply[at + 1 :])]
            case "truncate":
                return [(0.0, reply[:at] + reply[at + 1 :])]
            case "double":
                return [(0.0, reply), (0.0, reply)]
            case "interleave":
                return [(0.0, self.instrument.unsolicited + reply)]
        return []

    def _serve(self) -> None:
        try:
            while not self._unplugged.is_set():
                next_s = self._timers.run(blocking=False)
                source = self._terminal[0] if self._terminal else self._client or self._listener
                assert source is not None
                if select.select([source], [], [], _IDLE_S if next_s is None else min(next_s, _IDLE_S))[0]:
                    self._hear(self._read())
        finally:
            for connection in (self._client, self._listener):
                if connection is not None:
                    connection.close()
            for descriptor in self._terminal or ():
                os.close(descriptor)

    def _hear(self, data: bytes) -> None:
        if data and not any(fault.kind == "deaf" and fault.strikes(data) for fault in self.faults):
            self.heard.append(data[:256])
            self._pending += data
            self.instrument.receive(self._pending)

    def _read(self) -> bytes:
        if self._terminal:
            with contextlib.suppress(BlockingIOError):
                data = os.read(self._terminal[0], 4096)
                return data if self._is_at_its_rate(self._terminal[1]) else b""
        elif self._client:
            with contextlib.suppress(OSError):
                if data := self._client.recv(1 << 20):
                    return data
            self._client.close()
            self._client = None
        elif self._listener:
            self._client, _ = self._listener.accept()
            self._client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self._client.settimeout(10.0)
            self._pending.clear()
        return b""

    def _is_at_its_rate(self, terminal: int) -> bool:
        if sys.platform == "win32":
            return True
        import termios

        return not self.baud_rate or termios.tcgetattr(terminal)[5] == getattr(termios, f"B{self.baud_rate}")

    def _write(self, data: bytes) -> None:
        # With nobody listening, a reply is simply lost.
        with contextlib.suppress(OSError):
            if self._terminal:
                os.write(self._terminal[0], data)
            elif self._client:
                self._client.sendall(data)
