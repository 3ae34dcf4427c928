"""Looking for the analyzer's ghost, and for the cross field that it copies into the hole."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from labctl.arrays import ComplexArray, RealArray
from labctl.engine import Lab, step
from labctl.errors import MeasurementError
from labctl.instrument.calibrated import PARALLEL_DEG, Calibration, Instrument, Response
from labctl.optics.models import PropagatedModel
from labctl.sensing.fields import intensity
from labctl.sensing.photometry.ghost import Ghost, GhostField, copies_in, copies_of, find_ghost
from labctl.steps.calibration.against_model import against_model, modelled_fields, modelled_region
from labctl.steps.calibration.patterns import expose_pattern, image_stack
from labctl.steps.calibration.turned_pair import measure_turned, optics_when_turned, sight_of
from labctl.steps.turning import crossed_when, turn_from_crossed

#: A pattern has a speckle for each actuator. This many, in all, show a ghost of about 1e-5.
_SPECKLES, _MOST_PATTERNS, _PATTERN_RAD = 16000, 40, 0.6
#: Either side of crossed, so that the cross field's interference cancels. The ghost hardly turns between.
_ANGLE_DEG = 2.0
_POSE_PATTERNS = 6


def _opened(calibration: Calibration, angle_deg: float) -> Instrument:
    """With the star's place and the flux that it has this far from crossed."""
    crossed = calibration.near_crossed
    assert crossed.response.optics
    row, column = np.add(crossed.detector.star_pixel, calibration.displacement_pixels(angle_deg)).tolist()
    peak = crossed.response.peak_counts_per_joule * float(np.sin(np.radians(angle_deg))) ** 2
    optics = replace(crossed.response.optics, star_pixel=(row, column), peak_counts_per_joule=peak)
    return replace(crossed, response=Response(peak, optics))


@step
def ghost_in_hole(lab: Lab, calibration: Calibration, hole_m: RealArray) -> GhostField | None:
    """None if the search failed, which does not stop the run."""
    try:
        ghost = _look_for_ghost(lab, calibration)
        return _field_of(lab, calibration, ghost, hole_m) if ghost else GhostField(0.0, 0.0)
    except MeasurementError as error:
        lab.warn(f"A ghost of the analyzer, if it has one, stays in the result: {error}")
        return None


def _look_for_ghost(lab: Lab, calibration: Calibration) -> Ghost | None:
    """Image the same patterns with the analyzer a quarter turn away, and where it measures."""
    parallel, crossed = calibration.with_polarizers, calibration.near_crossed
    bare, optics = calibration.without_polarizers.response.optics, crossed.response.optics
    assert bare and optics and isinstance(crossed.model, PropagatedModel)
    # Gains that were fitted through the analyzer have taken up the ghost's ripple.
    gains = bare.gains * np.median(optics.gains) / np.median(bare.gains)
    numbers = range(800, 800 + min(math.ceil(_SPECKLES / crossed.flat_m.size), _MOST_PATTERNS))
    reach = min(modelled_region(crossed)[2:]) // 2

    def copies(view: Instrument, angle_deg: float, turned_deg: float = 0.0) -> ComplexArray:
        turn_from_crossed(lab, crossed_when(lab, calibration.crossed_deg, turned_deg), angle_deg, turned_deg)
        exposures = [expose_pattern(lab, view, number, _PATTERN_RAD, "ghost") for number in numbers]
        fitted = view.response.optics
        if turned_deg:
            fitted = optics_when_turned(view, partial(image_stack, view, exposures))
        assert fitted
        view = replace(view, response=replace(view.response, optics=replace(fitted, gains=gains)))
        dominant, cross = modelled_fields(view, np.array([each.surface_m for each in exposures]))
        seen, modelled = against_model(view, exposures)
        # Near crossed the cross field's own light shows, and behind a square stop it passes for a ghost.
        electrons = np.sum(modelled, (1, 2)) / np.sum(intensity(dominant) * (modelled > 0), (1, 2))
        own = electrons[:, None, None] * intensity(cross) / np.tan(np.radians(angle_deg)) ** 2
        return copies_in(seen - own * (modelled > 0), modelled, dominant, reach)

    if lab.settings.polarizer.before_pinhole:
        reference, own = (copies(parallel, PARALLEL_DEG, turned_deg) for turned_deg in (-90.0, 0.0))
    else:
        reference = copies(parallel, PARALLEL_DEG)
        own = np.mean(
            [copies(_opened(calibration, each), each) for each in (_ANGLE_DEG, -_ANGLE_DEG)], axis=0
        )
    lit, line = crossed.model.coronagraph.lit, crossed.model.coronagraph.coordinates
    places = np.arange(-reach, reach + 1) / optics.pixels_per_lambda_over_d
    own += copies_of(optics.screen_maps(line.size)[2], lit, line, places)
    if ghost := find_ghost(own, reference, places):
        level, distance = abs(ghost.amplitude) ** 2, math.hypot(*ghost.place)
        lab.log(f"The analyzer has a ghost of {level:.1e}, {distance:.1f} λ/D away.")
    return ghost


def _field_of(lab: Lab, calibration: Calibration, ghost: Ghost, hole_m: RealArray) -> GhostField:
    """One pose of the polarizers gives the cross field outside the hole."""
    parallel, crossed = calibration.with_polarizers, calibration.near_crossed
    pose = measure_turned(lab, parallel, calibration.crossed_deg, 0.0, _POSE_PATTERNS)
    # The pose holds all departures from the design, those of a stored Jones pupil too.
    model = replace(crossed, response=replace(crossed.response, polarization=None)).model
    assert isinstance(model, PropagatedModel)
    line, command_rad = model.coronagraph.coordinates, crossed.radians(hole_m)
    basis = sight_of(parallel).basis(line)
    maps = basis @ pose.series @ basis.T
    whole, ahead = maps - np.average(maps[0], weights=model.coronagraph.lit)
    ghosts = [model.with_screens(np.ones(1), screen) for screen in ghost.screens(line)]
    fields = [
        each.fields(command_rad)[1] + each.scattered_fields(command_rad, ahead, whole - ahead)
        for each in ghosts
    ]
    return ghost.expected(np.array(fields))
