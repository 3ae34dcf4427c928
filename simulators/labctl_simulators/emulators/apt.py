"""A Thorlabs APT unit: a KDC101 with a PRM1Z8, a K10CR1 or K10CR2, or an MFF101."""

from typing import Literal

from labctl_simulators.emulators.motor import Motor
from labctl_simulators.emulators.wire import Instrument

Model = Literal["kdc101", "k10cr1", "k10cr2", "mff101"]

# Serial number, counts in a degree, and the units of velocity and of acceleration.
_MODELS = {
    "kdc101": (27000001, 1919.6418578623391, 42941.66, 14.66),
    "k10cr1": (55000001, 409600 / 3, 7329109.0, 1502.0),
    "k10cr2": (55500001, 409600 / 3, 7329109.0, 1502.0),
    "mff101": (37000001, 1.0, 0.0, 0.0),
}
_OWN_ADDRESSES = (0x50, 0x11, 0x21)
# Without a keep-alive, a unit says this many things unasked, and then no more.
_UNACKNOWLEDGED_LIMIT = 50
_UPDATE_PERIOD_S = 0.1
# The engraved zero of a rotator is this far from its home switch.
_ZERO_OFFSET_DEG = 4.0


def _word(value: int) -> bytes:
    return value.to_bytes(2, "little")


def _long(value: float) -> bytes:
    return (round(value) % 2**32).to_bytes(4, "little")


def _signed(data: bytes) -> int:
    return int.from_bytes(data, "little", signed=True)


