"""The guard of the laser, and the rule that caps the power while the polarizers are open."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass

from labctl.bench.devices import Laser
from labctl.bench.guard.supervisor import Guard, Supervisor
from labctl.bench.settings import BenchSettings
from labctl.errors import Aborted, DeviceError, LimitError, UnsafeError

# Lasers take their power in steps of a thousandth of full scale.
_POWER_STEP = 1e-3


@dataclass(frozen=True)
class StageState:
    """None stands for not known: never set, or lost in a move that did not finish."""

    inserted: bool | None = None
    commanded_deg: float | None = None
    reported_deg: float | None = None

    @property
    def angle_deg(self) -> float | None:
        return self.reported_deg if self.commanded_deg is None else self.commanded_deg


def is_crossed(settings: BenchSettings, polarizer: StageState, analyzer: StageState) -> bool:
    """Whether the pair is known to block the beam."""
    if not (polarizer.inserted and analyzer.inserted):
        return False
    if polarizer.angle_deg is None or analyzer.angle_deg is None:
        return False
    polarizer_deg = math.remainder(polarizer.angle_deg - settings.polarizer.aligned_deg, 180.0)
    analyzer_deg = math.remainder(analyzer.angle_deg - settings.analyzer.crossed_deg, 180.0)
    limit_deg = settings.analyzer.open_beyond_deg
    return (
        max(abs(polarizer_deg), abs(analyzer_deg)) <= limit_deg
        and abs(analyzer_deg - polarizer_deg) <= limit_deg + settings.polarizer.tolerance_deg
    )


class GuardedLaser(Guard[Laser]):
    def __init__(self, device: Laser, supervisor: Supervisor, stages: dict[str, StageState]) -> None:
        super().__init__("laser", device, supervisor)
        self._stages = stages
        #: Each asks a stage where it is, since someone may have moved it by hand.
        self.stage_readers: list[Callable[[], None]] = []
        #: Those of them that may be called at any time, by role.
        self.polled_stage_readers: dict[str, Callable[[], None]] = {}
        self._allows_polling = bool(getattr(device, "allows_polling", False))
        #: It is switched by hand, so the safe state cannot switch it off.
        self.needs_operator = bool(getattr(device, "needs_operator", False))
        #: Each is told when the emission is switched, as a shutter may be.
        self.followers: list[Callable[[bool], None]] = []
        #: Each is called before emission starts, and may refuse it.
        self.emission_checks: list[Callable[[], None]] = []
        #: As last commanded, whatever a person has done since. The safe state forgets both.
        self.commanded_emitting = False
        self.commanded_power_fraction: float | None = None
        #: As last commanded or read.
        self.known_emitting = False
        self.known_power_fraction: float | None = None

    def allowed_power_fraction(self) -> float:
        """The highest power that the guard accepts with the polarizers as they are."""
        settings = self._supervisor.settings
        if is_crossed(settings, self._stages["polarizer"], self._stages["analyzer"]):
            return settings.laser.max_power_fraction
        return self._open_power_fraction()

    def set_power(self, fraction: float) -> None:
        fraction = self._number(fraction, "the power fraction")
        limits = self._supervisor.settings.laser
        with self._command():
            if not limits.min_power_fraction <= fraction <= limits.max_power_fraction:
                raise LimitError(
                    f"laser power {fraction:g} refused: ask for {limits.min_power_fraction:g} to "
                    f"{limits.max_power_fraction:g} (laser.min_power_fraction, laser.max_power_fraction)"
                )
            if fraction > self._open_power_fraction():
                self._read_stages()
            if fraction > self.allowed_power_fraction():
                raise LimitError(
                    f"laser power {fraction:g} refused: laser.max_open_power_fraction is "
                    f"{limits.max_open_power_fraction:g}; insert and cross the polarizers first"
                )
            self.look_for_stop()
            if fraction > self._read_power() + _POWER_STEP:
                self._supervisor.hold.refuse(f"laser power {fraction:g}")
            self._send_power(fraction)

    def set_emission(self, on: bool) -> None:
        if not self._switch(on, "emission"):
            with self._alone():
                # Afterwards nothing could tell that a person had been first.
                self.look_for_stop()
                if self.known_emitting:
                    self._read_power()
                self._send_emission(False)
                if self.commanded_power_fraction is not None:
                    # Some lasers drop their setting as they go off, which is nobody's doing.
                    commanded, self.commanded_power_fraction = self.commanded_power_fraction, None
                    self.commanded_power_fraction = min(commanded, self._read_power())
            return
        with self._command():
            self.require_interlock()
            self._read_stages()
            # The laser remembers its last user's power.
            self._lower_to(self.allowed_power_fraction())
            for check in self.emission_checks:
                check()
            self.look_for_stop()
            self._supervisor.hold.refuse("emission")
            self._send_emission(True)

    def is_emitting(self) -> bool:
        with self._alone():
            emitting = self._read_emitting()
        self._tell("is_emitting", on=emitting)
        return emitting

    def look_for_stop(self) -> None:
        """Place the hold if emission that labctl started has ended."""
        with self._alone():
            if self._should_emit():
                self._read_emitting()

    def lift_hold(self) -> None:
        """Only at a person's word."""
        if self._supervisor.hold.reason:
            # What the person left is now the setting, or the next reading would hold the bench again.
            self.commanded_power_fraction = None
            self._supervisor.hold.lift()

    def power_fraction(self) -> float:
        with self._alone():
            fraction = self._read_power()
        self._tell("power_fraction", fraction=fraction)
        return fraction

    def is_interlock_closed(self) -> bool:
        with self._alone(), self._talking():
            closed = self._read_interlock()
        if not closed and self.known_emitting:
            self._supervisor.make_safe()
        self._tell("is_interlock_closed", closed=closed)
        return closed

    def require_interlock(self) -> None:
        """Raise UnsafeError, from the safe state, unless the interlock is closed."""
        with self._alone(), self._talking(UnsafeError):
            if not self._read_interlock():
                raise UnsafeError("the interlock is open; close the door, check the key, and reset the laser")

    def lower_for_opening(self) -> float:
        """Bring the power under the cap for open polarizers. Returns what it was."""
        return self._lower_to(self._open_power_fraction())

    def restore_power(self, fraction: float) -> None:
        """Undo `lower_for_opening`, if the polarizers are crossed and nobody has stopped the light."""
        if fraction > self._open_power_fraction():
            self._read_stages()
            self._read_power()
            fraction = min(fraction, self.allowed_power_fraction())
            if fraction > self._open_power_fraction() and not self._supervisor.hold.reason:
                self._send_power(fraction)

    def may_be_bright(self) -> bool:
        """Whether it is worth asking if the laser emits more than open polarizers allow."""
        is_known_low = (self.known_power_fraction or 0.0) <= self._open_power_fraction()
        return self.commanded_emitting and (self._allows_polling or not is_known_low)

    def keep_cap(self) -> None:
        """Look for a stage or a knob that has moved by itself, or by hand, and for a stop at the panel."""
        if not self.may_be_bright():
            return
        if self._allows_polling:
            self._read_emitting()
        fraction = self._read_power() if self._allows_polling else self.known_power_fraction or 0.0
        if fraction > self._open_power_fraction() + _POWER_STEP:
            for read in self.polled_stage_readers.values():
                read()
            if fraction > self.allowed_power_fraction() + _POWER_STEP:
                self._lower_to(self.allowed_power_fraction())

    def make_safe(self) -> None:
        # As when a lease ends. It looks for a person's stop, but never waits its turn to do so.
        if self._supervisor.light_lock.acquire(blocking=False):
            try:
                with contextlib.suppress(DeviceError, Aborted):
                    if self._should_emit() and self._read_emitting():
                        self._read_power()
            finally:
                self._supervisor.light_lock.release()
        super().make_safe()

    def enter_safe_state(self) -> None:
        # First, since polling a laser that will not go off would feed its watchdog.
        self.commanded_emitting, self.commanded_power_fraction = False, None
        super().enter_safe_state()
        self.known_emitting = False
        self._supervisor.note_move()

    def _should_emit(self) -> bool:
        return self.commanded_emitting and self.known_emitting

    def _read_emitting(self) -> bool:
        with self._talking():
            emitting = bool(self._device.is_emitting())
            if not emitting and self._should_emit():
                self._supervisor.hold.place(getattr(self._device, "stop_cause", "the laser went off"))
                # Some lasers would come back by themselves when the door closes.
                self._device.make_safe()
        self.known_emitting = emitting
        return emitting

    def _read_interlock(self) -> bool:
        closed = bool(self._device.is_interlock_closed())
        if not closed and self._should_emit():
            self._supervisor.hold.place("the interlock put the laser off")
        return closed

    def _read_stages(self) -> None:
        for read in self.stage_readers:
            read()

    def _open_power_fraction(self) -> float:
        limits = self._supervisor.settings.laser
        return min(limits.max_open_power_fraction, limits.max_power_fraction)

    def _lower_to(self, cap: float) -> float:
        # Asks the laser, since someone may have turned the knob on its front panel.
        if (fraction := self._read_power()) > cap:
            self._send_power(cap)
        return fraction

    def _read_power(self) -> float:
        with self._talking():
            fraction = float(self._device.power_fraction())
            if not 0.0 <= fraction <= 1.0:
                raise DeviceError(f"it reports a power fraction of {fraction:g}; restart it")
        if fraction < (self.commanded_power_fraction or 0.0) - 2 * _POWER_STEP:
            self._supervisor.hold.place("the laser was turned down")
        self.known_power_fraction = fraction
        return fraction

    def _send_power(self, fraction: float) -> None:
        with self._talking():
            self._device.set_power(fraction)
            reported = self._device.power_fraction()
            if not abs(reported - fraction) <= _POWER_STEP:
                raise DeviceError(f"it reports power {reported:g} when set to {fraction:g}; check its mode")
        self.known_power_fraction = self.commanded_power_fraction = fraction
        self._supervisor.note_move()
        self._tell("set_power", fraction=fraction)

    def _send_emission(self, on: bool) -> None:
        # A second "on" could only undo a stop that came just now.
        if not (on and self._should_emit()):
            with self._talking():
                self._device.set_emission(on)
        self.known_emitting = self.commanded_emitting = on
        self._supervisor.note_move()
        self._tell("set_emission", on=on)
        for follow in self.followers:
            follow(on)
