"""Thorlabs APT: a KDC101 with a PRM1Z8, a K10CR1 or K10CR2, and the MFF101 flip mount."""

import contextlib
import time
from collections.abc import Callable
from typing import NamedTuple, TypeVar

from labctl.bench.clock import Clock
from labctl.errors import DeviceError
from labctl_drivers.links.line import Link
from labctl_drivers.links.readings import ATTEMPTS, agreed, median_reading
from labctl_drivers.stages import apt_codec as codec
from labctl_drivers.stages.apt_codec import CHANNEL, Homing, Id, Velocity
from labctl_drivers.stages.apt_controller import (
    AT_SWITCH,
    ENABLED,
    HOMED,
    IN_MOTION,
    JOGGING,
    MOTION_ERROR,
    AptController,
)
from labctl_drivers.stages.motion import Arrival, OnPosition
from labctl_drivers.stages.paired_options import AptRotatorOptions, FlipMountOptions

BAUD_RATE = 115200
_AT_POSITION = {1: 0x1, 2: 0x2}
_SLOWEST_DEG_PER_S = 0.05
_HOMING_DEG_PER_S = 10.0
#: A stage is at rest if it turns less than the slowest move would in this time.
_STEADY_S = 0.1
_IN_REVERSE, _REVERSE_SWITCH = 2, 1

Setting = TypeVar("Setting")


class _Stage(NamedTuple):
    #: As the units call themselves.
    names: tuple[str, ...]
    counts_per_deg: float
    velocity_per_deg_per_s: float
    top_deg_per_s: float
    #: What Thorlabs' software sends: 10°/s, for moving and for homing, and 10°/s².
    usual: Velocity


_K10CR = _Stage(("K10CR1", "K10CR2"), 409600 / 3, 7329109.0, 10.0, Velocity(0, 15020, 73300775))
_STAGES = {
    "kdc101": _Stage(("KDC101",), 1919.6418578623391, 42941.66, 25.0, Velocity(0, 147, 429407)),
    "k10cr1": _K10CR,
    "k10cr2": _K10CR._replace(names=_K10CR.names[::-1]),
}


