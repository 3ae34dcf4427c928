"""A second mirror's orientation, sign, place, gains and distance, from patterns on both mirrors at once."""

from dataclasses import replace

import numpy as np

from labctl.bench.layout.mirrors import flat_surfaces, joined_surface
from labctl.bench.settings import BenchSettings
from labctl.engine import Lab
from labctl.errors import MeasurementError
from labctl.instrument.calibrated import Instrument
from labctl.instrument.photometry import Exposure
from labctl.optics.models import PropagatedModel
from labctl.sensing.retrieval.alignment import find_second_mirror
from labctl.sensing.retrieval.fitted_optics import FittedOptics, FittedSecondMirror
from labctl.sensing.retrieval.image_model import ImageStack
from labctl.sensing.retrieval.optics_fit import field_error, fit_second_mirror
from labctl.steps.calibration.patterns import HELD_OUT, expose_speckles

_PATTERN_RAD = 0.5
#: The first patterns are pairs that differ in the second mirror's sign alone.
_PAIRED = 4
#: Patterns to fit: for a first calibration, and for one that only aligns the mirror again.
_FROM_NOTHING, _FROM_ALIGNED = 10, 3
#: The right orientation correlates this many times better than the next, at the least.
_CLEARLY_BETTER = 1.5
#: Light meets the mirrors in the other order if that leaves less than this share of the error.
_OTHER_ORDER = 0.9


def expose_both_mirrors(lab: Lab, instrument: Instrument, number: int, sign: int = 1) -> Exposure:
    flats_m, generator = flat_surfaces(instrument.settings), np.random.default_rng(number)
    first_rad, second_rad = (_PATTERN_RAD * generator.standard_normal(each.size) for each in flats_m)
    surface_m = instrument.moved(joined_surface(flats_m), np.concatenate([first_rad, sign * second_rad]))
    return expose_speckles(lab, instrument, surface_m, np.sqrt(2) * _PATTERN_RAD, "pattern on both mirrors")


def expose_for_second_mirror(lab: Lab, instrument: Instrument, is_aligned: bool) -> list[Exposure]:
    count = (_FROM_ALIGNED if is_aligned else _FROM_NOTHING) + HELD_OUT
    return [
        expose_both_mirrors(lab, instrument, 800 + index // 2, (-1) ** index)
        if index < _PAIRED and not is_aligned
        else expose_both_mirrors(lab, instrument, 800 + index)
        for index in range(count)
    ]


def with_second_mirror(nominal: PropagatedModel, optics: FittedOptics, stack: ImageStack) -> FittedOptics:
    """The optics with `second` fitted to those exposures, starting from any earlier fit."""
    numbers, start = np.arange(len(stack.doses)), optics
    if optics.second is None:
        start, best, next_best = find_second_mirror(nominal, optics, stack.select(numbers[:_PAIRED]))
        if not best > _CLEARLY_BETTER * next_best:
            raise MeasurementError(
                f"no orientation of the second mirror explains the images: the best correlates by "
                f"{best:.2f}, and the next by {next_best:.2f}. Check that it moves, that it is centred, its "
                "actuator map, second_mirror.pitch_m and second_mirror.distance_m."
            )

    def fitted(rough: FittedOptics) -> FittedOptics:
        return fit_second_mirror(nominal, rough, stack.select(numbers[:-HELD_OUT]), optics.second is not None)

    def error(trial: FittedOptics) -> float:
        return field_error(nominal, trial, stack.select(numbers[-HELD_OUT:]))

    found = fitted(start)
    assert found.second
    swapped = replace(found, second=replace(found.second, is_ahead=not found.second.is_ahead))
    if error(swapped) < _OTHER_ORDER * error(found):
        found = fitted(swapped)
    assert found.second
    return replace(optics, second=replace(found.second, field_error=error(found)))


def has_opposite_sign(settings: BenchSettings, second: FittedSecondMirror) -> bool:
    """Whether the first mirror's sign is not the one that the fit assumed.

    Optics of the opposite sign, turned by 180°, give the same images with the second mirror on the other
    side of the pupil.
    """
    assert settings.second_mirror
    is_opposite, is_stated = second.distance_factor < 0, settings.mirror.sign in (1, -1)
    sign = settings.mirror.phase_sign * (-1 if is_opposite else 1)
    if second.is_ahead != (settings.second_mirror.distance_m < 0) and (is_opposite or not is_stated):
        raise MeasurementError(
            f"the images show that light meets the second mirror {'before' if second.is_ahead else 'after'} "
            "the first. Change the sign of second_mirror.distance_m; or, if a relay between the mirrors "
            f"images it to the side of the pupil that the bench file gives, set mirror.sign: {sign}."
        )
    if is_opposite and is_stated:
        raise MeasurementError(
            f"mirror.sign is {-sign}, and the images of both mirrors show {sign}. Change it; or, if a relay "
            "between the mirrors images the second to the other side of the pupil, change the sign of "
            "second_mirror.distance_m."
        )
    return is_opposite
