"""Digging the dark hole: pairwise probing and electric field conjugation, from camera frames alone."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from labctl.arrays import ComplexArray, IntegerArray, RealArray
from labctl.bench.limits import check_limits
from labctl.bench.settings import BenchSettings
from labctl.engine import Lab, step
from labctl.errors import InputError, LimitError, MeasurementError
from labctl.records.folder import RunFolder
from labctl.sensing.efc import Controller
from labctl.sensing.likelihood import intensity
from labctl.sensing.pairwise import FieldBelief
from labctl.steps.exposure import Request, expose
from labctl.steps.field_sensing import sense_field
from labctl.steps.instrument import Calibration, Instrument
from labctl.steps.photometry import Exposure
from labctl.steps.stages import arrange_polarizers
from labctl.steps.survey import keep_image

#: Mean photoelectrons in a pixel of the unprobed hole.
_ELECTRONS_PER_PIXEL = 1500.0
#: Digging goes this far below the target, so that noise and the flux scale cannot hide a miss.
_MARGIN = 0.95
#: No probes are needed while the predicted field explains all but this share of the light.
_EXPLAINED = 0.1
#: Digging ends after this many iterations in a row without a gain of 2 %.
_PATIENCE = 5
#: After a resume, a hole this many times brighter than it was is not trusted.
_RESUME_FACTOR = 3.0


@dataclass(frozen=True)
class Digging:
    """How to dig."""

    target_contrast: float = 1e-10
    max_iterations: int = 40
    #: log10 of the regularisation at each iteration, relative to the strongest mode. The last one repeats.
    regularisation: tuple[float, ...] = (-3.0, -4.0, -5.0, -6.0)
    #: Carry the field estimate from one iteration to the next, and probe only when it fails.
    kalman: bool = True


@dataclass(frozen=True)
class Iteration:
    contrast: float
    #: Exposures taken so far, this one included.
    exposures: int
    #: False if the hole got worse and the step was taken back.
    is_kept: bool


@dataclass(frozen=True)
class Hole:
    surface_m: RealArray
    #: M × 2 (row, column).
    pixels: IntegerArray
    #: The measured mean, of all light.
    contrast: float
    #: M: the dominant field, from pairwise probing.
    field: ComplexArray
    polarizers_in: bool
    digging: Digging
    history: tuple[Iteration, ...]
    exposures: tuple[Exposure, ...]

    @property
    def is_dark(self) -> bool:
        return self.contrast <= self.digging.target_contrast


def dig_dark_hole(
    lab: Lab, calibration: Calibration, digging: Digging | None = None, start_from: Path | None = None
) -> Hole:
    """Dig with the polarizers out, from a flat mirror or from the hole of an earlier run."""
    instrument = calibration.without_polarizers
    start_m = instrument.flat_m if start_from is None else _earlier_surface(lab, start_from)
    arrange_polarizers(lab, calibration.crossed_deg, False, False)
    keep_image(lab, instrument, "dominant_before", start_m)
    hole = dig_here(lab, instrument, start_m, digging or Digging(), calibration.crossed_deg, (False, False))
    keep_image(lab, instrument, "dominant_after", hole.surface_m)
    conclude(lab, "hole", hole)
    return hole


def conclude(lab: Lab, name: str, hole: Hole) -> None:
    lab.keep(name, hole)
    lab.summarize(contrast=hole.contrast, target_reached=hole.is_dark)
    if not hole.is_dark:
        lab.warn(
            f"The hole{' with the polarizers in' * hole.polarizers_in} missed its target: "
            f"{hole.contrast:.2e} after {len(hole.history) - 1} iterations, "
            f"against {hole.digging.target_contrast:.2e}."
        )


def stored_hole_surface(settings: BenchSettings, run: Path) -> RealArray:
    """The mirror surface of an earlier run's hole, if it suits this bench."""
    folder = RunFolder(run)
    folder.description()
    surface_m = folder.load("hole", Hole).surface_m
    try:
        check_limits(surface_m, settings.mirror)
    except LimitError as error:
        raise InputError(f"start_from: the hole of {run} does not suit this mirror: {error}") from error
    return surface_m


@step
def _earlier_surface(lab: Lab, run: Path) -> RealArray:
    return stored_hole_surface(lab.settings, run)


def dig_here(
    lab: Lab,
    instrument: Instrument,
    start_m: RealArray,
    digging: Digging,
    crossed_deg: float,
    inserted: tuple[bool, bool],
    first_iteration: int = 0,
) -> Hole:
    """Dig with the polarizers as `inserted` says, and have a resume check the hole as it then stands."""

    def guard(surface_m: RealArray, contrast: float) -> None:
        def check() -> None:
            arrange_polarizers(lab, crossed_deg, *inserted)
            _require_still_dark(lab, instrument, surface_m, max(contrast, digging.target_contrast))

        lab.check_on_resume(check)

    arrange_polarizers(lab, crossed_deg, *inserted)
    hole = dig(lab, instrument, start_m, digging, all(inserted), first_iteration, guard)
    guard(hole.surface_m, hole.contrast)
    return hole


