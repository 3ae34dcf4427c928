"""A rotator, and anything with two places, on an INDI server: by the standard names or by MagAO-X's."""

import contextlib
import math

from labctl.bench.backend import BackendContext
from labctl.bench.clock import Clock
from labctl_drivers.links.indi import IndiDevice, IndiOptions
from labctl_drivers.links.indi_setting import Scale, Setting
from labctl_drivers.stages.motion import OnPosition, Waiting, claim_unit
from labctl_drivers.stages.paired_options import IndiRotatorOptions, IndiSlotOptions

_STOP = {"ROTATOR_ABORT_MOTION": "ABORT", "stop": "request"}
_HOME = {"ROTATOR_HOME": "HOME", "home": "request"}
#: An Elliptec's readings at rest differ by this much.
_SCATTER_DEG = 0.02
_SLOT_TOLERANCE = 0.01


def claimed_device(
    options: IndiOptions, needed: str, part: str, context: BackendContext, held: contextlib.ExitStack
) -> IndiDevice:
    claim_unit(f"{options.name}.{needed} at {options.address}", part, context, held)
    return held.enter_context(contextlib.closing(IndiDevice(options, needed)))


class IndiRotator:
    def __init__(
        self, device: IndiDevice, options: IndiRotatorOptions, tolerance_deg: float, clock: Clock
    ) -> None:
        self._device, self._options = device, options
        self._angle = Setting(device, options.property, Scale(tolerance_deg, _SCATTER_DEG, 360.0), options)
        self._waiting = Waiting(clock)
        self.describe, self.require_unmoved = device.describe, self._angle.require_unmoved
        #: The device counts within one turn. Its angles are given as near to this as they can be.
        self._near_deg = self._angle.read()

    def rotate(self, angle_deg: float, on_angle: OnPosition | None = None) -> None:
        self._waiting.begin()
        follow = on_angle and (lambda at_deg: on_angle(self._unwound(at_deg)))
        self._near_deg = self._unwound(self._angle.latest())
        self._angle.move(angle_deg % 360.0, self._waiting.check, follow)
        self._near_deg = angle_deg

    def turn_span_deg(self, start_deg: float, angle_deg: float) -> tuple[float, float]:
        """Some rotators take the short way, and some never pass their zero. INDI does not tell which."""
        travel_deg = angle_deg % 360.0 - self._angle.latest()
        if abs(travel_deg) >= 180.0:
            return start_deg - 360.0, start_deg + 360.0
        return start_deg + min(travel_deg, 0.0), start_deg + max(travel_deg, 0.0)

    def angle_deg(self) -> float:
        return self._unwound(self._angle.read())

    def home(self) -> None:
        """One that cannot home only turns to its zero."""
        self._waiting.begin()
        if button := self._device.press(_HOME):
            self._device.read(button)

            def has_homed() -> bool:
                self._waiting.check()
                state = self._device.latest(button).state
                if state == "Alert":
                    raise self._device.failure("could not home; look at its log")
                return state != "Busy" and self._device.fsm_state not in ("HOMING", "NOTHOMED")

            self._device.wait(has_homed, "does not finish homing", self._options.move_timeout_s)
        self.rotate(0.0)

    def needs_homing(self) -> bool:
        return self._device.fsm_state == "NOTHOMED"

    def stop(self) -> None:
        self._waiting.stop()
        is_moving = math.isnan(self._angle.resting_value()) or self._device.fsm_state == "HOMING"
        if (is_moving or self._angle.is_unfinished) and self._device.press(_STOP):
            self._device.wait(
                lambda: self._device.latest(self._options.property).state != "Busy",
                "does not stop; switch it off",
            )

    def _unwound(self, at_deg: float) -> float:
        return self._near_deg + math.remainder(at_deg - self._near_deg, 360.0)


class IndiInserter:
    def __init__(self, device: IndiDevice, options: IndiSlotOptions, clock: Clock) -> None:
        slots = (options.out_slot, options.in_slot)
        names = tuple(slot for slot in slots if isinstance(slot, str))
        #: The values of the property when it is out, and in.
        self._places = (0.0, 1.0) if names else tuple(map(float, slots))
        self.setting = Setting(device, options.property, Scale(_SLOT_TOLERANCE, choices=names), options)
        self._waiting = Waiting(clock)
        self.describe, self.require_unmoved = device.describe, self.setting.require_unmoved

    def set_inserted(self, inserted: bool, is_stoppable: bool = True) -> None:
        if is_stoppable:
            self._waiting.begin()
        self.setting.reach(self._places[inserted], self._waiting.check if is_stoppable else lambda: None)

    def is_inserted(self) -> bool | None:
        value = self.setting.resting_value()
        return next((bool(at) for at in (0, 1) if abs(value - self._places[at]) <= _SLOT_TOLERANCE), None)

    def home(self) -> None:
        """That is left to its own software."""

    def stop(self) -> None:
        """A move is left to finish: half way, it holds nothing in a known place."""
        self._waiting.stop()
