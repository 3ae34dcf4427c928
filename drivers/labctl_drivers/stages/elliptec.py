"""Thorlabs Elliptec: the ELL14 rotator and the ELL6 and ELL9 sliders. Up to 16 units share a port."""

import math
import time
from collections.abc import Callable

from labctl.bench.clock import Clock
from labctl.errors import DeviceError
from labctl_drivers.links.line import Link
from labctl_drivers.links.readings import ATTEMPTS, agreed, median_reading
from labctl_drivers.stages import elliptec_codec as codec
from labctl_drivers.stages.motion import Arrival, OnPosition, Waiting
from labctl_drivers.stages.paired_options import ElliptecOptions, ElliptecSliderOptions

BAUD_RATE = 9600
_ENCODER_SCATTER_PULSES = 8
_FULL_SPEED_PERCENT = 100
# The motors may run for 40 % of the time, so each move earns a rest half as long again.
_REST_PER_MOVE = 1.5
_LONGEST_REST_S = 2.0
# A slider's slots are commanded 32 mm apart, and reported 31 mm apart.
_SLOT_COMMANDED_MM, _SLOT_REPORTED_MM, _SLOT_TOLERANCE_MM = 32, 31, 3


class _Unit:
    def __init__(self, link: Link, options: ElliptecOptions, model: int, clock: Clock) -> None:
        self._link = link
        self._options = options
        self._clock = clock
        self._waiting = Waiting(clock)
        self._rested_s = 0.0
        self._name = f"ELL{model} at address {options.address:X} of {link.port}"
        if model == 14:
            # An endless jog that another program left running would answer everything with "busy".
            self._ask("st", "GS")
        self._identity = codec.decode_identity(agreed(lambda: self._ask("in", "IN").data, self._name))
        if self._identity.model != model:
            raise DeviceError(
                f"expected an {self._name}, found an ELL{self._identity.model}; check `address`"
            )
        if options.serial not in (None, self._identity.serial):
            raise DeviceError(
                f"the {self._name} has serial {self._identity.serial}; check `port` and `serial`"
            )
        # Reading the status clears an error that an earlier user left.
        self._ask("gs", "GS")

    def describe(self) -> str:
        return f"Thorlabs ELL{self._identity.model} {self._identity.serial}"

    def stop(self) -> None:
        """Nothing can abort an Elliptec move, which ends by itself in about a second."""
        self._waiting.stop()

    def _position(self) -> float:
        return median_reading(
            lambda: self._ask("gp", "PO").value, f"the {self._name}", _ENCODER_SCATTER_PULSES
        )

    def _move(self, request: bytes, has_arrived: Callable[[float], bool]) -> None:
        """Every request here names its destination outright, so it may be sent again."""
        self._waiting.begin()
        with self._link.lock:
            for _ in range(ATTEMPTS):
                self._clock.sleep(self._rested_s - time.monotonic())
                self._waiting.check()
                started_s = time.monotonic()
                self._link.discard_input()
                self._link.write(request)
                self._await_rest(started_s + self._options.move_timeout_s)
                now_s = time.monotonic()
                self._rested_s = now_s + min(_REST_PER_MOVE * (now_s - started_s), _LONGEST_REST_S)
                if has_arrived(self._position()):
                    return
        raise DeviceError(f"the {self._name} did not arrive in {ATTEMPTS} tries; look for an obstruction")

    def _await_rest(self, deadline_s: float) -> None:
        reply = self._read(("PO", "GS"))
        while time.monotonic() < deadline_s:
            if reply is not None and reply.kind == "GS" and reply.value == codec.BUSY:
                self._read(("PO",), patience_s=0.1)
            else:
                self._raise_on_fault(reply)
            self._waiting.check()
            # The end-of-move reply may be lost or left from before, so only the status says that it rests.
            reply = self._ask("gs", "GS")
            if reply.value in (codec.OK, 0x01):
                return
        self._raise_on_fault(reply)
        raise DeviceError(
            f"the {self._name} is still busy after {self._options.move_timeout_s:g} s; "
            "look for an obstruction, and switch it off and on"
        )

    def _raise_on_fault(self, reply: codec.Reply | None) -> None:
        # Status 1 means that the request arrived torn, and the move is sent again.
        if reply is not None and reply.kind == "GS" and reply.value not in (codec.OK, codec.BUSY, 0x01):
            text = codec.STATUS_TEXT.get(reply.value, "an unknown error")
            cure = "let it cool" if reply.value == 0x08 else "look for an obstruction, and check its supply"
            raise DeviceError(f"the {self._name} reports {text} (status {reply.value:02X}); {cure}")

    def _ask(self, command: str, kind: str) -> codec.Reply:
        with self._link.lock:
            for _ in range(ATTEMPTS):
                self._link.discard_input()
                self._link.write(codec.encode(self._options.address, command))
                if (reply := self._read((kind,))) is not None:
                    return reply
        raise DeviceError(f"no valid answer from the {self._name}; check its power, `port` and `address`")

    def _read(self, kinds: tuple[str, ...], patience_s: float | None = None) -> codec.Reply | None:
        """Passes over button presses, other units' replies and noise."""
        deadline_s = time.monotonic() + (patience_s or self._options.timeout_s)
        while time.monotonic() < deadline_s:
            self._clock.raise_if_interrupted()
            line = self._link.read_until(b"\n", min(deadline_s, time.monotonic() + 0.05))
            reply = codec.decode(line or b"")
            if reply is not None and reply.address == self._options.address and reply.kind in kinds:
                return reply
        return None


