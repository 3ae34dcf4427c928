"""The guard of a polarizer stage: lowers the light before a move that opens, and follows each turn."""

import contextlib
import math
from dataclasses import replace
from typing import Any, Literal

from labctl.bench.devices import PolarizerStage, WatchedStage
from labctl.bench.guard.light import GuardedLaser, StageState, is_crossed
from labctl.bench.guard.sentry import Sentry
from labctl.bench.guard.supervisor import Guard, Supervisor
from labctl.errors import DeviceError, LimitError

MAX_ANGLE_DEG = 720.0
#: A servo may overshoot a little. A stage this far off its path, beyond its tolerance, is running away.
_STRAY_DEG = 1.0


class GuardedStage(Guard[PolarizerStage]):
    def __init__(
        self,
        role: Literal["polarizer", "analyzer"],
        device: PolarizerStage,
        supervisor: Supervisor,
        laser: GuardedLaser,
        stages: dict[str, StageState],
        sentry: Sentry,
    ) -> None:
        super().__init__(role, device, supervisor)
        self._laser = laser
        self._stages = stages
        self._sentry = sentry
        self._watched = device if isinstance(device, WatchedStage) else None
        self._tolerance_deg: float = getattr(supervisor.settings, role).tolerance_deg
        self._is_fixed: bool = getattr(supervisor.settings, role).is_fixed
        #: How often it was homed since the bench opened. Each homing moves its zero a little.
        self.homings = 0
        laser.stage_readers.append(self._read_place)
        if getattr(device, "allows_polling", False):
            laser.polled_stage_readers[role] = self._read_place

    @property
    def state(self) -> StageState:
        return self._stages[self.role]

    @property
    def commanded_deg(self) -> float | None:
        """The last angle commanded. None before the first, after homing, and after a failed move."""
        return self.state.commanded_deg

    def set_inserted(self, inserted: bool) -> None:
        """Does not move a stage that is already there."""
        inserted = self._switch(inserted, "inserted")
        if self._is_fixed and not inserted:
            raise LimitError(f"{self.role} command refused: it is fixed in the beam; turn the pair parallel")
        with self._command():
            if self._read_inserted() != inserted:
                with self._sentry.opening(), self._talking():
                    self._update(inserted=None)
                    self._device.set_inserted(inserted)
                    if self._device.is_inserted() != inserted:
                        way = "into" if inserted else "out of"
                        raise DeviceError(f"it did not move {way} the beam; look for an obstruction")
                self._update(inserted=inserted)
                self._supervisor.note_move()
            self._tell("set_inserted", inserted=inserted)

    def rotate(self, angle_deg: float) -> None:
        angle_deg = self._number(angle_deg, "the angle")
        if abs(angle_deg) > MAX_ANGLE_DEG:
            raise LimitError(f"{self.role} angle {angle_deg:g}° refused: stay within ±{MAX_ANGLE_DEG:g}°")
        with self._command():
            if self._needs_homing():
                self.home()
            # A turn that gives no positions must not add its silence to the time since the last round.
            self._laser.keep_cap()
            # The path starts at the stage's own count, which may be whole turns from the last command.
            start_deg = self._read_angle()
            if self._watched is None:
                span_deg = min(start_deg, angle_deg), max(start_deg, angle_deg)
            else:
                span_deg = self._watched.turn_span_deg(start_deg, angle_deg)
            with self._sentry.turning_crossed() if self._stays_crossed(*span_deg) else self._sentry.opening():
                reported_deg = self._turn(angle_deg, span_deg)
            self._supervisor.note_move()
            self._tell("rotate", angle_deg=angle_deg, reported_deg=reported_deg)

    def home(self) -> None:
        with self._command():
            with self._sentry.opening(), self._talking():
                self._update(inserted=None, commanded_deg=None, reported_deg=None)
                self.homings += 1
                self._device.home()
            self._supervisor.note_move()
            self._read_inserted()
            self._tell("home", reported_deg=self._read_angle())

    def is_inserted(self) -> bool | None:
        """None for a stage that is moved by hand and has not yet been placed."""
        with self._alone():
            inserted = self._read_inserted()
        self._tell("is_inserted", inserted=inserted)
        return inserted

    def angle_deg(self) -> float:
        with self._alone():
            angle_deg = self._read_angle()
        self._tell("angle_deg", angle_deg=angle_deg)
        return angle_deg

    def return_to(self, state: StageState) -> None:
        """Turn to a recorded angle, unless the stage still reports what it did then."""
        if state.commanded_deg is None:
            return
        with self._command():
            # A move would add the stage's repeatability to an angle that is still the calibrated one.
            scatter_deg = min(self._tolerance_deg, 0.01)
            then_deg = state.commanded_deg if state.reported_deg is None else state.reported_deg
            now_deg = self._read_angle()
            moved_deg = abs(math.remainder(now_deg - then_deg, 360.0))
            is_unmoved = self.state.reported_deg is not None and moved_deg <= scatter_deg
            if is_unmoved and self._is_near(now_deg, state.commanded_deg):
                self._update(commanded_deg=state.commanded_deg)
            else:
                self.rotate(state.commanded_deg)

    def _turn(self, angle_deg: float, span_deg: tuple[float, float]) -> float:
        """Returns the angle that the stage reports at the end."""
        self._update(commanded_deg=None, reported_deg=None)
        with self._talking():
            if self._watched is None:
                self._device.rotate(angle_deg)
            else:
                self._watched.rotate_watched(angle_deg, lambda at_deg: self._follow(at_deg, span_deg))
            reported_deg = float(self._device.angle_deg())
            if not self._is_near(reported_deg, angle_deg):
                raise DeviceError(
                    f"it reports {reported_deg:.4f}° after a move to {angle_deg:.4f}°, beyond "
                    f"{self.role}.tolerance_deg; look for an obstruction, and home it"
                )
        self._update(commanded_deg=angle_deg, reported_deg=reported_deg)
        return reported_deg

    def _follow(self, at_deg: float, span_deg: tuple[float, float]) -> None:
        """Judges one position of a turn that is under way."""
        margin_deg = self._tolerance_deg + _STRAY_DEG
        if not span_deg[0] - margin_deg <= at_deg <= span_deg[1] + margin_deg:
            # Before the driver hears of it, since a motor can be slow to stop. The safe state tries again.
            with contextlib.suppress(Exception):
                self._laser.enter_safe_state()
            raise DeviceError(
                f"it reached {at_deg:.2f}° in a turn that should stay between {span_deg[0]:.2f}° and "
                f"{span_deg[1]:.2f}°; switch its controller off and on, and home it"
            )
        if self._laser.may_be_bright() and self._sentry.begin_round():
            for role, read in self._laser.polled_stage_readers.items():
                (self._read_inserted if role == self.role else read)()
        if self._is_crossed_at(at_deg):
            self._sentry.note_crossed()
        else:
            self._sentry.dim()

    def _read_place(self) -> None:
        self._read_inserted()
        self._read_angle()

    def _read_inserted(self) -> bool | None:
        with self._talking():
            inserted = getattr(self._device, "is_inserted", lambda: None)()
        # A stage that says that it is out is believed, whatever the bench file says.
        self._observe(inserted=(self._is_fixed or None) if inserted is None else bool(inserted))
        return self.state.inserted

    def _read_angle(self) -> float:
        needs_homing = self._needs_homing()
        with self._talking():
            angle_deg = float(self._device.angle_deg())
            if not math.isfinite(angle_deg):
                raise DeviceError(f"it reports an angle of {angle_deg}; restart it and home it")
        commanded_deg = self.commanded_deg
        if commanded_deg is not None and not self._is_near(angle_deg, commanded_deg):
            commanded_deg = None
        # Before homing, the angle says nothing of how much light passes.
        self._observe(commanded_deg=commanded_deg, reported_deg=None if needs_homing else angle_deg)
        return angle_deg

    def _needs_homing(self) -> bool:
        with self._talking():
            needs_homing = bool(getattr(self._device, "needs_homing", bool)())
            if needs_homing and self.commanded_deg is not None:
                self._update(commanded_deg=None, reported_deg=None)
                raise DeviceError("it lost its home, as after a power cut; check its supply, and resume")
        return needs_homing

    def _observe(self, **changes: Any) -> None:
        """Record a reading, and lower the light if it shows that someone opened the pair by hand."""
        allowed_before = self._laser.allowed_power_fraction()
        self._update(**changes)
        if self._laser.allowed_power_fraction() < allowed_before:
            self._laser.lower_for_opening()

    def _update(self, **changes: Any) -> None:
        self._stages[self.role] = replace(self.state, **changes)

    def _is_near(self, reported_deg: float, commanded_deg: float) -> bool:
        difference_deg = (reported_deg - commanded_deg + 180.0) % 360.0 - 180.0
        return abs(difference_deg) <= self._tolerance_deg

    def _stays_crossed(self, low_deg: float, high_deg: float) -> bool:
        """Half a turn ends crossed, but passes through wide open."""
        return (
            self.state.angle_deg is not None
            and high_deg - low_deg <= 2.0 * self._supervisor.settings.analyzer.open_beyond_deg
            and all(map(self._is_crossed_at, (low_deg, (low_deg + high_deg) / 2.0, high_deg)))
        )

    def _is_crossed_at(self, angle_deg: float) -> bool:
        stages = {**self._stages, self.role: replace(self.state, commanded_deg=angle_deg)}
        return is_crossed(self._supervisor.settings, stages["polarizer"], stages["analyzer"])
