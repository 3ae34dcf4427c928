"""Mending a hole that several bands share, near crossed, before the mirror is held for them all."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from labctl.engine import Lab, step
from labctl.engine.scripting.band_lab import BandLab
from labctl.instrument.calibrated import Calibration
from labctl.instrument.several_bands import SeveralBands
from labctl.steps.hole.efc_loop import Hole, correction
from labctl.steps.probing.near_crossed import Settled, find_zero, settle, station_for

_REGULARISATION = (-3.5, -4.0, -4.5, -4.5, -5.0, -5.0)
_WORTHWHILE = 0.8


def held_holes(lab: Lab, calibration: Calibration, hole: Hole) -> list[Hole]:
    """Each band's hole, with the one surface that they will all be probed about."""
    # Each band's probing looks at the hole afresh after a resume.
    lab.check_on_resume(None)
    holes = [replace(each, is_held=True) for each in hole.bands]
    settled = _settle_together(lab, calibration.bands, holes)
    return [
        replace(each, surface_m=now.surface_m, field=now.field)
        for each, now in zip(holes, settled, strict=True)
    ]


@step
def _settle_together(lab: Lab, bands: Sequence[Calibration], holes: Sequence[Hole]) -> list[Settled]:
    labs = [BandLab(lab, band.near_crossed.settings.band) for band in bands]
    stations = [station_for(*each) for each in zip(labs, bands, holes, strict=True)]
    surface_m, goal = holes[0].surface_m, holes[0].digging.target_contrast
    zero_deg = find_zero(labs[0], stations[0], surface_m)
    together = SeveralBands([station.instrument for station in stations])
    controller = together.joined([station.controller for station in stations])
    best: list[Settled] = []
    least = np.inf
    for regularisation in (*_REGULARISATION[: holes[0].digging.max_iterations], None):
        # A held hole is only looked at.
        now = [
            settle(each, station.centred(zero_deg), surface_m)
            for each, station in zip(labs, stations, strict=True)
        ]
        contrast, before = float(np.mean([each.contrast for each in now])), least
        if contrast < least:
            best, least = now, contrast
        if regularisation is None or contrast < goal or contrast > _WORTHWHILE * before:
            break
        field = np.concatenate([each.field for each in now])
        surface_m, _ = correction(together, controller, surface_m, field, regularisation)
    return best
