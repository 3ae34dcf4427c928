"""NKT Photonics' Interbus: its telegrams, and reading and writing a module's registers."""

import binascii
import enum
import itertools
import re
import time
from typing import NamedTuple

from labctl.errors import DeviceError
from labctl_drivers.links.line import Link

BAUD_RATE = 115200
_START, _END = b"\r", b"\n"
_MODULE_TYPE, _SERIAL = 0x61, 0x65
_HOST_ADDRESSES = range(161, 256)
_ESCAPED = re.compile(rb"(?:[^\n\r^]|\^[\x4a\x4d\x9e])*")
# About one request in 250 goes unanswered, and a night holds some hundred thousand.
_ATTEMPTS = 5


class Kind(enum.IntEnum):
    REFUSED = 0
    BAD_CHECKSUM = 1
    BUSY = 2
    ACKNOWLEDGED = 3
    READ = 4
    WRITE = 5
    DATA = 8


class Telegram(NamedTuple):
    destination: int
    source: int
    kind: int
    register: int
    data: bytes = b""


def encode(telegram: Telegram) -> bytes:
    body = bytes(telegram[:4]) + telegram.data
    body += binascii.crc_hqx(body, 0).to_bytes(2, "big")
    return _START + re.sub(rb"[\n\r^]", lambda byte: bytes((0x5E, byte[0][0] + 0x40)), body) + _END


def decode(line: bytes) -> Telegram | None:
    """None unless the line ends in a whole telegram with the right checksum."""
    _, start, escaped = line.removesuffix(_END).rpartition(_START)
    if not start or not _ESCAPED.fullmatch(escaped):
        return None
    body = re.sub(rb"\^(.)", lambda pair: bytes((pair[1][0] - 0x40,)), escaped)
    if len(body) < 6 or binascii.crc_hqx(body, 0) != 0:
        return None
    return Telegram(body[0], body[1], body[2], body[3], body[4:-2])


class Module:
    """Every register in use holds a plain value, so any request may be sent again."""

    def __init__(self, link: Link, address: int, timeout_s: float) -> None:
        self._link = link
        self._address = address
        self._timeout_s = timeout_s
        # A new source address for each request tells its reply from a late one.
        self._sources = itertools.cycle(_HOST_ADDRESSES)
        self.name = f"module {address} on {link.port}"

    def read(self, register: int) -> bytes:
        return self._exchange(Kind.READ, register, b"", Kind.DATA)

    def read_number(self, register: int, sizes: tuple[int, ...] = (1, 2)) -> int:
        data = self.read(register)
        if len(data) not in sizes:
            raise DeviceError(
                f"{self.name} sent {len(data)} bytes for register {register:#x}; check `address`"
            )
        # A longer reply is an array, whose first element is the value in use.
        return int.from_bytes(data[:4], "little")

    def read_type(self) -> int:
        # The type is one byte or two, and a description may follow it.
        data = self.read(_MODULE_TYPE)
        return int.from_bytes(data[:1] if len(data) > 2 else data, "little")

    def read_serial(self) -> str:
        return self.read(_SERIAL).decode("ascii", "replace").strip("\x00 ")

    def write(self, register: int, value: int, size: int) -> None:
        self._exchange(Kind.WRITE, register, value.to_bytes(size, "little"), Kind.ACKNOWLEDGED)

    def _exchange(self, kind: Kind, register: int, data: bytes, expected: Kind) -> bytes:
        problem = "no valid answer"
        for _ in range(_ATTEMPTS):
            with self._link.lock:
                reply = self._send(Telegram(self._address, next(self._sources), kind, register, data))
            if reply is None:
                continue
            if reply.kind == expected:
                return reply.data
            if reply.kind == Kind.REFUSED:
                raise DeviceError(f"{self.name} refuses register {register:#x}; check its panel for an error")
            problem = "only a busy signal" if reply.kind == Kind.BUSY else "only checksum errors"
            if reply.kind == Kind.BUSY:
                time.sleep(self._timeout_s / 2.0)
        raise DeviceError(f"{problem} from {self.name}; check its power, the cable, `port` and `address`")

    def _send(self, request: Telegram) -> Telegram | None:
        self._link.write(encode(request))
        deadline_s = time.monotonic() + self._timeout_s
        while time.monotonic() < deadline_s:
            reply = decode(self._link.read_until(_END, deadline_s) or b"")
            if reply is None or (reply.destination, reply.source) != (request.source, request.destination):
                continue
            if reply.register == request.register:
                return reply
        return None