class ElliptecRotator(_Unit):
    def __init__(self, link: Link, options: ElliptecOptions, tolerance_deg: float, clock: Clock) -> None:
        super().__init__(link, options, 14, clock)
        if self._identity.pulses <= 0:
            raise DeviceError(f"the {self._name} reports no pulses in a turn; switch it off and on")
        self._pulses_per_deg = self._identity.pulses / 360.0
        self._tolerance_pulses = tolerance_deg * self._pulses_per_deg
        #: Whole turns between the angles that labctl uses and the unit's own count.
        self._turns = 0
        self._set_full_speed()

    def rotate(self, angle_deg: float, on_angle: OnPosition | None = None) -> None:
        """A unit that moves gives no position, so `on_angle` is never called."""
        self._turns = self._turns_for(angle_deg)
        target = round((angle_deg - 360.0 * self._turns) * self._pulses_per_deg)
        start = self._unwound(self._position(), target)
        arrival = Arrival(start, target, self._tolerance_pulses, _ENCODER_SCATTER_PULSES)
        request = codec.encode(self._options.address, "ma", target)
        self._move(request, lambda at: arrival(self._unwound(at, target)))

    def turn_span_deg(self, start_deg: float, angle_deg: float) -> tuple[float, float]:
        end_deg = angle_deg - 360.0 * (self._turns_for(angle_deg) - self._turns)
        return min(start_deg, end_deg), max(start_deg, end_deg)

    def angle_deg(self) -> float:
        return self._position() / self._pulses_per_deg + 360.0 * self._turns

    def home(self) -> None:
        self._turns = 0
        request = codec.encode(self._options.address, "ho0")
        self._move(request, lambda at: abs(self._unwound(at, 0)) <= self._tolerance_pulses)

    def needs_homing(self) -> bool:
        """The protocol does not tell."""
        return False

    def _turns_for(self, angle_deg: float) -> int:
        """A unit may refuse a count of a turn or more. Dropping a turn sends it the long way round."""
        pulses = round((angle_deg - 360.0 * self._turns) * self._pulses_per_deg)
        return self._turns + math.trunc(pulses / self._identity.pulses)

    def _set_full_speed(self) -> None:
        """The speed is stored, and a slow motor stalls."""
        for _ in range(ATTEMPTS):
            if self._ask("gv", "GV").value == _FULL_SPEED_PERCENT:
                return
            self._ask(f"sv{_FULL_SPEED_PERCENT:02X}", "GS")
        raise DeviceError(f"the {self._name} does not keep its speed; switch it off and on")

    def _unwound(self, position: float, target: int) -> float:
        """The same angle, within half a turn of the target."""
        return target + math.remainder(position - target, self._identity.pulses)


class ElliptecSlider(_Unit):
    def __init__(self, link: Link, options: ElliptecSliderOptions, clock: Clock) -> None:
        super().__init__(link, options, 6 if options.model == "ell6" else 9, clock)
        self._slots = {True: options.in_slot, False: options.out_slot}

    def set_inserted(self, inserted: bool) -> None:
        slot, address = self._slots[inserted], self._options.address
        if self._slot_at(self._position()) == slot:
            return
        if self._identity.model == 6:
            # With two slots, a step is as good as an absolute move.
            request = codec.encode(address, "fw" if slot else "bw")
        else:
            request = codec.encode(address, "ma", slot * _SLOT_COMMANDED_MM)
        self._move(request, lambda at: self._slot_at(at) == slot)

    def is_inserted(self) -> bool | None:
        slot = self._slot_at(self._position())
        return next((inserted for inserted, its_slot in self._slots.items() if its_slot == slot), None)

    def home(self) -> None:
        """A slider senses its slots, and needs no reference."""

    @staticmethod
    def _slot_at(position_mm: float) -> int | None:
        slot = round(position_mm / _SLOT_REPORTED_MM)
        return slot if abs(position_mm - slot * _SLOT_REPORTED_MM) <= _SLOT_TOLERANCE_MM else None
