"""The `offset` method's angles, probe strength and cycle, from what was measured of the bench.

A change of the dominant field between two stops enters the result times θ. So a restless bench needs small
angles, and probes that are stronger in proportion. A quiet one is better off with wide angles and weak
probes, which depend less on the leakage, on the stage and on the mirror's linearity.
"""

from dataclasses import dataclass

import numpy as np

#: The reference wave is this many times brighter than the cross field, and never fainter than this.
#: A brighter one would take 1 % off the noise, and fill the camera's wells twice as often.
_REFERENCE_RATIO, _FAINTEST_REFERENCE = 15.0, 2e-10
PROBE_CONTRASTS = (1e-9, 1e-5)
#: The inner angle; the outer is twice as wide.
_INNER_DEG = (0.4, 2.85)
_WIDEST_INNER_DEG = 4.5
#: The least ratios of θ² to the leakage, and of θ to the stage's scatter.
_OVER_LEAKAGE, _OVER_SCATTER = 8.0, 6.0
#: Drift and turning may each add this share to the variance, or this relative error if that is more.
_VARIANCE_SHARE, _HARMLESS_ERROR = 0.1, 1.5e-3
#: The variance that a random walk adds to one cycle, over θ² · rate · the cycle's length.
_WALK_FACTOR = 1 / 12
MIN_CYCLES, MAX_CYCLES = 4, 48
#: A cycle gathers light for at least this many times its overhead.
_OVER_OVERHEAD = 3.0


@dataclass(frozen=True)
class Conditions:
    cross_contrast: float
    leakage: float
    #: Photoelectrons each second in a pixel at contrast 1.
    photons_per_s: float
    #: The most that the dominant field's random walk can be adding to the hole's contrast each second.
    drift_per_s: float
    #: The rms size of the terms in θ² and θ⁴ of the field behind the analyzer, with θ in radians.
    turning: tuple[float, float]
    stage_scatter_rad: float
    #: What a cycle spends on moves and readout.
    overhead_s: float


@dataclass(frozen=True)
class Plan:
    #: From the widest on one side of crossed to the widest on the other, and each one's share of the light.
    angles_deg: tuple[float, ...]
    shares: tuple[float, ...]
    pair_contrast: float


def _allowed_variance(seen: Conditions, photons: float) -> float:
    return max(_VARIANCE_SHARE / photons, _HARMLESS_ERROR**2 * seen.cross_contrast)


def plan_probing(
    seen: Conditions, photons: float, offsets_deg: tuple[float, ...] | None, pair_contrast: float | None
) -> Plan:
    """For this much light in all. The offsets and the contrast are kept if they are given."""
    reference = max(_REFERENCE_RATIO * seen.cross_contrast, _FAINTEST_REFERENCE)
    if offsets_deg is None:
        allowed, total_s = _allowed_variance(seen, photons), photons / seen.photons_per_s
        cycle_s = min(total_s / MIN_CYCLES, max(total_s / 16, _OVER_OVERHEAD * seen.overhead_s))
        by_drift = np.sqrt(allowed * total_s / (_WALK_FACTOR * seen.drift_per_s * cycle_s**2 + 1e-300))
        by_turning = (allowed / (16 * seen.turning[1] ** 2 + 1e-300)) ** (1 / 8)
        least = max(
            np.sqrt(reference / (pair_contrast or PROBE_CONTRASTS[1]) / (3 if pair_contrast else 1)),
            np.sqrt(_OVER_LEAKAGE * seen.leakage),
            _OVER_SCATTER * seen.stage_scatter_rad,
        )
        inner_deg = max(np.clip(np.degrees(min(by_drift, by_turning)), *_INNER_DEG), np.degrees(least))
        inner_deg = round(min(float(inner_deg), _WIDEST_INNER_DEG), 2)
        offsets_deg = (inner_deg, 2 * inner_deg)
    sizes_deg = np.unique(offsets_deg)
    # To take out a term in θ², light is best shared as the weights of that extrapolation are.
    is_turning = seen.turning[0] * np.radians(sizes_deg[-1]) ** 2 > 1 / np.sqrt(photons)
    weights = sizes_deg ** (-1.6 if is_turning else 0.0)
    contrast = pair_contrast or float(np.clip(reference / np.radians(sizes_deg[0]) ** 2, *PROBE_CONTRASTS))
    return Plan(
        angles_deg=(*sizes_deg[::-1].tolist(), *(-sizes_deg).tolist()),
        shares=tuple((np.r_[weights[::-1], weights] / (2 * weights.sum())).tolist()),
        pair_contrast=contrast,
    )


def cycle_photons(seen: Conditions, plan: Plan, photons: float) -> float:
    """The light of one cycle, in a measurement of this much in all."""
    total_s, angle_rad = photons / seen.photons_per_s, np.radians(np.abs(plan.angles_deg).min())
    walk = _WALK_FACTOR * angle_rad**2 * seen.drift_per_s + 1e-300
    cycle_s = max(
        np.sqrt(_allowed_variance(seen, photons) * total_s / walk), _OVER_OVERHEAD * seen.overhead_s
    )
    return float(photons * np.clip(cycle_s / total_s, 1 / MAX_CYCLES, 1 / MIN_CYCLES))
