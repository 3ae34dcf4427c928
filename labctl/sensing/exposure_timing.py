"""How long a camera really exposes, from the light that frames of one steady scene hold."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from labctl.arrays import RealArray

#: A misfit counts as no more than this, so that a frame on the wrong side of a step does not decide the fit.
_WILD_MISFIT = 0.02
#: Steps are believed if they cut the mean square misfit by this factor, and an offset at this many σ.
_STEP_EVIDENCE, _OFFSET_SIGMAS = 4.0, 5.0
#: Steps are sought from this share of the shortest exposure, up to this share of the longest.
_FINEST_STEP, _COARSEST_STEP = 0.04, 0.2
#: Among fewer steps than this, scattered frames place the edges too roughly, so two are found by bisection.
_FEW_STEPS, _BISECTIONS = 40, 8


@dataclass(frozen=True)
class ExposureTiming:
    """An exposure lasts `offset_s` longer than the nearest of (n + `phase`) · `step_s`, for whole n."""

    offset_s: float = 0.0
    #: 0 for a camera that does not round, or that reports what it rounded to.
    step_s: float = 0.0
    phase: float = 0.0

    def _nearest_s(self, exposure_s: float) -> float:
        step_s = self.step_s
        return (round(exposure_s / step_s - self.phase) + self.phase) * step_s if step_s else exposure_s

    def true_s(self, reported_s: float) -> float:
        return self._nearest_s(reported_s) + self.offset_s

    def request_s(self, wanted_s: float, shortest_s: float, longest_s: float) -> float:
        """What to ask for, within the camera's range: the middle of a step, where rounding is certain."""
        if not self.step_s:
            return max(min(wanted_s - self.offset_s, longest_s), shortest_s)
        # Cameras differ in what they make of a request for less than one step.
        first = math.ceil(max(shortest_s / self.step_s, 0.75) - self.phase)
        last = max(math.floor(longest_s / self.step_s - self.phase), first)
        number = round((wanted_s - self.offset_s) / self.step_s - self.phase)
        return (min(max(number, first), last) + self.phase) * self.step_s


def relative_light(signal: RealArray, scene: RealArray) -> float:
    """The brightness of an image over that of another of the scene. A bias that wanders does not enter."""
    weights = 1 / (np.abs(scene) + np.median(np.abs(scene)) + 1)
    contrast = scene - np.average(scene, weights=weights)
    return float(signal @ (weights * contrast) / (scene @ (weights * contrast)))


def _lines(times_s: RealArray, light: RealArray, used: RealArray) -> tuple[RealArray, RealArray, RealArray]:
    """Fits light = rate · (time + offset) along the last axis: the offsets, their σ, and the misfits.

    Misfits are relative and mean square, and the wild ones are left out of the second round.
    """
    x, y, weights = times_s / light, 1 / light, used
    for _ in range(2):
        xx, xy, yy, x1, y1 = (np.sum(weights * each, axis=-1) for each in (x * x, x * y, y * y, x, y))
        determinant = np.where(xx * yy - xy**2 > 1e-9 * xx * yy, xx * yy - xy**2, np.nan)
        rate, level = (yy * x1 - xy * y1) / determinant, (xx * y1 - xy * x1) / determinant
        errors = np.abs(rate[..., None] * x + level[..., None] * y - 1)
        weights = used * (errors < np.maximum(3 * np.mean(errors * used, -1, keepdims=True), _WILD_MISFIT))
    wild = np.maximum(2 * np.mean(errors * used, -1, keepdims=True), _WILD_MISFIT)
    misfit = np.sum(used * np.minimum(errors, wild) ** 2, axis=-1) / np.maximum(used.sum(axis=-1) - 2, 1)
    return level / rate, np.sqrt(misfit * xx / determinant) / rate, np.nan_to_num(misfit, nan=np.inf)


def _best_steps(
    reported_s: RealArray, light: RealArray, steps_s: RealArray, phases: RealArray
) -> tuple[ExposureTiming, float]:
    """The best of these steps, and the mean square misfit that it leaves."""
    fits = []
    for phase in phases.tolist():
        middles_s = (np.round(reported_s / steps_s[:, None] - phase) + phase) * steps_s[:, None]
        offsets_s, _, misfits = _lines(middles_s, light, middles_s >= 0.75 * steps_s[:, None])
        best = misfits.argmin()
        fits.append((ExposureTiming(float(offsets_s[best]), float(steps_s[best]), phase), misfits[best]))
    return min(fits, key=lambda fit: fit[1])


def _by_bisection(
    timing: ExposureTiming, reported_s: RealArray, light: RealArray, light_at: Callable[[float], float]
) -> ExposureTiming:
    """The step and phase again, from the edges of the first and the last whole step in the range."""
    step_s, range_s = timing.step_s, (reported_s.min(), reported_s.max())
    rate = np.median(light / [timing.true_s(each) for each in reported_s])
    first_s, last_s = (timing.request_s(each + timing.offset_s, *range_s) for each in range_s)
    edges_s = []
    for low_s in (first_s, last_s - step_s):
        high_s, between = low_s + step_s, rate * (timing.true_s(low_s) + step_s / 2)
        for _ in range(_BISECTIONS):
            middle_s = (low_s + high_s) / 2
            low_s, high_s = (low_s, middle_s) if light_at(middle_s) > between else (middle_s, high_s)
        edges_s.append((low_s + high_s) / 2)
    step_s = (edges_s[1] - edges_s[0]) / round((last_s - first_s) / step_s - 1)
    return replace(timing, step_s=step_s, phase=(edges_s[0] / step_s + 0.5) % 1)


def fit_timing(
    reported_s: RealArray, light: RealArray, light_at: Callable[[float], float]
) -> tuple[ExposureTiming, float]:
    """From frames at irregular exposures, and their light in any unit. Also the relative rms misfit left.

    `light_at` gives the light of one more frame, in the same unit.
    """
    offset_s, sigma_s, misfit = _lines(reported_s, light, np.ones(len(light)))
    longest_s = reported_s.max()
    # From one trial to the next, the longest exposure moves by a small part of a step.
    counts = np.arange(1 / _COARSEST_STEP, longest_s / (_FINEST_STEP * reported_s.min()), 1 / 6)
    rough, _ = _best_steps(reported_s, light, longest_s / counts, np.arange(8) / 8)
    counts = longest_s / rough.step_s + np.linspace(-0.3, 0.3, 61)
    stepped, stepped_misfit = _best_steps(reported_s, light, longest_s / counts, np.arange(16) / 16)
    if _STEP_EVIDENCE * stepped_misfit < misfit:
        if longest_s < _FEW_STEPS * stepped.step_s:
            sharp = _by_bisection(stepped, reported_s, light, light_at)
            stepped, stepped_misfit = _best_steps(
                reported_s, light, np.array([sharp.step_s]), np.array([sharp.phase])
            )
        return stepped, math.sqrt(stepped_misfit)
    if abs(offset_s) > _OFFSET_SIGMAS * sigma_s:
        return ExposureTiming(float(offset_s)), math.sqrt(misfit)
    return ExposureTiming(), float(np.std(light / reported_s) / np.mean(light / reported_s))
