"""Probed exposures at one angle of the analyzer, with checks that the analyzer is where it says."""

from collections.abc import Sequence

import numpy as np

from labctl.arrays import RealArray
from labctl.engine import Lab, step
from labctl.errors import MeasurementError
from labctl.instrument.calibrated import Calibration
from labctl.instrument.reduction import Shot
from labctl.sensing.fields import intensity
from labctl.steps.exposing import Request, expose
from labctl.steps.hole.efc_loop import Hole
from labctl.steps.hole.pairwise_probing import require_probe_light
from labctl.steps.turning import PARALLEL_DEG, turn_analyzer

#: How far the light may put the analyzer from its commanded angle, plus a third of that angle.
_ANGLE_TOLERANCE_DEG = 1.5
#: A guess at the cross intensity, for the first frame of an exposure.
_CROSS_GUESS = 1e-10


def take_shots(
    lab: Lab,
    calibration: Calibration,
    hole: Hole,
    angle_deg: float,
    probes: Sequence[tuple[int, RealArray]],
    photons: float,
    visit: int = 0,
) -> list[Shot]:
    """One exposure for each (probe number, surface), with the analyzer `angle_deg` from crossed."""
    turn_analyzer(lab, calibration.crossed_deg + angle_deg)
    label = "parallel" if angle_deg == PARALLEL_DEG else f"at {angle_deg:+.2f}°"
    shots: list[Shot] = []
    for number, surface_m in probes:
        lab.progress(f"Probing, analyzer {label}", len(shots), len(probes))
        shots.append(_shot(lab, calibration, hole, angle_deg, number, surface_m, photons, visit))
    lab.progress(f"Probing, analyzer {label}", len(shots), len(probes))
    return shots


@step
def _shot(
    lab: Lab,
    calibration: Calibration,
    hole: Hole,
    angle_deg: float,
    number: int,
    surface_m: RealArray,
    photons: float,
    visit: int,
) -> Shot:
    instrument = calibration.with_polarizers
    probed, here = instrument.dominant_field(np.array([surface_m, hole.surface_m]))
    dominant = intensity(probed - here + hole.field)
    passed = np.sin(np.radians(angle_deg)) ** 2
    brightest = (np.sqrt(passed * dominant.max()) + np.sqrt(_CROSS_GUESS)) ** 2
    # Two frames, so that a dropout between the monitor's readings shows.
    exposure = expose(lab, instrument, surface_m, Request(photons, brightest, "probe", min_frames=2))
    measured = float(instrument.contrast(exposure)[0].mean())
    if number >= 0 and angle_deg == PARALLEL_DEG:
        require_probe_light(measured, float(dominant.mean()))
    elif number >= 0:
        _require_plausible_angle(angle_deg, measured, float(dominant.mean()), hole.contrast)
    # A resume turns the analyzer back to its angle, but not to quite the same place.
    return Shot(exposure, angle_deg, number, f"{angle_deg:g}/{visit}/{lab.attempt}")


def _require_plausible_angle(
    angle_deg: float, measured: float, dominant: float, hole_contrast: float
) -> None:
    slack_deg = _ANGLE_TOLERANCE_DEG + abs(angle_deg) / 3
    least, most = (
        dominant * np.sin(np.radians(np.clip(abs(angle_deg) + sign * slack_deg, 0, 90))) ** 2
        for sign in (-1, 1)
    )
    # The cross field adds to it, but can be no brighter than the whole of the hole's light.
    if not least / 2 < measured <= 2 * most + 2 * max(hole_contrast, _CROSS_GUESS):
        cause = "is stuck or slipping" if measured > most else "is stuck near crossed, or the beam is blocked"
        raise MeasurementError(
            f"the analyzer {cause}: {angle_deg:+.2f}° from crossed, it passes {measured / dominant:.2g} of a "
            f"probe's light instead of {np.sin(np.radians(angle_deg)) ** 2:.2g}. Check its stage, then run "
            "crossed-position."
        )