class AptRotator(AptController):
    def __init__(self, link: Link, options: AptRotatorOptions, tolerance_deg: float, clock: Clock) -> None:
        self._stage = stage = _STAGES[options.model]
        super().__init__(link, options, stage.names, clock)
        self._tolerance_deg = tolerance_deg
        self._deg_per_s = self._usable_speed()
        backlash = self._read(Id.REQUEST_BACKLASH, Id.BACKLASH, codec.decode_position)
        self._backlash_deg = backlash / stage.counts_per_deg
        offset = round(options.home_offset_deg * stage.counts_per_deg)
        self._homing = Homing(_IN_REVERSE, _REVERSE_SWITCH, stage.usual.top, offset)
        # The settings are sent only to home, so those found here are the ones that gave the present zero.
        found = self._read_homing()
        self._has_our_zero = (
            found[:2] == self._homing[:2] and abs(found.offset - offset) <= 0.01 * stage.counts_per_deg
        )

    def rotate(self, angle_deg: float, on_angle: OnPosition | None = None) -> None:
        self._waiting.begin()
        start_deg = self.angle_deg()
        arrival = Arrival(start_deg, angle_deg, self._tolerance_deg, 2.0 / self._stage.counts_per_deg)
        self._move(
            codec.encode_move(round(angle_deg * self._stage.counts_per_deg)),
            Id.MOVED,
            (abs(angle_deg - start_deg) + 2.0 * abs(self._backlash_deg)) / self._deg_per_s,
            lambda: arrival(self.angle_deg()),
            on_angle,
        )

    def turn_span_deg(self, start_deg: float, angle_deg: float) -> tuple[float, float]:
        """A move against the sign of the backlash setting overshoots by that much, and comes back."""
        is_against = (angle_deg - start_deg) * self._backlash_deg < 0.0
        passed_deg = (start_deg, angle_deg, angle_deg - self._backlash_deg * is_against)
        return min(passed_deg), max(passed_deg)

    def angle_deg(self) -> float:
        return median_reading(self._read_angle, f"the {self._name}", self._tolerance_deg)

    def home(self) -> None:
        self._waiting.begin()
        self._has_our_zero = False
        # A K10CR1 forgets these at power-off, and then homes slowly, to another zero.
        request = codec.encode_home_switch(round(self._stage.counts_per_deg)) + codec.encode_homing(
            self._homing
        )
        self._set(request, lambda: self._read_homing() == self._homing, "homing settings")
        self._move(
            codec.encode(Id.HOME, CHANNEL),
            Id.HOMED,
            360.0 / _HOMING_DEG_PER_S,
            lambda: bool(self._status() & HOMED) and abs(self.angle_deg()) <= self._tolerance_deg,
        )
        self._has_our_zero = True

    def needs_homing(self) -> bool:
        """Until it is homed, it counts from wherever it was switched on."""
        return not (self._status() & HOMED and self._has_our_zero)

    def stop(self) -> None:
        self._waiting.stop()
        for _ in range(ATTEMPTS):
            self._link.write(codec.encode(Id.STOP, CHANNEL, 1))
            deadline_s = time.monotonic() + self._options.timeout_s
            while time.monotonic() < deadline_s:
                if not self._is_moving(self._status()):
                    return
                time.sleep(0.01)
        raise DeviceError(f"the {self._name} does not stop; switch it off")

    def _move(
        self,
        request: bytes,
        end: Id,
        travel_s: float,
        has_arrived: Callable[[], bool],
        on_angle: OnPosition | None = None,
    ) -> None:
        """Both a move to a position and homing may be sent again."""
        try:
            for _ in range(ATTEMPTS):
                self._start(request)
                self._await_rest(end, 1.5 * travel_s + self._options.move_timeout_s, on_angle)
                if has_arrived():
                    return
            raise self._failure(f"did not arrive in {ATTEMPTS} tries")
        except DeviceError:
            with contextlib.suppress(DeviceError):
                self.stop()
            raise

    def _await_rest(self, end: Id, allowed_s: float, on_angle: OnPosition | None) -> None:
        started_s = last_motion_s = time.monotonic()
        while time.monotonic() - started_s < allowed_s:
            self._waiting.pause()
            has_ended = end in self._events
            status = self._status()
            self._raise_on_fault()
            if on_angle is not None:
                on_angle(median_reading(self._read_angle, self._name))
            if status & MOTION_ERROR:
                raise self._failure("reports a motion error")
            if self._is_moving(status):
                last_motion_s = time.monotonic()
                # A stop that it reported before this motion was an earlier one.
                self._events.pop(Id.STOPPED, None)
            elif has_ended:
                return
            elif time.monotonic() - last_motion_s > self._options.timeout_s:
                if Id.STOPPED in self._events:
                    raise self._failure("was stopped in its move", "check its panel")
                # At rest with no word: the command or its answer was lost, and the position tells which.
                return
        raise self._failure(f"is still moving after {allowed_s:.3g} s")

    def _is_moving(self, status: int) -> bool:
        if status & IN_MOTION or not status & JOGGING:
            return bool(status & IN_MOTION)
        # Some units leave their jog bits set at rest.
        before_deg = median_reading(self._read_angle, self._name)
        time.sleep(_STEADY_S)
        return (
            abs(median_reading(self._read_angle, self._name) - before_deg) >= _SLOWEST_DEG_PER_S * _STEADY_S
        )

    def _failure(self, what: str, cure: str = "look for an obstruction") -> DeviceError:
        status = self._status()
        if not status & ENABLED:
            cure = "its motor is off; restart it"
        elif status & AT_SWITCH:
            cure = "it is at a limit switch; run `labctl check --home`, which sets its switches for turning"
        return DeviceError(f"the {self._name} {what}; {cure}")

    def _usable_speed(self) -> float:
        """The speed that the unit has, in °/s, unless moves would hang at it."""
        stage = self._stage

        def read() -> Velocity:
            return self._read(Id.REQUEST_VELOCITY, Id.VELOCITY, codec.decode_velocity)

        velocity = read()
        deg_per_s = velocity.top / stage.velocity_per_deg_per_s
        if velocity.acceleration <= 0 or not _SLOWEST_DEG_PER_S <= deg_per_s <= 2.0 * stage.top_deg_per_s:
            self._set(codec.encode_velocity(stage.usual), lambda: read() == stage.usual, "speed")
            deg_per_s = stage.usual.top / stage.velocity_per_deg_per_s
        return min(deg_per_s, stage.top_deg_per_s)

    def _set(self, request: bytes, is_held: Callable[[], bool], what: str) -> None:
        for _ in range(ATTEMPTS):
            self._link.write(request)
            if is_held():
                return
        raise DeviceError(f"the {self._name} does not keep its {what}; switch it off and on")

    def _read_angle(self) -> float:
        return codec.decode_position(self._ask(Id.REQUEST_POSITION, Id.POSITION)) / self._stage.counts_per_deg

    def _read_homing(self) -> Homing:
        return self._read(Id.REQUEST_HOMING, Id.HOMING, codec.decode_homing)

    def _read(self, request: Id, answer: Id, decode: Callable[[bytes], Setting]) -> Setting:
        return agreed(lambda: decode(self._ask(request, answer)), f"the {self._name}")


class FlipMount(AptController):
    def __init__(self, link: Link, options: FlipMountOptions, clock: Clock) -> None:
        # Some firmware calls itself MFF002.
        super().__init__(link, options, ("MFF101", "MFF102", "MFF002"), clock)
        self._positions = {True: options.in_position, False: 3 - options.in_position}

    def set_inserted(self, inserted: bool) -> None:
        self._waiting.begin()
        if self.is_inserted() == inserted:
            return
        # The request names its position, so it may be sent again.
        for _ in range(ATTEMPTS):
            self._start(codec.encode(Id.JOG, CHANNEL, self._positions[inserted]))
            sent_s = time.monotonic()
            while time.monotonic() - sent_s < self._options.move_timeout_s:
                self._waiting.pause()
                place = self.is_inserted()
                self._raise_on_fault()
                if place == inserted:
                    return
                if place is not None and time.monotonic() - sent_s > self._options.timeout_s:
                    break
            else:
                break
        raise DeviceError(f"the {self._name} did not arrive; look for an obstruction")

    def is_inserted(self) -> bool | None:
        bits = self._status() & AT_SWITCH
        return next((inserted for inserted, at in self._positions.items() if bits == _AT_POSITION[at]), None)

    def home(self) -> None:
        """It senses its two positions, and needs no reference."""

    def stop(self) -> None:
        """A flip is left to finish: half way, the mount holds nothing in a known place."""
        self._waiting.stop()
