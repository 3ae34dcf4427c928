"""One property of an INDI device that labctl moves, and that any other program may move too."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass

from pydantic import Field

from labctl.errors import DeviceError
from labctl_drivers.links.indi import IndiDevice, IndiOptions, Report


class IndiMoverOptions(IndiOptions):
    move_timeout_s: float = Field(default=120.0, gt=0.0, le=3600.0)
    """The wait for one move."""


@dataclass(frozen=True)
class Scale:
    """How the values of a property compare."""

    #: How near counts as there.
    tolerance: float
    #: Readings at rest differ by less than this.
    scatter: float = 0.0
    period: float = math.inf
    #: For a switch: its elements, whose places here are then the values.
    choices: tuple[str, ...] = ()

    def distance(self, one: float, other: float) -> float:
        return abs(math.remainder(one - other, self.period))


class Setting:
    """A standard number has one element. MagAO-X's are written as `target` and read as `current`."""

    def __init__(self, device: IndiDevice, name: str, scale: Scale, options: IndiMoverOptions) -> None:
        self._device, self._name, self._scale, self._options = device, name, scale, options
        found = device.latest(name).values
        self._read_as, self._written_as = ("current", "target") if "target" in found else [*found][:1] * 2
        is_switch = any(isinstance(value, bool) for value in found.values())
        is_usable = len(found) == 1 or {"current", "target"} <= found.keys()
        if not (found.keys() >= set(scale.choices) if scale.choices else is_usable and not is_switch):
            wanted = " and ".join(scale.choices) or "one number"
            raise device.failure(f"has {', '.join(found)} in {name}, not {wanted}; correct the bench file")
        #: Where labctl left it. None while a move of labctl's own has not been seen to end.
        self._left_at: float | None = None
        #: Whether it has stirred since then, even if it came back.
        self.is_disturbed = False
        self.watch_from_here()
        device.watchers[name] = self._watch

    @property
    def is_unfinished(self) -> bool:
        return self._left_at is None

    def latest(self) -> float:
        return self._value(self._device.latest(self._name))

    def read(self) -> float:
        return self._value(self._device.read(self._name))

    def resting_value(self) -> float:
        """NaN while it moves, or reports a fault."""
        report = self._device.read(self._name)
        return math.nan if report.state in ("Busy", "Alert") else self._value(report)

    def await_rest(self) -> float:
        self._device.read(self._name)
        self._device.wait(
            lambda: self._device.latest(self._name).state != "Busy",
            f"is still moving its {self._name}; look for an obstruction",
            self._options.move_timeout_s,
        )
        return self.latest()

    def reach(self, target: float, check: Callable[[], None]) -> None:
        """`move`, unless it rests there. It is asked only if it seems to, lest a question delay the move."""
        readings = (self.latest, self.resting_value)
        if not self.is_unfinished and all(
            self._scale.distance(read(), target) <= self._scale.tolerance for read in readings
        ):
            self.watch_from_here()
        else:
            self.move(target, check)

    def move(
        self,
        target: float,
        check: Callable[[], None],
        on_value: Callable[[float], None] | None = None,
        tolerance: float | None = None,
    ) -> float:
        """Returns where it ends. The command goes once: a second could undo a person's stop.

        `check` is called often, and may raise. `on_value` is told only what is newly reported.
        """
        device, scale = self._device, self._scale
        tolerance = tolerance or scale.tolerance
        seen = device.latest(self._name)
        start, was_unfinished = self._value(seen), self.is_unfinished
        must_stir = was_unfinished or scale.distance(start, target) > scale.scatter
        self._left_at, self.is_disturbed = None, False
        device.send(
            self._name, {scale.choices[int(target)]: True} if scale.choices else {self._written_as: target}
        )
        device.read(self._name)
        moving_s = sent_s = time.monotonic()
        while True:
            check()
            report = device.latest(self._name)
            value, now_s = self._value(report), time.monotonic()
            if report.state == "Alert":
                raise device.failure(f"reports a fault in {self._name}; look at its log")
            if on_value is not None and report is not seen:
                on_value(value)
            seen, is_near = report, scale.distance(value, target) <= tolerance
            # A device may be slow to say that it moves, and until then it shows where it was.
            if scale.distance(value, start) > scale.distance(value, target) or not math.isfinite(start):
                must_stir = False
            if report.state == "Busy":
                moving_s, must_stir = now_s, must_stir and not was_unfinished
            elif is_near and (not must_stir or now_s - moving_s > self._options.timeout_s):
                self._leave_at(value)
                return value
            elif now_s - moving_s > self._options.timeout_s:
                raise device.failure(
                    f"rests with {self._name} at {self._shown(value)}, when sent to {self._shown(target)}; "
                    "look for an obstruction, a limit, or another program that moves it"
                )
            if now_s - sent_s > self._options.move_timeout_s:
                raise device.failure(
                    f"is still moving after {self._options.move_timeout_s:g} s; look for an obstruction"
                )
            device.await_news(self._name, report)

    def watch_from_here(self) -> None:
        self._leave_at(self.latest())

    def require_unmoved(self) -> None:
        """Once for each disturbance. Afterwards it is watched where it now is."""
        self._device.latest(self._name)
        if self.is_unfinished:
            self.watch_from_here()
        if self.is_disturbed:
            self.watch_from_here()
            raise DeviceError(
                f"{self._name} of {self._device.label} changed with no command from labctl; "
                "stop the program that moves it, and resume"
            )

    def _leave_at(self, value: float) -> None:
        with self._device.news:
            self._left_at, self.is_disturbed = value, False
            self._watch(self._device.latest(self._name))

    def _watch(self, report: Report) -> None:
        if self._left_at is not None:
            value = self._value(report)
            is_still_unknown = math.isnan(value) and math.isnan(self._left_at)
            is_there = is_still_unknown or self._scale.distance(value, self._left_at) <= self._scale.tolerance
            self.is_disturbed |= report.state == "Busy" or not is_there

    def _value(self, report: Report) -> float:
        if choices := self._scale.choices:
            return next((float(at) for at, choice in enumerate(choices) if report.values[choice]), math.nan)
        return float(report.values[self._read_as])

    def _shown(self, value: float) -> str:
        if not math.isfinite(value):
            return "no known place"
        return self._scale.choices[int(value)] if self._scale.choices else f"{value:g}"
