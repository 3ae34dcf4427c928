"""A serial or TCP line to an instrument, which several devices of one bench may share."""

import contextlib
import os
import threading
import time
from collections.abc import Iterator
from typing import Annotated, Any

import serial
from pydantic import AfterValidator

from labctl.errors import DeviceError, InputError

_READ_SLICE_S = 0.01
_WRITE_TIMEOUT_S = 2.0


def _checked_port(port: str) -> str:
    # pyserial's other URLs search for ports or wrap them, and a bench names its devices outright.
    if not port or ("://" in port and not port.startswith("socket://")):
        raise ValueError("give a device such as /dev/ttyUSB0 or COM3, or socket://HOST:PORT")
    return port


Port = Annotated[str, AfterValidator(_checked_port)]


class Link:
    def __init__(self, port: str, baud_rate: int, handshake: bool) -> None:
        self.port = port
        #: Held from a request to its reply.
        self.lock = threading.RLock()
        #: Bytes received and not yet understood.
        self.pending = bytearray()
        # Apart from `lock`, so that a stop goes out while another thread waits for a reply.
        self._write_lock = threading.Lock()
        try:
            self._serial = serial.serial_for_url(
                port,
                baudrate=baud_rate,
                rtscts=handshake,
                timeout=_READ_SLICE_S,
                write_timeout=_WRITE_TIMEOUT_S,
                exclusive=True,
            )
        except (OSError, ValueError) as error:
            raise DeviceError(f"cannot open {port}: {_cure_for_opening(error)}") from error

    def write(self, data: bytes) -> None:
        with self._write_lock, self._unplugged():
            self._serial.write(data)

    def receive(self) -> None:
        """Add to `pending` whatever arrives in the next moment."""
        with self._unplugged():
            self.pending += self._serial.read(max(self._serial.in_waiting, 1))

    def receive_waiting(self) -> None:
        """Add to `pending` what has already arrived."""
        deadline_s = time.monotonic() + 0.1
        with self._unplugged():
            while (count := self._serial.in_waiting) and time.monotonic() < deadline_s:
                self.pending += self._serial.read(count)

    def discard_input(self) -> None:
        self.receive_waiting()
        self.pending.clear()

    def read_until(self, terminator: bytes, deadline_s: float) -> bytes | None:
        """The bytes before the next terminator, or None once `time.monotonic()` passes the deadline."""
        while (end := self.pending.find(terminator)) < 0:
            if time.monotonic() > deadline_s:
                return None
            self.receive()
        message = bytes(self.pending[:end])
        del self.pending[: end + len(terminator)]
        return message

    def raise_rts(self) -> None:
        # A pty, and some adapters, have no such line.
        with contextlib.suppress(OSError):
            self._serial.rts = True

    def close(self) -> None:
        self._serial.close()

    @contextlib.contextmanager
    def _unplugged(self) -> Iterator[None]:
        try:
            yield
        except (OSError, TypeError) as error:  # pyserial raises TypeError on a port that was closed.
            raise DeviceError(f"lost {self.port} ({error}); check its cable and power") from error


@contextlib.contextmanager
def shared_link(
    shared: dict[str, Any], port: str, protocol: str, baud_rate: int, handshake: bool = False
) -> Iterator[Link]:
    """The bench's one link to this port. It closes when its last user leaves."""
    key = f"port {os.path.realpath(port) if port.startswith('/') else port.upper()}"
    line = (protocol, baud_rate, handshake)
    if key not in shared:
        shared[key] = {"link": Link(port, baud_rate, handshake), "line": line, "users": 0}
    entry = shared[key]
    if entry["line"] != line:
        raise InputError(
            f"{port} is named for {entry['line'][0]} at {entry['line'][1]} baud and for {protocol} at "
            f"{baud_rate}; correct one `port`, or give both the same line settings"
        )
    entry["users"] += 1
    try:
        yield entry["link"]
    finally:
        entry["users"] -= 1
        if not entry["users"]:
            shared.pop(key)["link"].close()


def _cure_for_opening(error: Exception) -> str:
    text = str(error).lower()
    if "lock" in text or "busy" in text or "access is denied" in text:
        return "another program holds it; close that program"
    if "permission" in text:
        return "permission denied; add this user to the port's group (often dialout) and log in again"
    if "no such file" in text or "cannot find" in text:
        return "no such port; check the cable, and list ports with `python -m serial.tools.list_ports`"
    return f"{error}; check `port`, the cable and the device's power"
