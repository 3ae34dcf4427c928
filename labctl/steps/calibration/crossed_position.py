"""Finding the analyzer's crossed position."""

import numpy as np

from labctl.arrays import RealArray
from labctl.engine import Lab, step
from labctl.errors import MeasurementError
from labctl.instrument.calibrated import Instrument
from labctl.instrument.photometry import light_in
from labctl.sensing.crossing import Crossing, fit_crossing
from labctl.steps.exposing import Request, expose
from labctl.steps.turning import align_polarizer, crossed_when, turn_analyzer

#: Downwards, like every move to a measuring angle, so that backlash is the same.
_SCAN_DEG = np.array([4.0, 3.0, 2.0, 1.0, 0.0, -1.0, -2.0, -3.0, -4.0])
_CHECK_DEG = np.array([2.0, 0.0, -2.0])
_MAX_SCANS = 4
#: A stored position is kept if the check finds it within this.
_CONFIRMED_DEG = 0.2
_MAX_MISFIT = 0.1


def _insert_both(lab: Lab, crossed_deg: float, turned_deg: float = 0.0) -> None:
    align_polarizer(lab, turned_deg)
    turn_analyzer(lab, crossed_deg + 2 * _SCAN_DEG[0])
    lab.polarizer.set_inserted(True)
    lab.analyzer.set_inserted(True)


def _scan(lab: Lab, instrument: Instrument, centre_deg: float, offsets_deg: RealArray) -> Crossing:
    """Over the whole detector, where the interference of the two fields sums to nothing."""
    lights = []
    for done, offset_deg in enumerate(offsets_deg.tolist()):
        lab.progress("Scanning the analyzer", done, offsets_deg.size)
        turn_analyzer(lab, centre_deg + offset_deg)
        request = Request(2e9, 1e-5, "analyzer scan", instrument.whole_detector, may_saturate=0.002)
        exposure = expose(lab, instrument, instrument.flat_m, request)
        light = light_in(exposure, instrument.camera)
        lights.append(np.where(light.unusable, np.nan, light.signal / exposure.energy_j))
    lab.progress("Scanning the analyzer", offsets_deg.size, offsets_deg.size)
    images = np.array(lights)
    totals = images[:, np.isfinite(images).all(axis=0)].sum(axis=1)
    crossing = fit_crossing(centre_deg + offsets_deg, totals)
    # Over these angles Malus's law changes the light by at least this much, except close to parallel.
    return crossing if np.ptp(totals) > 0.03 * totals.max() else Crossing(np.nan, 1.0)


@step
def find_crossed(lab: Lab, instrument: Instrument) -> float:
    """Home both stages, and scan. Every homing gives a new zero, so a scan always follows it."""
    lab.polarizer.home()
    lab.analyzer.home()
    nominal_deg = centre_deg = lab.settings.analyzer.crossed_deg
    _insert_both(lab, centre_deg)
    for _ in range(_MAX_SCANS):
        crossing = _scan(lab, instrument, centre_deg, _SCAN_DEG)
        if crossing.misfit > _MAX_MISFIT:
            break
        if abs(crossing.angle_deg - centre_deg) < 1.5:
            if abs(crossing.angle_deg - nominal_deg) > 3:
                lab.warn(
                    f"The analyzer is crossed at {crossing.angle_deg:.2f}°. Set analyzer.crossed_deg to that."
                )
            return crossing.angle_deg
        centre_deg = crossing.angle_deg
        turn_analyzer(lab, centre_deg + 2 * _SCAN_DEG[0])
    raise MeasurementError(
        "the light does not follow the analyzer's angle: its stage is stuck or slipping, or a polarizer is "
        "not in the beam. Check both, and that analyzer.crossed_deg is right to within 60°."
    )


@step
def confirm_crossed(lab: Lab, instrument: Instrument, crossed_deg: float) -> bool:
    """A stored position is void if a stage was homed or lost power since, and only the light can tell."""
    _insert_both(lab, crossed_deg)
    if lab.polarizer.homings or lab.analyzer.homings:
        return False
    return bool(abs(_scan(lab, instrument, crossed_deg, _CHECK_DEG).angle_deg - crossed_deg) < _CONFIRMED_DEG)


def crossed_when_turned(lab: Lab, instrument: Instrument, crossed_deg: float, turned_deg: float) -> float:
    """Turn both by this angle from x towards y, and find the analyzer's stage angle that is then crossed."""
    centre_deg = crossed_when(lab, crossed_deg, turned_deg)
    # From above: backlash of 0.1° would move the first polarizer's own field by 3 %.
    align_polarizer(lab, turned_deg + (2.0 if lab.settings.polarizer.sense == "x-to-y" else -2.0))
    _insert_both(lab, centre_deg, turned_deg)
    crossing = _scan(lab, instrument, centre_deg, _SCAN_DEG[::2])
    if not (crossing.misfit < _MAX_MISFIT and abs(crossing.angle_deg - centre_deg) < _SCAN_DEG[0]):
        raise MeasurementError(
            f"turned together by {turned_deg:g}°, the polarizers are no longer crossed. Check both stages, "
            "and polarizer.sense and analyzer.sense."
        )
    return crossing.angle_deg
