"""Thorlabs APT: a KDC101 with a PRM1Z8, a K10CR1, and the MFF101 flip mount."""

import contextlib
import time
from collections.abc import Callable
from typing import NamedTuple

from labctl.bench.clock import Clock
from labctl.errors import DeviceError, LimitError
from labctl_drivers import apt_codec as codec
from labctl_drivers.apt_codec import CHANNEL, Id
from labctl_drivers.link import Link
from labctl_drivers.motion import Arrival, Waiting
from labctl_drivers.readings import ATTEMPTS, agreed, median_reading
from labctl_drivers.stage_options import AptOptions, AptRotatorOptions, FlipMountOptions

BAUD_RATE = 115200
_PURGE_PAUSE_S = 0.05
_IN_MOTION, _HOMED, _MOTION_ERROR, _ENABLED = 0x2F0, 0x400, 0x4000, 0x80000000
_AT_POSITION = {1: 0x1, 2: 0x2}
_SLOWEST_DEG_PER_S = 0.05


class _Scale(NamedTuple):
    counts_per_deg: float
    velocity_per_deg_per_s: float
    top_deg_per_s: float


_SCALES = {
    "kdc101": _Scale(1919.6418578623391, 42941.66, 25.0),
    "k10cr1": _Scale(409600 / 3, 7329109.0, 10.0),
}


class _Controller:
    def __init__(self, link: Link, options: AptOptions, models: tuple[str, ...], clock: Clock) -> None:
        self._link = link
        self._options = options
        self._waiting = Waiting(clock)
        self._name = f"{models[0]} on {link.port}"
        #: What the unit said unasked since the present move began, by id.
        self._events: dict[int, bytes] = {}
        time.sleep(_PURGE_PAUSE_S)
        link.discard_input()
        time.sleep(_PURGE_PAUSE_S)
        link.raise_rts()
        link.write(codec.encode(Id.NO_FLASH_PROGRAMMING) + codec.encode(Id.STOP_AUTOMATIC_STATUS))
        self._model, self._serial = agreed(
            lambda: codec.decode_info(self._ask(Id.REQUEST_INFO, Id.INFO, channel=0)), f"the {self._name}"
        )
        if self._model not in models:
            raise DeviceError(f"expected a {self._name}, found a {self._model}; check `port`")
        if options.serial not in (None, str(self._serial)):
            raise DeviceError(f"the {self._name} has serial {self._serial}; check `port` and `serial`")
        link.write(codec.encode(Id.ENABLE, CHANNEL, 1))

    def describe(self) -> str:
        return f"Thorlabs {self._model} {self._serial}"

    def _status(self) -> int:
        return agreed(
            lambda: (
                codec.decode_status(self._ask(Id.REQUEST_STATUS, Id.STATUS))
                & (_IN_MOTION | _HOMED | _MOTION_ERROR | _ENABLED | 0x3)
            ),
            f"the status of the {self._name}",
        )

    def _start(self, request: bytes) -> None:
        with self._link.lock:
            self._link.receive_waiting()
            while codec.take_message(self._link.pending):
                pass
            self._events.clear()
            self._waiting.check()
            self._link.write(request)

    def _raise_on_fault(self) -> None:
        for fault in (Id.DESCRIBED_FAULT, Id.FAULT):
            if fault in self._events:
                text = codec.decode_fault(self._events.pop(fault))
                raise DeviceError(f"the {self._name} reports {text}; look for an obstruction, and restart it")

    def _ask(self, request: Id, answer: Id, channel: int = CHANNEL) -> bytes:
        for _ in range(ATTEMPTS):
            with self._link.lock:
                self._link.receive_waiting()
                self._take(None)
                # Without the keep-alive, the unit stops reporting the ends of moves.
                self._link.write(codec.encode(Id.KEEP_ALIVE) + codec.encode(request, channel))
                deadline_s = time.monotonic() + self._options.timeout_s
                while time.monotonic() < deadline_s:
                    self._link.receive()
                    if (payload := self._take(answer)) is not None:
                        return payload
                # A torn message would swallow the start of the next.
                self._link.discard_input()
        raise DeviceError(f"no valid answer from the {self._name}; check its power and `port`")

    def _take(self, wanted: Id | None) -> bytes | None:
        while (message := codec.take_message(self._link.pending)) is not None:
            if message.id == wanted:
                return message.payload
            self._events[message.id] = message.payload
        return None


