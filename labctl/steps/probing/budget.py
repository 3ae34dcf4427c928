"""When the `offset` method has probed enough: by light, by error bar, or by bench time."""

import math
from dataclasses import dataclass

import numpy as np

from labctl.engine import Lab
from labctl.sensing.probes.planning import Conditions
from labctl.steps.parameters import Probes

#: The scatter of fewer cycles than this says too little of the drift to stop on.
_LEAST_CYCLES = 3
#: Taking out the turning, and a reference wave of finite strength, cost this factor in light.
_LIGHT_FACTOR = 3.0
#: Aim this far under the precision asked, so that one more cycle is seldom needed.
_AIM = 0.97
#: Once the part that falls is this share of the floor, more light is wasted.
_NEAR_FLOOR = 0.4
#: With no time limit, `precision` takes at most this many times the light that `photons` would.
_MOST_LIGHT = 30.0
#: Kept back from `max_minutes` for the images that follow the probing.
_RESERVE_S = 10.0
#: From this many cycles on, their own record shows how fast the error bar falls.
_CYCLES_FOR_SLOPE = 8
#: The variance is taken to fall at least as fast as the light to this power.
_SLOWEST_FALL = 0.3


@dataclass(frozen=True)
class ErrorBar:
    """The relative error bar after a cycle."""

    cycles: int
    photons: float
    bench_time_s: float
    #: The part that more cycles bring down, from noise and drift.
    falling: float
    #: The part from the model, which they do not; 0 until a whole regression has shown it.
    floor: float
    #: The variance of the noise in that regression, jitter and air included, over that in the linear fit.
    inflation: float = 1.0

    @property
    def total(self) -> float:
        return math.hypot(self.falling, self.floor)

    @property
    def caveat(self) -> str:
        return "" if self.floor else " from noise and drift"


def _photons_to_reach(history: list[ErrorBar], falling: float) -> float:
    """In all. Noise alone falls as the root of the light, but a drift that goes one way does not."""
    # Earlier bars lack what the first regression shows.
    bars = history[_LEAST_CYCLES - 1 :] or history[-1:]
    photons, variances = np.log([(bar.photons, bar.falling**2) for bar in bars]).T
    fall = 1.0
    if len(history) >= _CYCLES_FOR_SLOPE:
        fall = float(np.clip(-np.polyfit(photons, variances, 1)[0], _SLOWEST_FALL, 1.0))
    # The scatter of a few cycles is itself noisy, so the last three bars each have a say.
    return float(np.exp(np.mean((photons + (variances - 2 * np.log(falling)) / fall)[-3:])))


@dataclass(frozen=True)
class Budget:
    probes: Probes
    #: The light in all that the `photons` parameter stands for.
    nominal_photons: float
    photons_per_s: float
    #: What a reading of the flux takes. One ends the probing.
    reading_s: float = 0.0

    @property
    def fixed_photons(self) -> float | None:
        is_open_ended = self.probes.precision is not None or self.probes.max_minutes is not None
        return None if is_open_ended else self.nominal_photons

    def _seconds_left(self, spent_s: float) -> float:
        return 60 * (self.probes.max_minutes or math.inf) - spent_s - self.reading_s - _RESERVE_S

    def _most_photons(self) -> float:
        return math.inf if self.probes.max_minutes else _MOST_LIGHT * self.nominal_photons

    def first_guess(self, seen: Conditions, spent_s: float) -> float:
        """The light that the whole measurement will take."""
        if self.fixed_photons:
            return self.fixed_photons
        by_time = max(0.8 * self._seconds_left(spent_s), seen.overhead_s, 1.0) * self.photons_per_s
        by_precision = _LIGHT_FACTOR / ((self.probes.precision or 0.0) ** 2 * seen.cross_contrast + 1e-300)
        return min(by_time, by_precision, self._most_photons())

    def _wanted_falling(self, bar: ErrorBar) -> float:
        precision = self.probes.precision or 0.0
        room = math.sqrt(max((_AIM * precision) ** 2 - bar.floor**2, 0.0))
        return max(room, _NEAR_FLOOR * bar.floor * (bar.floor > _AIM * precision), bar.floor / 10)

    def _is_precise(self, bar: ErrorBar) -> bool:
        precision = self.probes.precision
        if precision is None or bar.cycles < _LEAST_CYCLES:
            return False
        return bar.total <= precision or bar.falling <= self._wanted_falling(bar)

    def needs_regression(self, bar: ErrorBar) -> bool:
        """To learn the floor, again as the cycles double, and before stopping on the error bar."""
        has_doubled = math.log2(bar.cycles / _LEAST_CYCLES).is_integer()
        return self.probes.precision is not None and (has_doubled or self._is_precise(bar))

    def is_guessing(self, bar: ErrorBar) -> bool:
        """Whether the time left hangs on a drift and a floor that have not shown yet."""
        return self.probes.precision is not None and bar.cycles < _LEAST_CYCLES

    def overhead_s(self, history: list[ErrorBar], planned_s: float) -> float:
        """What the cycles so far have each taken beyond their light, and no less than was planned."""
        first, last = history[0], history[-1]
        spent_s = last.bench_time_s - first.bench_time_s - (last.photons - first.photons) / self.photons_per_s
        return max(planned_s, spent_s / max(len(history) - 1, 1))

    def photons_left(self, history: list[ErrorBar], overhead_s: float) -> float:
        bar = history[-1]
        if self.fixed_photons:
            left = self.fixed_photons - bar.photons
            return left if left > 0.1 * bar.photons / bar.cycles else 0.0
        if self._is_precise(bar):
            return 0.0
        each = bar.photons / bar.cycles
        wanted = math.inf
        if self.probes.precision is not None:
            wanted = _photons_to_reach(history, self._wanted_falling(bar)) - bar.photons
            wanted = max(wanted, each / 2, each * (_LEAST_CYCLES - bar.cycles))
        overhead_s = self.overhead_s(history, overhead_s)
        pace_s = each / self.photons_per_s + overhead_s
        by_time = each * (self._seconds_left(bar.bench_time_s) - overhead_s) / pace_s
        left = min(wanted, by_time, self._most_photons() - bar.photons)
        # One cycle alone cannot show the drift.
        return left if left > each / 4 else each * (bar.cycles < 2)

    def conclude(self, lab: Lab, bar: ErrorBar) -> None:
        precision, minutes = self.probes.precision, self.probes.max_minutes
        if minutes is not None and bar.bench_time_s > 60 * minutes:
            lab.warn(
                f"The run passed max_minutes: calibrating, digging and two short cycles took "
                f"{bar.bench_time_s / 60:.1f} min. A later run reuses the calibrations."
            )
        if precision is None or bar.total <= precision:
            return
        if bar.floor > 2 * bar.falling:
            cause = f"errors of the model alone give {100 * bar.floor:.2g} %, which more light cannot lower"
        elif minutes is not None:
            cause = "the time ran out. Raise max_minutes"
        else:
            cause = (
                f"it has had {_MOST_LIGHT:g} times the light of `photons`. Set max_minutes to go on for "
                "longer"
            )
        lab.warn(
            f"The error bar is {100 * bar.total:.2g} %, not the {100 * precision:.2g} % asked for: {cause}."
        )
