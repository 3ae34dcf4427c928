"""Keeping track of the hole in one band while it is dug: images, probes, and the estimate of its field."""

from dataclasses import dataclass, replace

import numpy as np

from labctl.arrays import RealArray
from labctl.engine import Lab
from labctl.instrument.calibrated import Instrument
from labctl.instrument.photometry import Exposure
from labctl.sensing.control.efc import Controller
from labctl.sensing.control.pairwise import FieldBelief
from labctl.sensing.fields import intensity
from labctl.steps.exposing import Request, expose
from labctl.steps.hole.pairwise_probing import least_frame_s, pairs_needed, sense_field
from labctl.steps.parameters import Digging

#: Mean photoelectrons in a speckle of the unprobed hole, one λ/D square; and the least in a pixel.
_ELECTRONS_PER_SPECKLE, _ELECTRONS_PER_PIXEL = 1e4, 300.0
#: No probes are needed while the predicted field explains all but this share of the light.
_EXPLAINED = 0.1


@dataclass(frozen=True)
class View:
    """One shape of the mirror, and what is known of the hole there."""

    unprobed: Exposure
    contrast: float
    belief: FieldBelief
    is_probed: bool = False


def unprobed_request(instrument: Instrument, contrast: float) -> Request:
    electrons = max(
        _ELECTRONS_PER_SPECKLE / instrument.detector.pixels_per_lambda_over_d**2, _ELECTRONS_PER_PIXEL
    )
    return Request(
        electrons / contrast, 10 * contrast, "hole", is_steady=False, least_s=least_frame_s(instrument)
    )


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


class Watch:
    def __init__(self, lab: Lab, instrument: Instrument, digging: Digging) -> None:
        self._lab, self._instrument, self._digging = lab, instrument, digging
        self._floor = digging.target_contrast / 2
        self._linearised: tuple[Exposure, Controller] | None = None
        self._first_probe = 0
        self.exposures: list[Exposure] = []

    def controller(self, view: View) -> Controller:
        if self._linearised is None or self._linearised[0] is not view.unprobed:
            self._linearised = view.unprobed, self._instrument.controller(view.unprobed.surface_m)
        return self._linearised[1]

    def visit(self, surface_m: RealArray, belief: FieldBelief, expected: float) -> View:
        unprobed = _measure(self._lab, self._instrument, surface_m, max(expected, self._floor), self._floor)
        self.exposures.append(unprobed)
        return View(unprobed, float(self._instrument.contrast(unprobed)[0].mean()), belief)

    def start(self, surface_m: RealArray) -> View:
        """Only a fitted model knows the aberrations, and so the field."""
        predicted = self._instrument.dominant_field(surface_m)
        is_fitted = self._instrument.response.optics is not None
        expected = max(float(intensity(predicted).mean()), 0.0 if is_fitted else 1e-7)
        return self.visit(surface_m, FieldBelief.around(predicted * is_fitted, 0.0), expected)

    def sensed(self, view: View, always: bool) -> View:
        """Probe, unless the predicted field explains the image."""
        image = np.maximum(self._instrument.contrast(view.unprobed)[0], 0)
        belief, contrast = view.belief, max(view.contrast, self._floor)
        # An image shows about half of the estimate's error: the part along the field.
        unexplained = 2 * float(np.mean((np.sqrt(image) - np.abs(belief.field)) ** 2))
        is_explained = self._digging.kalman and unexplained < _EXPLAINED * contrast
        if view.is_probed or (is_explained and not always):
            return view
        if self._digging.kalman:
            belief = belief.widened(2 * unexplained + self._floor)
        else:
            belief = FieldBelief.around(0 * belief.field, 1e3 * contrast)
        # Two pairs miss only a strip of a hole on both sides. The filter carries it until the other two come.
        is_halved = self._digging.kalman and not always
        self._first_probe = (self._first_probe + 2) % pairs_needed(self._instrument) if is_halved else 0
        belief, probed = sense_field(
            self._lab,
            self._instrument,
            self.controller(view),
            unprobed=view.unprobed,
            belief=belief,
            photons=unprobed_request(self._instrument, contrast).photons,
            first_probe=self._first_probe,
            pairs=2 if is_halved else None,
        )
        self.exposures += probed
        return replace(view, belief=belief, is_probed=True)