class AptRotator(_Controller):
    def __init__(self, link: Link, options: AptRotatorOptions, tolerance_deg: float, clock: Clock) -> None:
        super().__init__(link, options, (options.model.upper(),), clock)
        self._scale = _SCALES[options.model]
        self._tolerance_deg = tolerance_deg
        self._deg_per_s = self._speed(Id.REQUEST_VELOCITY, Id.VELOCITY, codec.decode_top_velocity, "move")
        self._homing_deg_per_s = self._speed(
            Id.REQUEST_HOMING, Id.HOMING, codec.decode_homing_velocity, "home"
        )

    def rotate(self, angle_deg: float) -> None:
        if not abs(angle_deg) <= 3600.0:
            raise LimitError(f"{angle_deg}° is out of the range of the {self._name}")
        self._waiting.begin()
        start_deg = self.angle_deg()
        arrival = Arrival(start_deg, angle_deg, self._tolerance_deg, 2.0 / self._scale.counts_per_deg)
        self._move(
            codec.encode_move(round(angle_deg * self._scale.counts_per_deg)),
            Id.MOVED,
            abs(angle_deg - start_deg) / self._deg_per_s,
            lambda: arrival(self.angle_deg()),
        )

    def angle_deg(self) -> float:
        counts = median_reading(
            lambda: codec.decode_position(self._ask(Id.REQUEST_POSITION, Id.POSITION)),
            f"the {self._name}",
            self._tolerance_deg * self._scale.counts_per_deg,
        )
        return counts / self._scale.counts_per_deg

    def home(self) -> None:
        self._waiting.begin()
        self._move(
            codec.encode(Id.HOME, CHANNEL),
            Id.HOMED,
            360.0 / self._homing_deg_per_s,
            lambda: not self.needs_homing() and abs(self.angle_deg()) <= self._tolerance_deg,
        )

    def needs_homing(self) -> bool:
        """Until it is homed, it counts from wherever it was switched on."""
        return not self._status() & _HOMED

    def stop(self) -> None:
        self._waiting.stop()
        for _ in range(ATTEMPTS):
            self._link.write(codec.encode(Id.STOP, CHANNEL, 1))
            deadline_s = time.monotonic() + self._options.timeout_s
            while time.monotonic() < deadline_s:
                if not self._status() & _IN_MOTION:
                    return
                time.sleep(0.01)
        raise DeviceError(f"the {self._name} does not stop; switch it off")

    def _move(self, request: bytes, end: Id, travel_s: float, has_arrived: Callable[[], bool]) -> None:
        """Both a move to a position and homing may be sent again."""
        try:
            for _ in range(ATTEMPTS):
                self._start(request)
                self._await_rest(end, 1.5 * travel_s + self._options.move_timeout_s)
                if has_arrived():
                    return
            cause = "look for an obstruction" if self._status() & _ENABLED else "its motor is off; restart it"
            raise DeviceError(f"the {self._name} did not arrive in {ATTEMPTS} tries; {cause}")
        except DeviceError:
            with contextlib.suppress(DeviceError):
                self.stop()
            raise

    def _await_rest(self, end: Id, allowed_s: float) -> None:
        started_s = last_motion_s = time.monotonic()
        while time.monotonic() - started_s < allowed_s:
            self._waiting.pause()
            has_ended = end in self._events
            status = self._status()
            self._raise_on_fault()
            if status & _MOTION_ERROR:
                raise DeviceError(f"the {self._name} reports a motion error; look for an obstruction")
            if status & _IN_MOTION:
                last_motion_s = time.monotonic()
                # A stop that it reported before this motion was an earlier one.
                self._events.pop(Id.STOPPED, None)
            elif has_ended:
                return
            elif time.monotonic() - last_motion_s > self._options.timeout_s:
                if Id.STOPPED in self._events:
                    raise DeviceError(f"the {self._name} was stopped in its move; check its limits and panel")
                # At rest with no word: the command or its answer was lost, and the position tells which.
                return
        raise DeviceError(
            f"the {self._name} is still moving after {allowed_s:.3g} s; look for an obstruction"
        )

    def _speed(self, request: Id, answer: Id, decode: Callable[[bytes], int], verb: str) -> float:
        velocity = agreed(lambda: decode(self._ask(request, answer)), f"the {self._name}")
        deg_per_s = velocity / self._scale.velocity_per_deg_per_s
        if not _SLOWEST_DEG_PER_S <= deg_per_s <= 2.0 * self._scale.top_deg_per_s:
            raise DeviceError(
                f"the {self._name} is set to {verb} at {deg_per_s:.3g}°/s, and would hang; "
                "set its stage and speeds in Kinesis, and have it keep them"
            )
        return min(deg_per_s, self._scale.top_deg_per_s)


class FlipMount(_Controller):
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
        bits = self._status() & 0x3
        return next((inserted for inserted, at in self._positions.items() if bits == _AT_POSITION[at]), None)

    def home(self) -> None:
        """It senses its two positions, and needs no reference."""

    def stop(self) -> None:
        """A flip is left to finish: half way, the mount holds nothing in a known place."""
        self._waiting.stop()
