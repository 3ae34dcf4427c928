"""The flux that the monitor does not see, between the moments at which the starlight showed it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from labctl.arrays import RealArray

#: A reading is due once the flux may have strayed by this much since the last.
_TOLERANCE = 0.015
#: Or after this many times the span of the readings so far, since a short span shows the wander poorly.
_GROWTH = 3.0
#: Readings take at most this share of the time.
_TIME_SHARE = 0.25


@dataclass(frozen=True)
class FluxReading:
    #: On the bench's clock.
    time_s: float
    #: The starlight, over what the monitor and the flux scale imply.
    ratio: float


def _columns(readings: Sequence[FluxReading]) -> tuple[RealArray, RealArray]:
    times_s, ratios = np.array([(each.time_s, each.ratio) for each in readings]).T
    return times_s, ratios


def flux_at(readings: Sequence[FluxReading], times_s: RealArray) -> RealArray:
    """The ratio, by straight lines between readings; 1 with none."""
    return np.interp(times_s, *_columns(readings)) if readings else np.ones(times_s.shape)


def _wander_per_s(times_s: RealArray, ratios: RealArray) -> float:
    """The variance that the flux gains each second, as a random walk."""
    return float(np.sum(np.diff(np.log(ratios)) ** 2) / max(np.ptp(times_s), 1e-9))


def is_reading_due(readings: Sequence[FluxReading], now_s: float, reading_s: float) -> bool:
    times_s, ratios = _columns(readings)
    since_s = now_s - times_s[-1]
    if _TIME_SHARE * since_s < reading_s:
        return False
    return bool(
        since_s > _GROWTH * np.ptp(times_s) or _wander_per_s(times_s, ratios) * since_s > _TOLERANCE**2
    )


def flux_errors(
    readings: Sequence[FluxReading], times_s: RealArray, photons: RealArray
) -> tuple[RealArray, float]:
    """The relative rms error of `flux_at` each of these exposures, and that of its mean over their light."""
    if len(readings) < 2:
        return np.zeros(times_s.shape), 0.0
    read_s, ratios = _columns(readings)
    # A gap that shows a greater change than the walk would give, such as a step, keeps its own.
    changes = np.maximum(np.diff(np.log(ratios)) ** 2, _wander_per_s(read_s, ratios) * np.diff(read_s))
    gap = np.searchsorted(read_s[1:-1], times_s)
    shares = np.bincount(gap, photons, changes.size) / photons.sum()
    # A walk that is pinned at both ends has a sixth of that variance, and its mean has a twelfth.
    return np.sqrt(changes[gap] / 6), float(np.sqrt(shares**2 @ changes / 12))
