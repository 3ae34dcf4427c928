"""The loop that digs a hole: pairwise probing and electric field conjugation, from camera frames alone."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from labctl.arrays import ComplexArray, IntegerArray, RealArray
from labctl.engine import Lab, step
from labctl.instrument.calibrated import Instrument
from labctl.instrument.photometry import Exposure
from labctl.sensing.control.efc import Controller
from labctl.sensing.control.pairwise import FieldBelief
from labctl.sensing.fields import intensity
from labctl.steps.exposing import Request, expose
from labctl.steps.hole.pairwise_probing import sense_field
from labctl.steps.parameters import Digging

#: Mean photoelectrons in a speckle of the unprobed hole, one λ/D square; and the least in a pixel.
_ELECTRONS_PER_SPECKLE, _ELECTRONS_PER_PIXEL = 1e4, 300.0
#: Digging goes this far below the target, so that noise and the flux scale cannot hide a miss.
_MARGIN = 0.95
#: No probes are needed while the predicted field explains all but this share of the light.
_EXPLAINED = 0.1
#: Digging ends after this many iterations in a row without a gain of 2 %.
_PATIENCE = 6
#: Or when the probes stir less than this share of the light, and the rest alone misses the target.
_LEAST_COHERENT = 0.1
#: A bold step digs the weak modes, and the model's errors spill light into the strong ones, where a gentle
#: step removes it. So a hole up to this many times worse gets one such step before both are taken back.
_MENDABLE_FACTOR = 30.0
_GENTLE_REGULARISATION = -3.0
#: A hole that is this much brighter when the mirror goes back to it has drifted.
_DRIFTED_FACTOR = 1.3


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


@dataclass(frozen=True)
class _Position:
    """One shape of the mirror, and what is known of the hole there."""

    unprobed: Exposure
    contrast: float
    belief: FieldBelief
    is_probed: bool = False


def unprobed_request(instrument: Instrument, contrast: float) -> Request:
    electrons = max(
        _ELECTRONS_PER_SPECKLE / instrument.detector.pixels_per_lambda_over_d**2, _ELECTRONS_PER_PIXEL
    )
    return Request(electrons / contrast, 10 * contrast, "hole", is_steady=False)


def _measure(
    lab: Lab, instrument: Instrument, surface_m: RealArray, expected: float, floor: float
) -> Exposure:
    """An unprobed exposure, taken again if the hole is too dark for it."""
    while True:
        exposure = expose(lab, instrument, surface_m, unprobed_request(instrument, expected))
        contrast = max(float(instrument.contrast(exposure)[0].mean()), floor)
        if contrast > expected / 300:
            return exposure
        expected = max(contrast, expected / 1e3)


def correction(
    instrument: Instrument,
    controller: Controller,
    surface_m: RealArray,
    field: ComplexArray,
    regularisation: float,
) -> tuple[RealArray, ComplexArray]:
    """The next surface, and the change of field that the model expects of it."""
    here = instrument.dominant_field(surface_m)
    best, least = (surface_m, np.zeros_like(here)), np.inf
    # A step that the mirror's nonlinearity would spoil past mending is shortened on the model.
    for damping in regularisation + np.arange(4.0):
        trial_m, change = surface_m, np.zeros_like(here)
        # The second pass cancels what the first leaves to second order.
        for _ in range(2):
            trial_m = instrument.moved(trial_m, controller.solve(-(field + change), damping))
            change = instrument.dominant_field(trial_m) - here
        left = intensity(field + change).sum()
        if not left < least:
            break
        best, least = (trial_m, change), left
        if left < intensity(field).sum() * _MENDABLE_FACTOR / 3:
            break
    return best


class _Digger:
    def __init__(self, lab: Lab, instrument: Instrument, digging: Digging) -> None:
        self._lab, self._instrument, self._digging = lab, instrument, digging
        self._floor = digging.target_contrast / 2
        self._linearised: tuple[Exposure, Controller] | None = None
        self.exposures: list[Exposure] = []

    def _controller(self, position: _Position) -> Controller:
        if self._linearised is None or self._linearised[0] is not position.unprobed:
            self._linearised = position.unprobed, self._instrument.controller(position.unprobed.surface_m)
        return self._linearised[1]

    def _visit(self, surface_m: RealArray, belief: FieldBelief, expected: float) -> _Position:
        unprobed = _measure(self._lab, self._instrument, surface_m, max(expected, self._floor), self._floor)
        self.exposures.append(unprobed)
        return _Position(unprobed, float(self._instrument.contrast(unprobed)[0].mean()), belief)

    def start(self, surface_m: RealArray) -> _Position:
        """Only a fitted model knows the aberrations, and so the field."""
        predicted = self._instrument.dominant_field(surface_m)
        is_fitted = self._instrument.response.optics is not None
        expected = max(float(intensity(predicted).mean()), 0.0 if is_fitted else 1e-7)
        return self._visit(surface_m, FieldBelief.around(predicted * is_fitted, 0.0), expected)

    def sensed(self, position: _Position, always: bool) -> _Position:
        """Probe, unless the predicted field explains the image."""
        image = np.maximum(self._instrument.contrast(position.unprobed)[0], 0)
        belief, contrast = position.belief, max(position.contrast, self._floor)
        # An image shows about half of the estimate's error: the part along the field.
        unexplained = 2 * float(np.mean((np.sqrt(image) - np.abs(belief.field)) ** 2))
        is_explained = self._digging.kalman and unexplained < _EXPLAINED * contrast
        if position.is_probed or (is_explained and not always):
            return position
        if self._digging.kalman:
            belief = belief.widened(2 * unexplained + self._floor)
        else:
            belief = FieldBelief.around(0 * belief.field, 1e3 * contrast)
        belief, probed = sense_field(
            self._lab,
            self._instrument,
            self._controller(position),
            position.unprobed,
            belief,
            unprobed_request(self._instrument, contrast).photons,
        )
        self.exposures += probed
        return replace(position, belief=belief, is_probed=True)

    def revisited(self, position: _Position) -> _Position:
        """The same shape as it is now, if the bench has drifted since."""
        now = self._visit(position.unprobed.surface_m, position.belief, position.contrast)
        return now if now.contrast > _DRIFTED_FACTOR * position.contrast else position

    def corrected(self, position: _Position, regularisation: float) -> _Position:
        surface_m, change = correction(
            self._instrument,
            self._controller(position),
            position.unprobed.surface_m,
            position.belief.field,
            regularisation,
        )
        belief = position.belief.moved(change)
        return self._visit(
            surface_m, belief, max(float(intensity(belief.field).mean()), position.contrast / 100)
        )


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
    """`guard` is told of each best surface so far, and its contrast."""
    digger = _Digger(lab, instrument, digging)
    history: list[Iteration] = []

    def recorded(position: _Position) -> _Position:
        lab.report_contrast(first_iteration + len(history), position.contrast)
        lab.progress("Digging the hole", len(history), digging.max_iterations)
        history.append(Iteration(position.contrast, len(digger.exposures), is_kept=True))
        return position

    best = recorded(digger.start(surface_m))
    caution, stalled = 0.0, 0
    while True:
        guard(best.unprobed.surface_m, best.contrast)
        done = len(history)
        if (
            best.contrast <= _MARGIN * digging.target_contrast
            or stalled >= _PATIENCE
            or done > digging.max_iterations
        ):
            break
        best = digger.sensed(best, always=stalled > 0)
        coherent = float(intensity(best.belief.field).mean())
        if (
            best.is_probed
            and coherent < _LEAST_COHERENT * best.contrast
            and best.contrast - coherent > digging.target_contrast
        ):
            break
        regularisation = digging.regularisation[min(done, len(digging.regularisation)) - 1] + caution
        trial = recorded(digger.corrected(best, regularisation))
        is_mendable = (
            regularisation < _GENTLE_REGULARISATION and trial.contrast < _MENDABLE_FACTOR * best.contrast
        )
        if trial.contrast >= best.contrast and is_mendable and len(history) <= digging.max_iterations:
            trial = recorded(digger.corrected(digger.sensed(trial, always=True), _GENTLE_REGULARISATION))
        stalled = stalled + len(history) - done if trial.contrast > 0.98 * best.contrast else 0
        if trial.contrast < best.contrast:
            best, caution = trial, max(caution - 0.5, 0.0)
        else:
            and_another = ", and the one before" if len(history) > done + 1 else ""
            lab.log(f"The hole got worse ({trial.contrast:.2e}): taking the step back{and_another}.")
            history[done:] = [replace(iteration, is_kept=False) for iteration in history[done:]]
            caution += 1.0
            best = digger.revisited(best)
    best = digger.sensed(best, always=True)
    lab.mirror.apply(best.unprobed.surface_m)
    lab.progress("Digging the hole", digging.max_iterations, digging.max_iterations)
    return Hole(
        surface_m=best.unprobed.surface_m,
        pixels=instrument.pixels,
        contrast=best.contrast,
        field=best.belief.field,
        polarizers_in=polarizers_in,
        digging=digging,
        history=tuple(history),
        exposures=tuple(digger.exposures),
    )
