"""A motor and a flip mount of a catkit2 testbed, as the halves of a `paired` stage."""

import math
from typing import Literal

import numpy as np
from pydantic import Field

from labctl.bench.clock import Clock
from labctl.errors import DeviceError, InputError, LimitError
from labctl_drivers.links.catkit2 import Service, ServiceOptions, ServiceStream
from labctl_drivers.links.streams import Watched
from labctl_drivers.stages.motion import OnPosition, Waiting


class CatkitMoverOptions(ServiceOptions):
    model: Literal["catkit2"]
    """A service of a catkit2 testbed."""
    move_timeout_s: float = Field(default=60.0, gt=0.0, le=3600.0)
    """The wait for one move."""


class CatkitRotatorOptions(CatkitMoverOptions):
    """labctl never homes it, since that call would hold up a stop: `home` only turns it to 0.

    catkit2's service for Thorlabs' cubes takes only linear stages, so it needs a Newport XPS or the like.
    """

    motor: str | None = None
    """Its name in a service that drives several, as a Newport XPS does. Its positions must be degrees."""
    still_s: float = Field(default=1.5, gt=0.0, le=60.0)
    """A move ends when the position has stood for this long. Make it longer than the service's updates."""


class CatkitFlipOptions(CatkitMoverOptions):
    in_name: str = "in_beam"
    """The service's name for the position in which the polarizer is in the beam."""
    out_name: str = "out_of_beam"
    """And for the other."""


class _Mover:
    def __init__(self, options: CatkitMoverOptions, command: str, position: str, clock: Clock) -> None:
        self._service, self._timeout_s = Service(options), options.move_timeout_s
        self._command = Watched(ServiceStream(self._service, command))
        self._position = ServiceStream(self._service, position)
        self._waiting = Waiting(clock)

    def describe(self) -> str:
        return f"{self._service.name} ({self._command.stream.name})"

    def require_unmoved(self) -> None:
        if self._command.was_written():
            raise DeviceError(f"another program moved {self._service.name}; stop it, and resume")

    def _begin(self, position: float) -> None:
        self._waiting.begin()
        self._command.write(np.array([position]))

    def _pause(self, position: float) -> None:
        if self._waiting.elapsed_s > self._timeout_s:
            raise DeviceError(
                f"{self._service.name} is at {self._position.number():g}, not {position:g}, after "
                f"{self._timeout_s:g} s; look for an obstruction, and at catkit2's log"
            )
        self._waiting.pause()


class CatkitRotator(_Mover):
    def __init__(self, options: CatkitRotatorOptions, tolerance_deg: float, clock: Clock) -> None:
        prefix = f"{options.motor.lower()}_" if options.motor else ""
        super().__init__(options, f"{prefix}command", f"{prefix}current_position", clock)
        config = self._service.config
        if config.get("unit", "deg") != "deg":
            raise InputError(f"{self._service.name} moves in {config['unit']}; name a motor that turns")
        self._range_deg = config.get("min_position", -math.inf), config.get("max_position", math.inf)
        self._tolerance_deg, self._still_s = tolerance_deg, options.still_s
        #: Whole turns, by which labctl's angles exceed the motor's.
        self._turns_deg = 0.0
        self._is_moving = False

    def angle_deg(self) -> float:
        return self._position.number() + self._turns_deg

    def turn_span_deg(self, start_deg: float, angle_deg: float) -> tuple[float, float]:
        end_deg = self._in_range(angle_deg) + self._turns_deg
        return min(start_deg, end_deg), max(start_deg, end_deg)

    def rotate(self, angle_deg: float, on_angle: OnPosition | None = None) -> None:
        target_deg, start_deg = self._in_range(angle_deg), self._position.number()
        self._is_moving = True
        self._begin(target_deg)
        rest_deg, rest_s = start_deg, 0.0
        while True:
            self._pause(target_deg)
            at_deg = self._position.number()
            # The service does not say when a move ends, and repeats a position until it reads a new one.
            if has_moved := abs(at_deg - rest_deg) > self._tolerance_deg / 100:
                rest_deg, rest_s = at_deg, self._waiting.elapsed_s
            is_there = abs(at_deg - target_deg) <= self._tolerance_deg
            if on_angle is not None and (has_moved or is_there):
                on_angle(at_deg + self._turns_deg)
            if is_there and self._waiting.elapsed_s - rest_s >= self._still_s:
                break
        self._is_moving, self._turns_deg = False, angle_deg - target_deg

    def home(self) -> None:
        """Only turns to zero: catkit2's homing would hold up every thread, an emergency stop's included."""
        self.rotate(0.0)

    def needs_homing(self) -> bool:
        return False

    def stop(self) -> None:
        """The service has no stop, so the motor is sent to where it was last seen."""
        self._waiting.stop()
        if self._is_moving:
            self._command.write(self._position.read())
            self._is_moving = False

    def _in_range(self, angle_deg: float) -> float:
        """The service passes over any other position, and says so only in its log."""
        lowest_deg, highest_deg = self._range_deg
        for turns in (0, 1, -1, 2, -2):
            if lowest_deg <= (position_deg := angle_deg + 360.0 * turns) <= highest_deg:
                return position_deg
        raise LimitError(
            f"{angle_deg:g}° refused: {self._service.name} turns {lowest_deg}° to {highest_deg}°"
        )


class CatkitFlipMount(_Mover):
    def __init__(self, options: CatkitFlipOptions, clock: Clock) -> None:
        super().__init__(options, "commanded_position", "current_position", clock)
        self._places = {
            True: self._resolved(options.in_name),
            False: self._resolved(options.out_name),
        }
        if self._places[True] == self._places[False]:
            raise InputError(f"in_name and out_name are one place of {self._service.name}; correct one")

    def set_inserted(self, inserted: bool) -> None:
        self._begin(self._places[inserted])
        while self.is_inserted() is not inserted:
            self._pause(self._places[inserted])

    def is_inserted(self) -> bool | None:
        position = self._position.number()
        return next((inserted for inserted, place in self._places.items() if place == position), None)

    def home(self) -> None:
        """There is nothing to home."""

    def stop(self) -> None:
        """A flip cannot be stopped."""
        self._waiting.stop()

    def _resolved(self, name: str) -> float:
        """A name may stand for another."""
        positions, place = self._service.config.get("positions", {}), name
        for _ in positions:
            place = positions.get(place, place)
        if not isinstance(place, int):
            raise InputError(
                f"{self._service.name} has no position {name}; choose from {', '.join(positions)}"
            )
        return place
