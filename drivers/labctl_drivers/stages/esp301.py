"""Newport ESP300 and ESP301: any axis as a rotator or as a slide. The axes share a port."""

import contextlib
import math
import re
import time

from labctl.bench.clock import Clock
from labctl.errors import DeviceError
from labctl_drivers.links.line import Link
from labctl_drivers.links.readings import ATTEMPTS, agreed, median_reading
from labctl_drivers.stages.motion import Arrival, OnPosition, Waiting
from labctl_drivers.stages.paired_options import EspOptions, EspSlideOptions

_NUMBER = re.compile(rb"\s*[+-]?(\d{1,9}(\.\d*)?|\.\d+)([eE][+-]?\d{1,2})?\s*")
_UNITS = {"millimetres": 2, "degrees": 7}
_QUEUE_LENGTH = 16
_RESOLUTION = 1e-3
#: A controller can report rest for a moment in mid-move. Short of its target, it must do so for this long.
_LOOK_AGAIN_S = 0.5
_GENERAL_ERRORS = {
    6: "unknown command",
    7: "value out of range",
    9: "no such axis",
    37: "axis missing",
    38: "argument missing",
}
_AXIS_ERRORS = {
    1: "value out of range",
    3: "following error",
    4: "hardware limit",
    5: "hardware limit",
    6: "software limit",
    7: "software limit",
    8: "no stage",
    13: "motor off",
    20: "homing aborted",
}


def parse_number(line: bytes) -> float | None:
    return float(line) if _NUMBER.fullmatch(line) else None


def describe_error(code: int) -> str:
    axis, number = divmod(code, 100)
    text = (_AXIS_ERRORS if axis else _GENERAL_ERRORS).get(number, "see the controller's manual")
    return f"error {code} ({text})"