class AptUnit(Instrument):
    """A rotator's motor counts degrees. A flip mount's is at 0 in position 2, and at 1 in position 1.

    A rotator wakes disabled and not homed, set to home slowly and to a zero that is not the engraved one.
    """

    # A status update, then a message that few clients know.
    unsolicited = bytes.fromhex("9104 0e00 8150 0100 39300000 00000000 000100801202 0101 0150")

    def __init__(self, model: Model, motor: Motor) -> None:
        self.model, self.motor = model, motor
        self.name = model.upper()
        self.serial, self._counts_per_deg, velocity_unit, acceleration_unit = _MODELS[model]
        self.velocity, self.acceleration = 10 * velocity_unit, 10 * acceleration_unit
        self.homing_direction, self.homing_switch = 2, 1
        self.homing_velocity, self.homing_offset = 0.01 * velocity_unit, 0
        self.backlash_deg = 0.0 if model == "mff101" else 1.0
        #: The engraved angle at which the unit counts 0.
        self._zero_deg = 0.0
        self.is_homed = False
        self.is_enabled = model == "mff101"
        self.has_motion_error = False
        #: A fault: messages that it takes no notice of.
        self.ignored_requests: set[int] = set()
        #: Variants seen on real units.
        self.host_address, self.own_address = 0x01, 0x50
        self.ends_moves_with_status = model != "mff101"
        self.stuck_bits = 0
        #: A KDC101 names its stage: 6 is a PRM1-Z8, 9 a Z825.
        self.stage_type = 6 if model == "kdc101" else 0
        #: A fault: its home switch is set to act as a limit, and holds it.
        self.is_held_at_switch = False
        self._unacknowledged = 0
        self._sends_updates = False

    def receive(self, pending: bytearray) -> None:
        while len(pending) >= 6:
            size = 6 + (int.from_bytes(pending[2:4], "little") if pending[4] & 0x80 else 0)
            if pending[4] & 0x7F not in _OWN_ADDRESSES or size > 261:
                del pending[0]
            elif len(pending) < size:
                return
            else:
                request = bytes(pending[:size])
                del pending[:size]
                self._obey(int.from_bytes(request[:2], "little"), request[3], request[6:])

    def report_fault(self, code: int, text: str) -> None:
        self._say(0x0081, _word(0x0453) + _word(code) + text.encode().ljust(64, b"\0"))

    def _obey(self, request: int, second: int, payload: bytes) -> None:
        channel = _word(1)
        distance = _signed(payload[2:6]) / self._counts_per_deg
        match request:
            case _ if request in self.ignored_requests:
                pass
            case 0x0005:
                head = (
                    _long(self.serial) + self.name.encode().ljust(8, b"\0") + _word(16) + bytes((3, 2, 1, 0))
                )
                self._say(0x0006, head + bytes(58) + _word(self.stage_type) + _word(1) + _word(0) + _word(1))
            case 0x0011 if not self._sends_updates:
                self._sends_updates = True
                self._update()
            case 0x0012:
                self._sends_updates = False
            case 0x0210:
                self.is_enabled = second == 1
            case 0x0411:
                self._say(0x0412, channel + self._position())
            case 0x0413 if len(payload) == 14:
                self.acceleration, self.velocity = _signed(payload[6:10]), _signed(payload[10:])
            case 0x0414:
                self._say(0x0415, channel + _long(0) + _long(self.acceleration) + _long(self.velocity))
            case 0x0423:
                self.is_held_at_switch = False
            case 0x0429:
                self._say(0x042A, channel + self._bits())
            case 0x043B:
                self._say(0x043C, channel + _long(self.backlash_deg * self._counts_per_deg))
            case 0x0440 if len(payload) == 14:
                self.homing_direction, self.homing_switch = _signed(payload[2:4]), _signed(payload[4:6])
                self.homing_velocity, self.homing_offset = _signed(payload[6:10]), _signed(payload[10:])
            case 0x0441:
                way = _word(self.homing_direction) + _word(self.homing_switch)
                self._say(0x0442, channel + way + _long(self.homing_velocity) + _long(self.homing_offset))
            case 0x0443:
                self.is_homed = False
                # To a hundredth of a degree, since the offset is a whole number of counts.
                self._zero_deg = round(self.homing_offset / self._counts_per_deg - _ZERO_OFFSET_DEG, 2)
                self._move(self._zero_deg, homing=True)
            case 0x0448 | 0x0453 if len(payload) == 6:
                self._move(distance + (self.motor.position if request == 0x0448 else self._zero_deg))
            case 0x0465:
                self.motor.stop()
                self._announce(0x0466, self._status())
            case 0x046A if self.model == "mff101" and second in (1, 2):
                self._move(2.0 - second)
            case 0x0480 | 0x0490:
                self._say(request + 1, self._status())
            case 0x0492:
                self._unacknowledged = 0

    def _move(self, target: float, homing: bool = False) -> None:
        def report(has_arrived: bool) -> None:
            self.has_motion_error = not has_arrived
            if has_arrived and homing:
                self.is_homed = True
                self._announce(0x0444, b"")
            elif has_arrived:
                self._announce(0x0464, self._status() if self.ends_moves_with_status else b"")

        if self.is_enabled and not self.is_held_at_switch:
            self.has_motion_error = False
            is_against = not homing and (target - self.motor.position) * self.backlash_deg < 0.0
            self.motor.start(self.wire, target, report, homing, -self.backlash_deg * is_against)

    def _update(self) -> None:
        if self._sends_updates:
            self._announce(0x0481 if self.model.startswith("k10cr") else 0x0491, self._status())
            self.wire.later(_UPDATE_PERIOD_S, self._update)

    def _position(self) -> bytes:
        return _long((self.motor.position - self._zero_deg) * self._counts_per_deg)

    def _status(self) -> bytes:
        return _word(1) + self._position() + bytes(4) + self._bits()

    def _bits(self) -> bytes:
        motor = self.motor
        is_flipped = self.model == "mff101" and not motor.is_moving
        flags = {
            0x1: (is_flipped and motor.position == 1) or self.is_held_at_switch,
            0x2: is_flipped and motor.position == 0,
            0x10: motor.is_moving and not motor.is_homing,
            0x100: True,
            0x200: motor.is_homing,
            0x400: self.is_homed,
            0x4000: self.has_motion_error,
            0x80000000: self.is_enabled,
        }
        return _long(sum(bit for bit, is_set in flags.items() if is_set) | self.stuck_bits)

    def _announce(self, message: int, payload: bytes) -> None:
        self._unacknowledged += 1
        if self._unacknowledged <= _UNACKNOWLEDGED_LIMIT:
            self._say(message, payload)

    def _say(self, message: int, payload: bytes) -> None:
        middle = _word(len(payload) or 1) + bytes(
            (self.host_address | (0x80 if payload else 0), self.own_address)
        )
        self.wire.send(_word(message) + middle + payload)
