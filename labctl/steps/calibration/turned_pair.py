"""The cross field over the whole detector, with both polarizers turned by one angle."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from labctl.arrays import RealArray
from labctl.engine import Lab, step
from labctl.errors import MeasurementError
from labctl.instrument.calibrated import Instrument
from labctl.instrument.nominal import propagated_model
from labctl.instrument.photometry import Exposure, Light, light_in
from labctl.instrument.reduction import stage_sense
from labctl.sensing.retrieval.fitted_optics import FittedOptics
from labctl.sensing.retrieval.geometry_fit import predicted_roots
from labctl.sensing.retrieval.image_model import ImageStack
from labctl.sensing.retrieval.offset_images import (
    Angles,
    Term,
    angles_from_light,
    displacement_pixels,
    slope_and_curvature,
)
from labctl.sensing.retrieval.optics_fit import field_error, fit_both_plates, fit_lyot_plane, fit_star
from labctl.sensing.retrieval.pose_fit import PoseFit, fit_pose
from labctl.sensing.retrieval.sight import Sight
from labctl.sensing.retrieval.slope_model import SlopeModel
from labctl.steps.calibration.crossed_position import crossed_when_turned
from labctl.steps.calibration.optics import FAILED_FIT
from labctl.steps.calibration.patterns import (
    MODEL_FLOOR,
    image_stack,
    random_pattern,
    sampled_lines,
    speckle_contrast,
)
from labctl.steps.exposing import Request, expose
from labctl.steps.turning import turn_from_crossed, turning_stage

#: A third of the patterns are strong: they throw the low orders past the focal mask, and show the analyzer's
#: map. In the weak ones the mirrors' large tilt, and its error, hide less of the rest.
_STRONG_RAD, _WEAK_RAD, _FIRST_PATTERN = 1.0, 0.4, 500
#: Photoelectrons in a typical speckle, and the time over which they are spread. Wide stops get more.
_ELECTRONS, _LEAST_S = 3e3, 0.04
_MOST_LIGHT = 6.0
#: A stage's errors are a small share of this angle, so its light gives the scale of the others.
_OPEN_DEG = 20.0
#: The stops, in units of the smallest. Downwards, so that backlash is the same at each.
_STOPS = np.array([2.0, 1.0, -1.0, -2.0])
#: A smaller angle shows the cross field better in a frame, but a stage could miss its side of crossed.
_LEAST_DEG = 0.5
#: The darkest of these stands for crossed.
_NEAR_CROSSED_DEG = (0.08, 0.04, 0.0, -0.04, -0.08)
#: The series holds frequencies up to this many times the mirror's highest, and at most so many cycles.
_BANDWIDTH, _MOST_CYCLES = 1.4, 32
#: A stop that the light puts this far off, in units of the smallest, is not where it was sent.
_ASTRAY = 0.6


@dataclass(frozen=True)
class TurnedImages:
    #: The stage's angles from crossed, and each one's exposures of the patterns.
    angles_deg: RealArray
    stops: tuple[tuple[Exposure, ...], ...]
    #: The first pattern, at crossed and at `_OPEN_DEG`.
    darkest: Exposure
    opened: Exposure


def sight_of(parallel: Instrument) -> Sight:
    nominal, optics = propagated_model(parallel.settings), parallel.response.optics
    assert optics is not None
    return Sight(
        optics.without_screens(nominal).coronagraph, min(_BANDWIDTH / nominal.mirror.pitch / 2, _MOST_CYCLES)
    )


@step
def measure_turned(
    lab: Lab, parallel: Instrument, crossed_deg: float, turned_deg: float, patterns: int
) -> PoseFit:
    """`parallel` has fitted optics."""
    while True:
        images = _take_images(lab, parallel, crossed_deg, turned_deg, patterns)
        # A resume turns the stages back to their angles, but not to quite the same places.
        if images.stops[0][0].attempt == images.stops[-1][-1].attempt:
            return fit_turned(parallel, images, turned_deg)
        lab.detail("The images were interrupted: taking them again.")


def _take_images(
    lab: Lab, parallel: Instrument, crossed_deg: float, turned_deg: float, patterns: int
) -> TurnedImages:
    crossed_deg = crossed_when_turned(lab, parallel, crossed_deg, turned_deg)
    label = f"Imaging patterns with the polarizers at {turned_deg:g}°"

    def taken(
        angle_deg: float, count: int, passed: float, electrons: float = _ELECTRONS
    ) -> tuple[Exposure, ...]:
        turn_from_crossed(lab, crossed_deg, angle_deg, turned_deg)
        exposures = []
        for number in range(count):
            rms_rad = _STRONG_RAD if number < patterns / 3 else _WEAK_RAD
            speckle = passed * speckle_contrast(parallel, rms_rad)
            request = Request(
                electrons / speckle,
                10 * speckle,
                "Jones pattern",
                parallel.whole_detector,
                0.02,
                least_s=_LEAST_S,
            )
            exposures.append(
                expose(lab, parallel, random_pattern(parallel, _FIRST_PATTERN + number, rms_rad), request)
            )
        return tuple(exposures)

    def total(exposure: Exposure) -> float:
        return float(
            light_in(exposure, parallel.camera).signal[~parallel.camera.bad].sum() / exposure.energy_j
        )

    wide = np.sin(np.radians(_OPEN_DEG)) ** 2
    turn_from_crossed(lab, crossed_deg, _OPEN_DEG + 2, turned_deg)
    (opened,) = taken(_OPEN_DEG, 1, wide)
    darkest = min(
        (taken(angle_deg, 1, np.radians(2 * _LEAST_DEG) ** 2)[0] for angle_deg in _NEAR_CROSSED_DEG),
        key=total,
    )
    # The reference wave must stand above what passes at crossed: leakage, retardance and the cross field.
    floor = wide * total(darkest) / max(total(opened) - total(darkest), total(opened) / 10)
    angles_deg = _STOPS * max(_LEAST_DEG, round(float(np.degrees(np.sqrt(max(floor, 0)))), 1))
    turn_from_crossed(lab, crossed_deg, 1.5 * angles_deg[0], turned_deg)
    stops = []
    for done, angle_deg in enumerate(angles_deg.tolist()):
        lab.progress(label, done, angles_deg.size)
        # The slope's noise grows with the angle, and comes mostly from the inner stops.
        electrons = _ELECTRONS * min((angles_deg[1] ** 2 / angle_deg / _LEAST_DEG) ** 2, _MOST_LIGHT)
        stops.append(taken(angle_deg, patterns, np.radians(angle_deg) ** 2, max(electrons, _ELECTRONS)))
    lab.progress(label, angles_deg.size, angles_deg.size)
    images = TurnedImages(angles_deg, tuple(stops), darkest, opened)
    seen_deg = stage_sense(lab.settings) * np.degrees(_angles(parallel, images).stops_rad)
    if not np.abs(seen_deg - angles_deg).max() < _ASTRAY * angles_deg[1]:
        raise MeasurementError(
            f"sent to {np.round(angles_deg, 2)}° from crossed, the {turning_stage(lab)} passes the light of "
            f"{np.round(seen_deg, 2)}°. Check its stage for slipping and play."
        )
    return images


def _contrasts(instrument: Instrument, exposures: tuple[Exposure, ...]) -> Term:
    lights = [light_in(exposure, instrument.camera) for exposure in exposures]
    electrons, background, variance, unusable = (np.array(part) for part in zip(*lights, strict=True))
    variance = np.where(unusable, np.inf, np.maximum(electrons, 1) + variance)
    photons = instrument.photons_per_joule * np.array([each.energy_j for each in exposures])[:, None, None]
    return Term((electrons - background) / photons, variance / photons**2)


def _angles(instrument: Instrument, images: TurnedImages) -> Angles:
    stops = [_contrasts(instrument, each) for each in images.stops]
    ends = _contrasts(instrument, (images.darkest, images.opened))
    usable = np.isfinite(sum(each.variance for each in stops) + ends.variance.sum(axis=0))
    totals = np.array([np.sum(each.values * usable, axis=(1, 2)) for each in stops])
    darkest, opened = np.sum(ends.values * usable[0], axis=(1, 2))
    # All the patterns compare the stops, and the first ties the first stop, taken next, to the wide angle.
    scale = np.sin(np.radians(_OPEN_DEG)) ** 2 / (opened - darkest)
    passed = scale * totals[0, 0] * totals.sum(axis=1) / totals[0].sum()
    return angles_from_light(passed, scale * darkest, stage_sense(instrument.settings) * images.angles_deg)


def _dominant_stack(
    instrument: Instrument, exposures: tuple[Exposure, ...], curvature: Term, *lines: RealArray
) -> ImageStack:
    """|D|², as if it were exposures with as much noise."""
    unusable = ~np.isfinite(curvature.variance)
    photons = float(curvature.values[~unusable].sum() / curvature.variance[~unusable].sum())
    electrons = curvature.values * photons
    variance = np.where(unusable, 0, np.maximum(curvature.variance * photons**2 - electrons, 0))
    lights = [Light(*each) for each in zip(electrons, 0 * electrons, variance, unusable, strict=True)]
    alike = [replace(each, energy_j=photons / instrument.photons_per_joule) for each in exposures]
    return image_stack(instrument, alike, *lines, lights=lights)


def optics_when_turned(parallel: Instrument, stack_on: Callable[..., ImageStack]) -> FittedOptics:
    """Turned polarizers move the star and change the wavefront, and the flux may have changed unseen.

    `stack_on` gives the dominant field's images on some rows and columns.
    """
    nominal, optics = propagated_model(parallel.settings), parallel.response.optics
    assert optics is not None
    whole = stack_on(*map(np.arange, parallel.settings.camera.shape))
    whole = whole.select(np.arange(2))
    modelled = predicted_roots(nominal, optics, whole)
    row, column = optics.star_pixel + displacement_pixels(whole.roots**2 * (whole.weights > 0), modelled**2)
    optics = replace(optics, star_pixel=(float(row), float(column)))
    stack = stack_on(*sampled_lines(parallel, nominal, optics))
    optics = fit_star(nominal, optics, stack)
    error = field_error(nominal, optics, stack)
    if error > 1.3 * optics.field_error + MODEL_FLOOR:
        optics = (fit_lyot_plane if parallel.settings.polarizer.before_pinhole else fit_both_plates)(
            nominal, optics, stack
        )
        error = field_error(nominal, optics, stack)
    if not error < FAILED_FIT:
        raise MeasurementError(
            f"with both polarizers turned, the fitted optics predict images only to {100 * error:.2g} % in "
            "field. Check that both stay clear of the beam's edge as they turn."
        )
    return replace(optics, field_error=error)


def fit_turned(parallel: Instrument, images: TurnedImages, turned_deg: float) -> PoseFit:
    from scipy.ndimage import uniform_filter

    settings, exposures = parallel.settings, images.stops[0]
    values, variances = np.array([_contrasts(parallel, each) for each in images.stops]).swapaxes(0, 1)
    slope, curvature = slope_and_curvature(values, variances, _angles(parallel, images))
    stack_on = partial(_dominant_stack, parallel, exposures, curvature)
    nominal, optics = propagated_model(settings), optics_when_turned(parallel, stack_on)
    lines = [np.arange(line[0], line[-1] + 1) for line in sampled_lines(parallel, nominal, optics)]
    stack = stack_on(*lines)
    model = SlopeModel(nominal, optics, stack, np.radians(turned_deg), settings.polarizer.before_pinhole)
    flux = optics.peak_counts_per_joule / parallel.response.peak_counts_per_joule
    slope, curvature = (
        Term(*(part[:, lines[0][:, None], lines[1]] for part in each.scaled(1 / flux)))
        for each in (slope, curvature)
    )
    # The model's error in the slope is alike over a speckle, so it counts as that much more noise.
    scale = optics.pixels_per_lambda_over_d
    squares = np.maximum(model.designed**2, np.where(np.isfinite(slope.variance), slope.values, 0) ** 2)
    doubt = (scale * optics.field_error) ** 2 * uniform_filter(squares, round(3 * scale) | 1, axes=(1, 2))
    slope = Term(slope.values - model.designed, slope.variance + doubt)
    sight = sight_of(parallel)
    fitted = fit_pose(model, slope, curvature, sight.basis(model.coordinates), sight.span, turned_deg)
    return replace(fitted, field_error=optics.field_error, offset_deg=float(images.angles_deg[1]))
