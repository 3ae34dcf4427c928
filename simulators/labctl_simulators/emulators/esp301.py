"""A Newport ESP301 motion controller."""

import re
import time
from dataclasses import dataclass

from labctl_simulators.emulators.motor import Motor
from labctl_simulators.emulators.wire import Instrument, take_lines

MILLIMETRES, DEGREES = 2, 7
_COMMAND = re.compile(r"(\d*)([A-Z]{2})(.*)")
_QUEUE_LENGTH = 10


@dataclass
class EspAxis:
    motor: Motor
    unit: int
    #: The software limit, either way.
    travel: float
    is_on: bool = False
    #: A fault: from and until when, after a move begins, it says that it is at rest.
    false_rest_s: tuple[float, float] = (0.0, 0.0)
    started_s: float = 0.0


class Esp301(Instrument):
    # It never speaks unasked, so this stands for noise on the line.
    unsolicited = b"\xfe\x00?\r\n"

    def __init__(self, axes: dict[int, EspAxis]) -> None:
        self.axes = axes
        self.version = "ESP301 Version 3.0.1 6/1/99"
        self.errors: list[int] = []

    def receive(self, pending: bytearray) -> None:
        for line in take_lines(pending, b"\r"):
            for command in filter(None, "".join(line.decode("latin-1").upper().split()).split(";")):
                if (answer := self._obey(command)) is not None:
                    self.wire.send(f"{answer}\r\n".encode())

    def _obey(self, command: str) -> object:
        match = _COMMAND.fullmatch(command)
        number, name, argument = match.groups() if match else ("", "", "")
        if name == "VE":
            return self.version
        if name in ("TE", "TB"):
            code = self.errors.pop(0) if self.errors else 0
            return code if name == "TE" else f"{code}, 451322, {'ERROR' if code else 'NO ERROR DETECTED'}"
        if name not in ("MO", "MF", "OR", "PA", "PR", "TP", "MD", "ST", "SN", "WS"):
            self._fail(6)
        elif not number:
            self._fail(37)
        elif int(number) not in self.axes:
            self._fail(100 * int(number) + 8 if 1 <= int(number) <= 3 else 9)
        else:
            return self._obey_axis(int(number), name, argument)
        return None

    def _obey_axis(self, number: int, name: str, argument: str) -> object:
        axis = self.axes[number]
        match name:
            case "TP":
                return f"{axis.motor.position:.5f}"
            case "MD":
                is_false = axis.false_rest_s[0] <= time.monotonic() - axis.started_s < axis.false_rest_s[1]
                return int(is_false or not axis.motor.is_moving)
            case "SN":
                return axis.unit if argument == "?" else None
            case "MO" if argument == "?":
                return int(axis.is_on)
            case "MO" | "MF":
                axis.is_on = name == "MO"
            case "ST":
                axis.motor.stop()
            case "OR":
                self._move(number, 0.0, homing=True)
            case "PA" | "PR":
                try:
                    self._move(number, float(argument) + (axis.motor.position if name == "PR" else 0.0))
                except ValueError:
                    self._fail(38)
        return None

    def _move(self, number: int, target: float, homing: bool = False) -> None:
        axis = self.axes[number]

        def report(has_arrived: bool) -> None:
            if not has_arrived:
                axis.is_on = False
                self._fail(100 * number + (20 if homing else 3))

        if not axis.is_on:
            self._fail(100 * number + 13)
        elif not abs(target) <= axis.travel:
            self._fail(100 * number + (6 if target > 0 else 7))
        else:
            axis.started_s = time.monotonic()
            axis.motor.start(self.wire, target, report, homing)

    def _fail(self, code: int) -> None:
        self.errors = [*self.errors, code][-_QUEUE_LENGTH:]