def _require_still_dark(lab: Lab, instrument: Instrument, surface_m: RealArray, contrast: float) -> None:
    exposure = expose(lab, instrument, surface_m, _unprobed_request(contrast))
    now = float(instrument.contrast(exposure)[0].mean())
    if not contrast / 1e3 < now <= _RESUME_FACTOR * contrast:
        raise MeasurementError(
            f"the hole is not as it was: its contrast is {now:.2e}, and was {contrast:.2e}. Start a new run, "
            f"with --set start_from={lab.folder} if this one finished its first hole."
        )


def _unprobed_request(contrast: float) -> Request:
    return Request(_ELECTRONS_PER_PIXEL / contrast, 10 * contrast, "hole")


def _measure(
    lab: Lab, instrument: Instrument, surface_m: RealArray, expected: float, floor: float
) -> Exposure:
    """An unprobed exposure, taken again if the hole is too dark for it."""
    while True:
        exposure = expose(lab, instrument, surface_m, _unprobed_request(expected))
        contrast = max(float(instrument.contrast(exposure)[0].mean()), floor)
        if contrast > expected / 300:
            return exposure
        expected = max(contrast, expected / 1e3)


def _correction(
    instrument: Instrument,
    controller: Controller,
    surface_m: RealArray,
    field: ComplexArray,
    regularisation: float,
) -> tuple[RealArray, ComplexArray]:
    """The next surface, and the change of field that the model expects of it."""
    here = instrument.dominant_field(surface_m)
    trial_m, change = surface_m, np.zeros_like(here)
    # The later passes cancel, on the model, what the first leaves to second order.
    for _ in range(2):
        trial_m = instrument.moved(trial_m, controller.solve(-(field + change), regularisation))
        change = instrument.dominant_field(trial_m) - here
    return trial_m, change


@step
def dig(
    lab: Lab,
    instrument: Instrument,
    surface_m: RealArray,
    digging: Digging,
    polarizers_in: bool,
    first_iteration: int,
    guard: Callable[[RealArray, float], None],
) -> Hole:
    floor = digging.target_contrast / 2
    predicted = instrument.dominant_field(surface_m)
    is_fitted = instrument.response.optics is not None
    expected = max(float(intensity(predicted).mean()), floor if is_fitted else 1e-7)
    unprobed = _measure(lab, instrument, surface_m, expected, floor)
    exposures, history = [unprobed], []
    belief = FieldBelief.around(predicted * is_fitted, 0.0)
    controller = instrument.controller(surface_m)
    is_probed, caution, stalled = False, 0.0, 0

    def record(exposure: Exposure, is_kept: bool) -> None:
        history.append(Iteration(float(instrument.contrast(exposure)[0].mean()), len(exposures), is_kept))
        lab.report_contrast(first_iteration + len(history) - 1, history[-1].contrast)

    record(unprobed, True)
    while True:
        image = np.maximum(instrument.contrast(unprobed)[0], 0)
        contrast = float(instrument.contrast(unprobed)[0].mean())
        guard(unprobed.surface_m, contrast)
        lab.progress("Digging the hole", len(history) - 1, digging.max_iterations)
        is_done = contrast <= _MARGIN * digging.target_contrast or stalled >= _PATIENCE
        is_done |= len(history) > digging.max_iterations
        # An image shows about half of the estimate's error: the part along the field.
        unexplained = 2 * float(np.mean((np.sqrt(image) - np.abs(belief.field)) ** 2))
        if not is_probed and (
            is_done or stalled or not digging.kalman or unexplained > _EXPLAINED * contrast
        ):
            belief = (
                belief.widened(2 * unexplained + floor)
                if digging.kalman
                else FieldBelief.around(0 * predicted, 1e3 * max(contrast, floor))
            )
            photons = _ELECTRONS_PER_PIXEL / max(contrast, floor)
            belief, probed = sense_field(lab, instrument, controller, unprobed, belief, photons)
            exposures += probed
            is_probed = True
        if is_done:
            break

        schedule = digging.regularisation
        regularisation = schedule[min(len(history) - 1, len(schedule) - 1)] + caution
        trial_m, change = _correction(
            instrument, controller, unprobed.surface_m, belief.field, regularisation
        )
        expected = max(float(intensity(belief.field + change).mean()), contrast / 100, floor)
        trial = _measure(lab, instrument, trial_m, expected, floor)
        exposures.append(trial)
        record(trial, bool(instrument.contrast(trial)[0].mean() < contrast))
        stalled = stalled + 1 if history[-1].contrast > 0.98 * contrast else 0
        if history[-1].is_kept:
            unprobed, belief, is_probed = trial, belief.moved(change), False
            controller = instrument.controller(trial.surface_m)
            caution = max(caution - 0.25, 0.0)
        else:
            lab.log(f"The hole got worse ({history[-1].contrast:.2e}): taking the step back.")
            caution += 1.0
    lab.mirror.apply(unprobed.surface_m)
    lab.progress("Digging the hole", digging.max_iterations, digging.max_iterations)
    return Hole(
        unprobed.surface_m,
        instrument.pixels,
        contrast,
        belief.field,
        polarizers_in,
        digging,
        tuple(history),
        tuple(exposures),
    )
