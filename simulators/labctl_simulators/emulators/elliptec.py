"""A bus of Thorlabs Elliptec units."""

import time
from typing import Literal

from labctl_simulators.emulators.motor import Motor
from labctl_simulators.emulators.wire import Instrument

Model = Literal["ell14", "ell6", "ell9"]

# What real units of each model answered.
_IDENTITIES = {
    "ell14": "0E1140112420251801016800023000",
    "ell6": "061060005120170801001F00000000",
    "ell9": "091090010620200801005D00000000",
}
_PULSES_PER_DEG = 143360 / 360
_ARGUMENT_LENGTHS = {"ho": 1, "ca": 1, "sv": 2, "ma": 8, "mr": 8, "sj": 8, "so": 8}
_HEX_DIGITS = b"0123456789ABCDEF"
_RECEIVER_RESET_S = 2.0
_MECHANICAL_TIMEOUT, _BAD_COMMAND, _BAD_VALUE, _BUSY, _BEYOND_TRAVEL = 2, 3, 4, 9, 12


class ElliptecUnit:
    """A rotator's motor counts degrees, and a slider's counts slots. Each wakes set to a low speed."""

    def __init__(self, model: Model, motor: Motor) -> None:
        self.model, self.motor = model, motor
        self.identity = _IDENTITIES[model]
        self.stored = {"j": 0x7C7 if model == "ell14" else 31, "o": 0, "v": 60}
        self.status = 0
        #: Faults: busy replies at the start of each move, and no word from a move that has nowhere to go.
        self.busy_replies = 0
        self.is_silent_in_place = False
        #: An endless jog that another program began.
        self.is_jogging = False

    @property
    def position(self) -> int:
        return round(self.motor.position * (_PULSES_PER_DEG if self.model == "ell14" else 31))

    def target(self, command: str, value: int) -> float:
        if command == "ho":
            return 0.0
        if self.model == "ell14":
            step = {"fw": self.stored["j"], "bw": -self.stored["j"]}.get(command, value)
            return (step if command == "ma" else self.position + step) / _PULSES_PER_DEG
        slots = {"fw": 1, "bw": -1}.get(command, round(value / 32))
        slot = slots if command == "ma" else round(self.motor.position) + slots
        return min(max(slot, 0), self.last_slot) if command in ("fw", "bw") else slot

    @property
    def last_slot(self) -> int:
        return 1 if self.model == "ell6" else 3


class ElliptecBus(Instrument):
    unsolicited = b"0BS00\r\n0BO00001234\r\nFPO00005678\r\n"

    def __init__(self, units: dict[int, ElliptecUnit]) -> None:
        self.units = units
        self._left_over, self._last_byte_s = 0, 0.0

    def receive(self, pending: bytearray) -> None:
        if time.monotonic() - self._last_byte_s > _RECEIVER_RESET_S:
            del pending[: self._left_over]
        # Requests have no terminator, so they are framed by length, and what clients put between is skipped.
        while pending:
            command = pending[1:3].decode("latin-1")
            length = 3 + _ARGUMENT_LENGTHS.get(command, 0)
            if pending[0] not in _HEX_DIGITS:
                del pending[0]
            elif b"\r" in pending[:length]:
                del pending[: pending.index(b"\r")]
            elif len(pending) < length:
                break
            else:
                request = pending[:length].decode("latin-1")
                del pending[:length]
                if (address := int(request[0], 16)) in self.units:
                    self._obey(address, command, request[3:])
        self._left_over, self._last_byte_s = len(pending), time.monotonic()

    def _obey(self, address: int, command: str, argument: str) -> None:
        unit = self.units[address]
        if any(digit not in _HEX_DIGITS for digit in argument.encode("latin-1")):
            self._status(address, _BAD_VALUE)
            return
        value = int(argument or "0", 16)
        value -= 2**32 * (value >= 2**31)
        match command:
            case "st" if unit.is_jogging:
                unit.is_jogging = False
                self._status(address, 0)
            case _ if unit.motor.is_moving or unit.is_jogging:
                self._status(address, _BUSY)
            case "in":
                self._say(address, "IN" + unit.identity)
            case "gs":
                self._status(address, unit.status)
                unit.status = 0
            case "gp":
                self._say(address, f"PO{unit.position % 2**32:08X}")
            case "ho" | "ma" | "mr" | "fw" | "bw":
                self._move(address, unit.target(command, value), command == "ho")
            case "gj" | "go":
                self._say(
                    address, f"{'GJ' if command == 'gj' else 'HO'}{unit.stored[command[1]] % 2**32:08X}"
                )
            case "gv":
                self._say(address, f"GV{unit.stored['v']:02X}")
            case "sj" | "so" | "sv":
                unit.stored[command[1]] = value
                self._status(address, 0)
            case "ca":
                self.units[value] = self.units.pop(address)
                self._status(value, 0)
            case _:
                self._status(address, 0 if command in ("us", "st") else _BAD_COMMAND)

    def _move(self, address: int, target: float, homing: bool) -> None:
        unit = self.units[address]

        def report(has_arrived: bool) -> None:
            if has_arrived:
                self._say(address, f"PO{unit.position % 2**32:08X}")
            else:
                unit.status = _MECHANICAL_TIMEOUT
                self._status(address, unit.status)

        if not (abs(target) < 360.0 if unit.model == "ell14" else 0 <= target <= unit.last_slot):
            self._status(address, _BEYOND_TRAVEL)
        elif not (unit.is_silent_in_place and target == unit.motor.position):
            for _ in range(unit.busy_replies):
                self._status(address, _BUSY)
            unit.motor.start(self.wire, target, report, homing)

    def _status(self, address: int, code: int) -> None:
        self._say(address, f"GS{code:02X}")

    def _say(self, address: int, text: str) -> None:
        self.wire.send(f"{address:X}{text}\r\n".encode())
