"""The mechanics behind every emulated stage: travel that takes time, can be stopped, and can go wrong."""

import math
import time
from collections.abc import Callable
from typing import Literal

from labctl_simulators.emulators.light_path import LightPath
from labctl_simulators.emulators.wire import Wire

StageRole = Literal["polarizer", "analyzer"]

# Even at full speed a move outlasts its command, so a driver that did not wait would be found out.
_SHORTEST_MOVE_S = 0.004


class Motor:
    """`arrive(position, is_homing)` moves the optic, and returns the position that the encoder then shows."""

    def __init__(
        self, arrive: Callable[[float, bool], float], units_per_s: float, time_factor: float
    ) -> None:
        self._arrive = arrive
        self._s_per_unit = time_factor / units_per_s
        self._from = self._via = self._to = 0.0
        self._started_s = self._duration_s = 0.0
        self.is_moving = False
        self.is_homing = False
        self.moves = 0
        # Faults.
        self.never_arrives = False
        self.is_jammed = False
        self.lands_off_by = 0.0
        self.extra_time_s = 0.0
        #: Each move but homing goes the wrong way at this speed, in real time, until it is stopped.
        self.runs_away_per_s = 0.0

    @property
    def position(self) -> float:
        if not self.is_moving or self.is_jammed:
            return self._from
        elapsed_s = time.monotonic() - self._started_s
        if self._is_running_away:
            return self._from - math.copysign(self.runs_away_per_s * elapsed_s, self._to - self._from)
        out, back = self._via - self._from, self._to - self._via
        progress = min(elapsed_s / self._duration_s, 1.0) * (0.5 if self.never_arrives else 1.0)
        travelled = progress * (abs(out) + abs(back))
        if travelled <= abs(out):
            return self._from + math.copysign(travelled, out)
        return self._via + math.copysign(travelled - abs(out), back)

    @property
    def _is_running_away(self) -> bool:
        return bool(self.runs_away_per_s) and not self.is_homing

    def start(
        self,
        wire: Wire,
        target: float,
        then: Callable[[bool], None],
        homing: bool = False,
        overshoot: float = 0.0,
    ) -> None:
        """`then(has_arrived)` is called at the end, unless the move is stopped or replaced."""
        self._from, self._to = self.position, target + self.lands_off_by
        self._via = self._to + overshoot
        self._started_s = time.monotonic()
        distance = abs(target - self._from) + 2.0 * abs(overshoot)
        self._duration_s = max(distance * self._s_per_unit, _SHORTEST_MOVE_S) + self.extra_time_s
        self.is_moving, self.is_homing = True, homing
        self.moves += 1
        move = self.moves

        def finish() -> None:
            if self.is_moving and self.moves == move:
                if not self.is_jammed:
                    if overshoot:
                        self._arrive(self._via, False)
                    self._from = self._arrive(self._to, homing)
                self.is_moving = self.is_homing = False
                then(not self.is_jammed and self._from == self._to)

        if not (self.never_arrives or self._is_running_away):
            wire.later(self._duration_s, finish)

    def move_by_hand(self, position: float) -> None:
        self._from = self._arrive(position, False)

    def stop(self) -> None:
        if self.is_moving:
            self._from = self._arrive(self.position, False)
            self.is_moving = self.is_homing = False


def turning_motor(path: LightPath, role: StageRole, deg_per_s: float) -> Motor:
    stage = getattr(path.bench, role)

    def arrive(angle_deg: float, is_homing: bool) -> float:
        with path.lock:
            path.turned_s[role] = time.time()
            if is_homing:
                stage.home()
            if not is_homing or angle_deg:
                stage.rotate(angle_deg)
            return float(stage.angle_deg())

    return Motor(arrive, deg_per_s, path.real_time_factor)


def sliding_motor(path: LightPath, role: StageRole, in_beam_at: float, units_per_s: float) -> Motor:
    stage = getattr(path.bench, role)

    def arrive(position: float, is_homing: bool) -> float:
        with path.lock:
            stage.set_inserted(abs(position - in_beam_at) <= 0.1 * in_beam_at)
        return position

    return Motor(arrive, units_per_s, path.real_time_factor)