class _Axis:
    def __init__(self, link: Link, options: EspOptions, unit: str, tolerance: float, clock: Clock) -> None:
        self._link = link
        self._options = options
        self._tolerance = tolerance
        self._waiting = Waiting(clock)
        self._name = f"ESP301 axis {options.axis} on {link.port}"
        self._was_left_powered = False
        self._version = self._synchronise()
        self._pop_errors()
        try:
            unit_code = agreed(lambda: self._ask(f"{options.axis}SN?"), f"the {self._name}")
        except DeviceError as error:
            raise DeviceError(f"{error}, and that a stage is plugged into this `axis`") from error
        if unit_code != _UNITS[unit]:
            raise DeviceError(
                f"the {self._name} does not count in {unit} (its unit is {unit_code:g}); "
                "check `axis`, or set the unit on the controller"
            )

    def describe(self) -> str:
        return f"Newport {self._version}, axis {self._options.axis}"

    def home(self) -> None:
        """Sent once: no position shows that a search took place, so a doubt is an error."""
        self._waiting.begin()
        self._run("OR", 0.0)
        if not abs(self._position()) <= self._tolerance:
            raise DeviceError(f"the {self._name} is not at 0 after homing; set its home position to 0")

    def stop(self) -> None:
        self._waiting.stop()
        for _ in range(ATTEMPTS):
            self._send(f"{self._options.axis}ST")
            deadline_s = time.monotonic() + self._options.timeout_s
            while time.monotonic() < deadline_s:
                if self._is_at_rest():
                    return
                time.sleep(0.01)
        raise DeviceError(f"the {self._name} does not stop; press the controller's stop button")

    def _move_to(self, target: float, on_position: OnPosition | None = None) -> None:
        self._waiting.begin()
        start = self._position()
        arrival = Arrival(start, target, self._tolerance, _RESOLUTION)
        for _ in range(ATTEMPTS):
            self._run(f"PA{target:.6f}", target, on_position)
            if arrival(position := self._position()):
                return
            # Only a command that was lost is sent again: someone at the bench may have pressed stop.
            if abs(position - start) > self._tolerance and abs(position - target) > self._tolerance:
                raise DeviceError(
                    f"the {self._name} stopped at {position:g} and did not arrive at {target:g}; "
                    "check its stop button, and look for an obstruction"
                )
        raise DeviceError(f"the {self._name} did not arrive in {ATTEMPTS} tries; look for an obstruction")

    def _run(self, command: str, target: float, on_position: OnPosition | None = None) -> None:
        axis = self._options.axis
        if self._was_left_powered and not agreed(lambda: self._ask(f"{axis}MO?"), f"the {self._name}"):
            raise DeviceError(
                f"the motor of the {self._name} went off without a command, as by its stop button; "
                "when all hands are clear, switch it on there, or resume the run"
            )
        self._was_left_powered = False
        self._pop_errors()
        self._send(f"{axis}MO")
        is_powered = self._ask(f"{axis}MO?") == 1.0
        self._waiting.check()
        self._send(f"{axis}{command}")
        try:
            self._await_rest(target, on_position)
        except DeviceError:
            with contextlib.suppress(DeviceError):
                self.stop()
            raise
        self._waiting.check()
        # A garbled 0 reads as some small code. A move need not fail for that, since its end is checked.
        general = range(100) if command == "OR" else _GENERAL_ERRORS
        if codes := [code for code in self._pop_errors() if code // 100 == axis or code in general]:
            raise DeviceError(f"the {self._name} reports {describe_error(codes[0])}; check the stage's path")
        self._was_left_powered = is_powered

    def _await_rest(self, target: float, on_position: OnPosition | None) -> None:
        """The controller's own wait command might hold back a stop, so this polls."""
        allowed_s = self._options.move_timeout_s
        deadline_s = time.monotonic() + allowed_s
        last, last_motion_s = math.nan, 0.0
        while True:
            is_at_rest = self._is_at_rest()
            position = median_reading(lambda: self._ask(f"{self._options.axis}TP"), self._name)
            if on_position is not None:
                on_position(position)
            if not (is_at_rest and abs(position - last) <= self._tolerance / 4.0):
                last, last_motion_s = position, time.monotonic()
            elif (
                abs(position - target) <= self._tolerance or time.monotonic() > last_motion_s + _LOOK_AGAIN_S
            ):
                return
            if last_motion_s > deadline_s:
                raise DeviceError(
                    f"the {self._name} is still moving after {allowed_s:g} s; "
                    "look for an obstruction, or raise `move_timeout_s`"
                )
            self._waiting.pause()

    def _position(self) -> float:
        return median_reading(
            lambda: self._ask(f"{self._options.axis}TP"), f"the {self._name}", self._tolerance
        )

    def _is_at_rest(self) -> bool:
        return all(self._ask(f"{self._options.axis}MD?") == 1.0 for _ in range(2))

    def _pop_errors(self) -> list[int]:
        """An error is lost with its reply, which is why every move is also judged by where it ends."""
        codes: list[int] = []
        while len(codes) < _QUEUE_LENGTH and (code := int(self._ask("TE?"))):
            codes.append(code)
        return codes

    def _ask(self, query: str) -> float:
        for _ in range(ATTEMPTS):
            with self._link.lock:
                self._link.discard_input()
                self._send(query)
                deadline_s = time.monotonic() + self._options.timeout_s
                line = self._link.read_until(b"\n", deadline_s)
                while line is not None and b"ESP" in line and time.monotonic() < deadline_s:
                    line = self._link.read_until(b"\n", deadline_s)
                if line is not None and (value := parse_number(line)) is not None:
                    return value
                self._synchronise()
        raise DeviceError(f"no valid answer to {query} from the {self._name}; check the cable")

    def _synchronise(self) -> str:
        """Replies are bare numbers, so a late one would answer the next question. The version ends them."""
        heard = b""
        with self._link.lock:
            self._link.discard_input()
            for _ in range(ATTEMPTS):
                self._send("VE?")
                deadline_s = time.monotonic() + self._options.timeout_s
                while time.monotonic() < deadline_s:
                    line = self._link.read_until(b"\n", deadline_s) or b""
                    if match := re.search(rb"ESP ?30[01][ -~]*", line):
                        return match.group().decode().strip()
                    heard = line.strip()[:40] or heard
        found = f"it says {heard.decode('ascii', 'replace')!r}" if heard else "it is silent"
        raise DeviceError(f"no ESP301 on {self._link.port}: {found}; check its power, `port` and `baud_rate`")

    def _send(self, command: str) -> None:
        self._link.write(f"{command}\r".encode())


class EspRotator(_Axis):
    def __init__(self, link: Link, options: EspOptions, tolerance_deg: float, clock: Clock) -> None:
        super().__init__(link, options, "degrees", tolerance_deg, clock)

    def rotate(self, angle_deg: float, on_angle: OnPosition | None = None) -> None:
        self._move_to(angle_deg, on_angle)

    def turn_span_deg(self, start_deg: float, angle_deg: float) -> tuple[float, float]:
        return min(start_deg, angle_deg), max(start_deg, angle_deg)

    def angle_deg(self) -> float:
        return self._position()

    def needs_homing(self) -> bool:
        """None of the commands in use tells."""
        return False


class EspSlide(_Axis):
    def __init__(self, link: Link, options: EspSlideOptions, clock: Clock) -> None:
        super().__init__(link, options, "millimetres", options.tolerance_mm, clock)
        self._places_mm = {True: options.in_mm, False: options.out_mm}

    def set_inserted(self, inserted: bool) -> None:
        if self.is_inserted() != inserted:
            self._move_to(self._places_mm[inserted])

    def is_inserted(self) -> bool | None:
        position_mm = self._position()
        near = (
            key for key, place_mm in self._places_mm.items() if abs(position_mm - place_mm) <= self._tolerance
        )
        return next(near, None)

    def home(self) -> None:
        """Ends where it began, in or out."""
        inserted = self.is_inserted()
        super().home()
        self.set_inserted(bool(inserted))
