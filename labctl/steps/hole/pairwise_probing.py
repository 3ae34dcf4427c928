"""Measuring the dominant field in the hole with pairs of small probes."""

from typing import NamedTuple

import numpy as np

from labctl.arrays import RealArray
from labctl.engine import Lab
from labctl.errors import MeasurementError, SaturationError
from labctl.instrument.calibrated import Instrument
from labctl.instrument.photometry import Exposure
from labctl.sensing.control.efc import Controller
from labctl.sensing.control.pairwise import FieldBelief, is_one_sided, probe_target
from labctl.sensing.fields import intensity
from labctl.steps.exposing import Request, expose

#: Loose enough that a probe stays small and smooth on the mirror.
_PROBE_LOG_REGULARISATION = -2.0
#: A probe's measured intensity may differ from the model's by this factor either way.
_PLAUSIBLE_FACTOR = 8.0
#: A hole that drifts may have been this many times further from its image than it is a moment later.
_DRIFT_FACTOR = 3.0
_BRIGHTEST_PROBE = 1e-5
#: A bright hole can leave a camera too little room for a probe. It is then taken at this share.
_WEAKER = 0.04
#: Frames last at least this long on a bench with two mirrors, whose holes come close to the star.
_OVER_JITTER_S = 0.1


class Sensed(NamedTuple):
    belief: FieldBelief
    exposures: list[Exposure]


def pair_of_surfaces(
    instrument: Instrument, controller: Controller, surface_m: RealArray, number: int, contrast: float
) -> RealArray:
    """2 × y × x: the surface plus and minus pairwise probe `number`."""
    target = np.sqrt(contrast) * probe_target(instrument.frequencies, number)
    probe_rad = controller.first.solve(target, _PROBE_LOG_REGULARISATION)
    return np.array([instrument.moved(surface_m, sign * probe_rad) for sign in (1, -1)])


def least_frame_s(instrument: Instrument) -> float:
    """A shorter frame catches a jittering star in one place, and may show a hole far darker than it is."""
    return _OVER_JITTER_S if instrument.settings.second_mirror else 0.0


def pairs_needed(instrument: Instrument) -> int:
    return 2 if is_one_sided(instrument.frequencies) else 4


def _is_plausible(measured: float, modelled: float, doubt: float) -> bool:
    return modelled / _PLAUSIBLE_FACTOR - doubt <= measured <= modelled * _PLAUSIBLE_FACTOR + doubt


def require_probe_light(measured: float, modelled: float, doubt: float = 0.0) -> None:
    """A blocked beam looks like a perfect hole until a probe fails to light it."""
    if _is_plausible(measured, modelled, doubt):
        return
    if measured < modelled:
        raise MeasurementError(
            f"there is no light in the hole: a probe of contrast {modelled:.2g} shows as {measured:.2g}. "
            "Check for a blocked beam, a mirror that does not move, an analyzer stuck near crossed, "
            "mirror.max_stroke_m and camera.peak_electrons_per_joule."
        )
    raise MeasurementError(
        f"a probe of contrast {modelled:.2g} shows as {measured:.2g}. Check the mirror's gain and "
        "camera.peak_electrons_per_joule, or calibrate again."
    )


def sense_field(
    lab: Lab,
    instrument: Instrument,
    controller: Controller,
    unprobed: Exposure,
    belief: FieldBelief,
    photons: float,
    first_probe: int = 0,
    pairs: int | None = None,
) -> Sensed:
    """Probe about the surface of `unprobed`, and update the belief. By default, with the pairs it needs."""
    surface_m = unprobed.surface_m
    image, _ = instrument.contrast(unprobed)
    probe_contrast = float(np.clip(10 * image.mean(), 1e3 / photons, max(_BRIGHTEST_PROBE, image.mean())))
    request = Request(
        photons,
        1.3 * (np.sqrt(probe_contrast) + np.sqrt(np.abs(image).max())) ** 2,
        "pairwise probe",
        is_steady=False,
        least_s=least_frame_s(instrument),
    )
    here = instrument.dominant_field(surface_m)

    def exposed_pair(number: int) -> list[Exposure]:
        def at(contrast: float) -> list[Exposure]:
            surfaces_m = pair_of_surfaces(instrument, controller, surface_m, number, contrast)
            return [expose(lab, instrument, shape_m, request) for shape_m in surfaces_m]

        try:
            return at(probe_contrast)
        except SaturationError:
            lab.detail("A probe saturates even the dimmest frame: taking a weaker one.")
        return at(_WEAKER * probe_contrast)

    exposures = []
    for number in range(first_probe, first_probe + (pairs or pairs_needed(instrument))):
        pair = exposed_pair(number)
        probes = instrument.dominant_field(np.array([exposure.surface_m for exposure in pair])) - here
        images, variances = np.stack([instrument.contrast(exposure) for exposure in pair], axis=1)
        # What the two probes share interferes with the hole's own field, and can add light or take it away.
        doubt = 2 * float(np.mean(np.sqrt(np.abs(image)) * np.abs(probes.mean(axis=0))))
        measured, modelled = float(images.mean() - image.mean()), float(intensity(probes).mean())
        if not _is_plausible(measured, modelled, doubt):
            # The hole itself may have drifted by as much since it was imaged.
            now, _ = instrument.contrast(expose(lab, instrument, surface_m, request))
            doubt += _DRIFT_FACTOR * abs(float(now.mean() - image.mean()))
        require_probe_light(measured, modelled, doubt)
        belief = belief.updated(probes, images, variances)
        exposures += pair
    return Sensed(belief, exposures)
