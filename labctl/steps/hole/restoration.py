"""Putting the polarizers in, and mending the hole that their wavefront errors spoil."""

from dataclasses import replace
from typing import Literal

import numpy as np

from labctl.engine import Lab
from labctl.instrument.calibrated import Calibration, Instrument, Response
from labctl.steps.hole.dark_hole import conclude, dig_here
from labctl.steps.hole.efc_loop import Hole

Restoration = Literal["parallel", "sum"]


def insert_polarizers(
    lab: Lab, calibration: Calibration, hole: Hole, restore: Restoration = "parallel"
) -> Hole:
    """Return the hole with both in and the analyzer parallel.

    `parallel` digs again through both. `sum` is the paper's way: it digs through each alone and adds the two
    corrections, then digs through both only if the sum falls short. Polarizers that stay in were dug
    through already.
    """
    if lab.settings.keeps_polarizers_in:
        lab.keep("polarized_hole", hole)
        return hole
    start_m, iteration = hole.surface_m, len(hole.history)
    if restore == "sum":
        change_rad = 0 * calibration.with_polarizers.radians(start_m)
        for inserted in ((True, False), (False, True)):
            instruments = [_with_one(band, is_analyzer=inserted[1]) for band in calibration.each_band]
            alone = dig_here(
                lab,
                instruments,
                start_m,
                digging=hole.digging,
                crossed_deg=calibration.crossed_deg,
                inserted=inserted,
                first_iteration=iteration,
            )
            change_rad += instruments[0].radians(alone.surface_m - start_m)
            iteration += len(alone.history)
        start_m = calibration.with_polarizers.moved(start_m, change_rad)
    restored = dig_here(
        lab,
        [band.with_polarizers for band in calibration.each_band],
        start_m,
        digging=hole.digging,
        crossed_deg=calibration.crossed_deg,
        inserted=(True, True),
        first_iteration=iteration,
    )
    lab.summarize(
        contrast_without_polarizers=hole.contrast,
        **{
            "contrast_after_sum" if restore == "sum" else "contrast_on_insertion": restored.history[
                0
            ].contrast
        },
    )
    conclude(lab, "polarized_hole", calibration, restored)
    return restored


def _with_one(calibration: Calibration, is_analyzer: bool) -> Instrument:
    """The first polarizer changes the pupil, and the analyzer changes the Lyot plane and the flux."""
    neither, both = calibration.without_polarizers.response, calibration.with_polarizers.response
    # The monitor sees all of the unpolarized beam, and a lone analyzer passes half of it.
    peak = both.peak_counts_per_joule / 2 if is_analyzer else neither.peak_counts_per_joule
    optics = None
    if neither.optics and both.optics:
        pupil, lyot = (neither.optics, both.optics) if is_analyzer else (both.optics, neither.optics)
        optics = replace(lyot, screens=np.concatenate([pupil.screens[:2], lyot.screens[2:]]))
    return calibration.without_polarizers.responding(Response(peak, optics))
