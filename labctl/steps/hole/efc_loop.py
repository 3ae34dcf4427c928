"""The loop that digs a hole: pairwise probing and electric field conjugation, from camera frames alone."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from labctl.arrays import ComplexArray, IntegerArray, RealArray
from labctl.engine import Lab, step
from labctl.errors import SaturationError
from labctl.instrument.calibrated import Instrument
from labctl.instrument.photometry import Exposure
from labctl.instrument.several_bands import SeveralBands
from labctl.sensing.control.efc import Controller
from labctl.sensing.fields import intensity
from labctl.steps.exposing import shape_mirrors
from labctl.steps.hole.watch import View, Watch
from labctl.steps.parameters import Digging

#: Digging goes this far below the target, so that noise and the flux scale cannot hide a miss.
_MARGIN = 0.95
#: Digging ends after this many iterations in a row that leave more than this share of the light.
_PATIENCE, _STALLED = 6, 0.98
#: One mirror cannot null several bands. Past a point, it only buys small gains with large strokes, which
#: spoil the probes' model. So that digging ends sooner, and adds this to the regularisation.
_SHARED_PATIENCE, _SHARED_STALLED, _SHARED_CAUTION = 2, 0.9, 1.0
#: Or when the probes stir less than this share of the light, and the rest alone misses the target.
_LEAST_COHERENT = 0.1
#: A bold step digs the weak modes, and the model's errors spill light into the strong ones, where a gentle
#: step removes it. So a hole up to this many times worse gets one such step before both are taken back.
_MENDABLE_FACTOR = 30.0
_GENTLE_REGULARISATION = -3.0
_MOST_PASSES = 8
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
    #: Each band's own, if several share it. `contrast` is then their mean, and the rest is the first's.
    bands: tuple["Hole", ...] = ()
    #: The mirror must keep this surface, and so the hole is not mended.
    is_held: bool = False

    @property
    def each_band(self) -> tuple["Hole", ...]:
        return self.bands or (self,)

    @property
    def is_dark(self) -> bool:
        return self.contrast <= self.digging.target_contrast


@dataclass(frozen=True)
class Position:
    """One shape of the mirror, and what is known of the hole there in each band."""

    views: tuple[View, ...]

    @property
    def surface_m(self) -> RealArray:
        return self.views[0].unprobed.surface_m

    @property
    def contrast(self) -> float:
        return float(np.mean([view.contrast for view in self.views]))

    @property
    def field(self) -> ComplexArray:
        return np.concatenate([view.belief.field for view in self.views])

    @property
    def is_probed(self) -> bool:
        return all(view.is_probed for view in self.views)


def correction(
    instrument: Instrument | SeveralBands,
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
        trial_m, change, free = surface_m, np.zeros_like(here), controller
        # The second pass cancels what the first leaves to second order. Where a pass meets a mirror's
        # limits, the other actuators make up for it in the next.
        for done in range(_MOST_PASSES):
            step_rad = free.solve(-(field + change), damping)
            stopped, trial_m = instrument.stopped(trial_m, step_rad), instrument.moved(trial_m, step_rad)
            change = instrument.dominant_field(trial_m) - here
            if stopped.any():
                free = free.without(stopped)
            elif done:
                break
        left = intensity(field + change).sum()
        if not left < least:
            break
        best, least = (trial_m, change), left
        if left < intensity(field).sum() * _MENDABLE_FACTOR / 3:
            break
    return best


class Digger:
    def __init__(self, lab: Lab, instruments: Sequence[Instrument], digging: Digging) -> None:
        self._together = SeveralBands(instruments)
        self.watches = [Watch(lab, each, digging) for each in instruments]

    def start(self, surface_m: RealArray) -> Position:
        return Position(tuple(watch.start(surface_m) for watch in self.watches))

    def sensed(self, position: Position, always: bool) -> Position:
        pairs = zip(self.watches, position.views, strict=True)
        return Position(tuple(watch.sensed(view, always) for watch, view in pairs))

    def revisited(self, position: Position) -> Position:
        """The same shape as it is now, if the bench has drifted since."""
        pairs = zip(self.watches, position.views, strict=True)
        now = Position(
            tuple(watch.visit(position.surface_m, view.belief, view.contrast) for watch, view in pairs)
        )
        return now if now.contrast > _DRIFTED_FACTOR * position.contrast else position

    def corrected(self, position: Position, regularisation: float, is_stalled: bool) -> Position:
        pairs = list(zip(self.watches, position.views, strict=True))
        controller = self._together.joined([watch.controller(view) for watch, view in pairs])
        surface_m, change = correction(
            self._together, controller, position.surface_m, position.field, regularisation
        )
        views = []
        for (watch, view), its_change in zip(pairs, np.split(change, len(pairs)), strict=True):
            belief = view.belief.moved(its_change)
            # At its floor the hole will not get much darker, and exposing as if it would wastes bench time.
            expected = max(float(intensity(belief.field).mean()), view.contrast / (2 if is_stalled else 100))
            views.append(watch.visit(surface_m, belief, expected))
        return Position(tuple(views))


@step
def dig(
    lab: Lab,
    instruments: Sequence[Instrument],
    surface_m: RealArray,
    digging: Digging,
    polarizers_in: bool,
    first_iteration: int,
    guard: Callable[[RealArray, float], None],
) -> Hole:
    """With one instrument for each band. `guard` is told each best surface, and the first band's contrast."""
    digger, is_shared = Digger(lab, instruments, digging), len(instruments) > 1
    patience, stalled_share = (_SHARED_PATIENCE, _SHARED_STALLED) if is_shared else (_PATIENCE, _STALLED)
    history: list[Iteration] = []

    def recorded(position: Position) -> Position:
        lab.report_contrast(first_iteration + len(history), position.contrast)
        lab.progress("Digging the hole", len(history), digging.max_iterations)
        exposures = sum(len(watch.exposures) for watch in digger.watches)
        history.append(Iteration(position.contrast, exposures, is_kept=True))
        return position

    def tried(start: Position, regularisation: float, is_stalled: bool) -> Position | None:
        """A step, and a gentle one if that may mend it. None if they made the hole too bright to measure."""
        try:
            trial = recorded(digger.corrected(start, regularisation, is_stalled))
            is_mendable = (
                regularisation < _GENTLE_REGULARISATION and trial.contrast < _MENDABLE_FACTOR * start.contrast
            )
            if trial.contrast >= start.contrast and is_mendable and len(history) <= digging.max_iterations:
                trial = digger.sensed(trial, always=True)
                trial = recorded(digger.corrected(trial, _GENTLE_REGULARISATION, is_stalled))
        except SaturationError:
            return None
        return trial

    best = recorded(digger.start(surface_m))
    caution, stalled = 0.0, 0
    while True:
        guard(best.surface_m, best.views[0].contrast)
        done = len(history)
        if (
            best.contrast <= _MARGIN * digging.target_contrast
            or stalled >= patience
            or done > digging.max_iterations
        ):
            break
        best = digger.sensed(best, always=stalled > 0)
        coherent = float(intensity(best.field).mean())
        if (
            best.is_probed
            and coherent < _LEAST_COHERENT * best.contrast
            and best.contrast - coherent > digging.target_contrast
        ):
            break
        regularisation = digging.regularisation[min(done, len(digging.regularisation)) - 1] + caution
        regularisation += _SHARED_CAUTION * is_shared
        trial = tried(best, regularisation, stalled > 0)
        # Against the darkest so far: winning back what drift has taken is no progress.
        darkest = min(iteration.contrast for iteration in history[:done])
        is_progress = trial is not None and trial.contrast <= stalled_share * darkest
        stalled = 0 if is_progress else stalled + max(len(history) - done, 1)
        if trial is not None and trial.contrast < best.contrast:
            best, caution = trial, max(caution - 0.5, 0.0)
        else:
            and_another = ", and the one before" if len(history) > done + 1 else ""
            seen = "it saturates the camera" if trial is None else f"{trial.contrast:.2e}"
            lab.detail(f"The hole got worse ({seen}): taking the step back{and_another}.")
            history[done:] = [replace(iteration, is_kept=False) for iteration in history[done:]]
            caution += 1.0
            best = digger.revisited(best)
    best = digger.sensed(best, always=True)
    shape_mirrors(lab, best.surface_m)
    lab.progress("Digging the hole", digging.max_iterations, digging.max_iterations)
    holes = tuple(
        Hole(
            surface_m=best.surface_m,
            pixels=instrument.pixels,
            contrast=view.contrast,
            field=view.belief.field,
            polarizers_in=polarizers_in,
            digging=digging,
            history=tuple(history),
            exposures=tuple(watch.exposures),
        )
        for instrument, watch, view in zip(instruments, digger.watches, best.views, strict=True)
    )
    return replace(holes[0], contrast=best.contrast, bands=holes if is_shared else ())
