"""The bytes of Thorlabs' Elliptec protocol."""

import re
from typing import NamedTuple

_REPLY = re.compile(
    rb"([0-9A-F])(?:(PO|GJ|HO|BO)([0-9A-F]{8})|(GS|GV|BS)([0-9A-F]{2})|(IN)([0-9A-F]{2}[0-9A-Z]{8}[0-9A-F]{20}))"
)

OK, BUSY = 0x00, 0x09
STATUS_TEXT = {
    0x01: "communication timeout",
    0x02: "mechanical timeout",
    0x03: "command not supported",
    0x04: "value out of range",
    0x05: "module isolated",
    0x06: "module out of isolation",
    0x07: "initialisation error",
    0x08: "thermal error",
    0x09: "busy",
    0x0A: "sensor error",
    0x0B: "motor error",
    0x0C: "beyond travel",
    0x0D: "over-current",
}


class Reply(NamedTuple):
    address: int
    kind: str
    data: str

    @property
    def value(self) -> int:
        """A status, or a signed position."""
        return int.from_bytes(bytes.fromhex(self.data), "big", signed=len(self.data) == 8)


class Identity(NamedTuple):
    model: int
    serial: str
    travel: int
    #: For a rotator, in one revolution. Sliders report 0.
    pulses: int


def encode(address: int, command: str, position: int | None = None) -> bytes:
    data = "" if position is None else position.to_bytes(4, "big", signed=True).hex().upper()
    return f"{address:X}{command}{data}".encode()


def decode(line: bytes) -> Reply | None:
    """None unless the line is a whole, well-formed reply."""
    match = _REPLY.fullmatch(line.strip(b"\r\n\x00"))
    if match is None:
        return None
    address, kind, data = (group.decode() for group in match.groups() if group is not None)
    return Reply(int(address, 16), kind, data)


def decode_identity(data: str) -> Identity:
    return Identity(int(data[:2], 16), data[2:10], int(data[18:22], 16), int(data[22:30], 16))
