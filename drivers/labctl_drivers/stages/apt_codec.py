"""The bytes of Thorlabs' APT protocol. It has no checksum and no marker, so headers are judged by sense."""

import enum
import struct
from typing import NamedTuple

HOST, UNIT, CHANNEL = 0x01, 0x50, 1
_HEADER_SIZE = 6
_HAS_PAYLOAD = 0x80
# Real units have been seen to answer to destination 0, and from source 0.
_HOST_ADDRESSES = (0x00, HOST)
_UNIT_ADDRESSES = (0x00, 0x11, 0x21, UNIT)


class Id(enum.IntEnum):
    REQUEST_INFO = 0x0005
    INFO = 0x0006
    STOP_AUTOMATIC_STATUS = 0x0012
    NO_FLASH_PROGRAMMING = 0x0018
    FAULT = 0x0080
    DESCRIBED_FAULT = 0x0081
    ENABLE = 0x0210
    REQUEST_POSITION = 0x0411
    POSITION = 0x0412
    SET_VELOCITY = 0x0413
    REQUEST_VELOCITY = 0x0414
    VELOCITY = 0x0415
    SET_LIMIT_SWITCHES = 0x0423
    REQUEST_STATUS = 0x0429
    STATUS = 0x042A
    REQUEST_BACKLASH = 0x043B
    BACKLASH = 0x043C
    SET_HOMING = 0x0440
    REQUEST_HOMING = 0x0441
    HOMING = 0x0442
    HOME = 0x0443
    HOMED = 0x0444
    MOVE_ABSOLUTE = 0x0453
    MOVED = 0x0464
    STOP = 0x0465
    STOPPED = 0x0466
    JOG = 0x046A
    STEPPER_STATUS = 0x0481
    SERVO_STATUS = 0x0491
    KEEP_ALIVE = 0x0492


_PAYLOAD_SIZES: dict[int, tuple[int, ...]] = {
    Id.INFO: (84,),
    Id.FAULT: (0,),
    Id.DESCRIBED_FAULT: (68,),
    Id.POSITION: (6,),
    Id.VELOCITY: (14,),
    Id.STATUS: (6,),
    Id.BACKLASH: (6,),
    Id.HOMING: (14,),
    Id.HOMED: (0,),
    Id.MOVED: (0, 14),
    Id.STOPPED: (0, 14),
    Id.STEPPER_STATUS: (14,),
    Id.SERVO_STATUS: (14,),
}


class Message(NamedTuple):
    id: int
    payload: bytes


class Velocity(NamedTuple):
    lowest: int
    acceleration: int
    top: int


class Homing(NamedTuple):
    direction: int
    limit_switch: int
    velocity: int
    offset: int


def encode(message_id: Id, first: int = 0, second: int = 0) -> bytes:
    return struct.pack("<HBBBB", message_id, first, second, UNIT, HOST)


def encode_move(counts: int) -> bytes:
    return _with_payload(Id.MOVE_ABSOLUTE, "i", counts)


def encode_velocity(velocity: Velocity) -> bytes:
    return _with_payload(Id.SET_VELOCITY, "iii", *velocity)


def encode_homing(homing: Homing) -> bytes:
    return _with_payload(Id.SET_HOMING, "HHii", *homing)


def encode_home_switch(soft_limit: int) -> bytes:
    """A rotation stage's switches, as Thorlabs' software sets them: one for homing only, and no limits."""
    return _with_payload(Id.SET_LIMIT_SWITCHES, "HHiiH", 4, 1, soft_limit, soft_limit, 1)


def _with_payload(message_id: Id, layout: str, *values: int) -> bytes:
    payload = struct.pack(f"<H{layout}", CHANNEL, *values)
    return struct.pack("<HHBB", message_id, len(payload), UNIT | _HAS_PAYLOAD, HOST) + payload


def take_message(pending: bytearray) -> Message | None:
    """Remove and return the first whole message, dropping what cannot begin one."""
    while len(pending) >= _HEADER_SIZE:
        message_id, size, destination, source = struct.unpack_from("<HHBB", pending)
        # Some units set the payload flag on every message, even on one that never has a payload.
        if not destination & _HAS_PAYLOAD or _is_header_only(message_id, size):
            size = 0
        is_addressed = destination & ~_HAS_PAYLOAD in _HOST_ADDRESSES and source in _UNIT_ADDRESSES
        # An unknown message is passed over whole, if its header is exactly that of one to the host.
        sizes = _PAYLOAD_SIZES.get(message_id, range(256) if destination & HOST and source else ())
        if not (is_addressed and size in sizes):
            del pending[0]
            continue
        if len(pending) < _HEADER_SIZE + size:
            return None
        payload = bytes(pending[_HEADER_SIZE : _HEADER_SIZE + size])
        del pending[: _HEADER_SIZE + size]
        return Message(message_id, payload)
    return None


def _is_header_only(message_id: int, size: int) -> bool:
    """Such a message has its channel where another has its size."""
    return size == CHANNEL and 0 in _PAYLOAD_SIZES.get(message_id, ())


def decode_info(payload: bytes) -> tuple[str, int, int]:
    """The model, the serial number, and a KDC101's number for the stage that it drives."""
    serial, model, stage = struct.unpack_from("<i8s64xH", payload)
    return _text(model), serial, stage


def decode_position(payload: bytes) -> int:
    return int.from_bytes(payload[2:6], "little", signed=True)


def decode_status(payload: bytes) -> int:
    return int.from_bytes(payload[2:6], "little")


def decode_velocity(payload: bytes) -> Velocity:
    return Velocity(*struct.unpack_from("<iii", payload, 2))


def decode_homing(payload: bytes) -> Homing:
    return Homing(*struct.unpack_from("<HHii", payload, 2))


def decode_fault(payload: bytes) -> str:
    if not payload:
        return "a fault"
    return f"fault {int.from_bytes(payload[2:4], 'little')} ({_text(payload[4:])})"


def _text(data: bytes) -> str:
    text = data.partition(b"\x00")[0].decode("ascii", "replace")
    return "".join(filter(str.isprintable, text)).strip()
