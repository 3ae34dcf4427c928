"""The `offset` method: small probes, let through a slightly open analyzer as the reference wave."""

import numpy as np

from labctl.arrays import RealArray
from labctl.engine import Lab, step
from labctl.errors import MeasurementError
from labctl.instrument.calibrated import Calibration, Instrument
from labctl.instrument.reduction import Shot
from labctl.steps.hole.efc_loop import Hole
from labctl.steps.hole.pairwise_probing import pair_of_surfaces, pairs_needed
from labctl.steps.probing.analyzer_stop import take_shots
from labctl.steps.turning import PARALLEL_DEG


@step
def probe_offset(
    lab: Lab,
    calibration: Calibration,
    hole: Hole,
    photons: float,
    pairs: int,
    angle_deg: float,
    contrast: float,
) -> tuple[Shot, ...]:
    """Parallel, then +θ, then −θ: the analyzer moves twice, and one way.

    The order at −θ is the reverse of that at +θ, so a steady drift cancels in the double difference.
    """
    instrument = calibration.with_polarizers
    controller = instrument.controller(hole.surface_m)
    probes = [
        (number, surface_m)
        for number in range(max(pairs, pairs_needed(instrument)))
        for surface_m in pair_of_surfaces(instrument, controller, hole.surface_m, number, contrast)
    ]
    # As many electrons in a pixel as at ±θ.
    parallel_photons = photons * np.sin(np.radians(angle_deg)) ** 2
    parallel = take_shots(
        lab, calibration, hole, PARALLEL_DEG, [(-1, hole.surface_m), *probes], parallel_photons
    )
    plus = take_shots(lab, calibration, hole, angle_deg, probes, photons)
    minus = take_shots(lab, calibration, hole, -angle_deg, probes[::-1], photons)
    _require_analyzer_moved(instrument, parallel[1:], plus, minus[::-1])
    return (*parallel, *plus, *minus)


def _require_analyzer_moved(
    instrument: Instrument, parallel: list[Shot], plus: list[Shot], minus: list[Shot]
) -> None:
    """+θ and −θ pass the same light, but the cross field's interference with it changes sign."""

    def differences(shots: list[Shot]) -> RealArray:
        images = np.array([instrument.contrast(shot.exposure)[0] for shot in shots])
        return np.ravel(images[::2] - images[1::2])

    dominant = np.sin(np.radians(plus[0].analyzer_angle_deg)) ** 2 * differences(parallel)
    # Noise alone correlates them by a half, through the term that both have had taken off.
    if np.corrcoef(differences(plus) - dominant, differences(minus) - dominant)[0, 1] > 0.9:
        raise MeasurementError(
            "the analyzer is stuck or slipping: the images on the two sides of crossed are the same. Check "
            "its stage, then run crossed-position."
        )
