"""Keeping the star in its place on the mask, by tilting the mirror."""

from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import numpy as np

from labctl.arrays import RealArray
from labctl.engine import Lab
from labctl.errors import MeasurementError
from labctl.instrument.calibrated import Instrument
from labctl.instrument.nominal import command_rad_per_m
from labctl.instrument.photometry import light_in
from labctl.optics.models import PropagatedModel
from labctl.optics.propagation import centred_grid
from labctl.sensing.pointing import Shift, speckle_shift
from labctl.steps.exposing import FILL, Request, expose

#: The star's image reaches this far beyond the hole, in λ/D.
_MARGIN_LAMBDA_OVER_D = 3.0
#: This share of it saturates, and the laser is dimmed, so that its frames last long and average the jitter.
_BRIGHTEST_SHARE, _LEAST_S = 0.1, 1.0
#: The tilt that shows how the image follows the mirror, in λ/D.
_TRIAL_LAMBDA_OVER_D = 0.15
#: Speckles that follow by less than this share of a tilt, or by more than its inverse, cannot steer.
_LEAST_RESPONSE = 0.3
#: Images that correlate less than this do not show the same speckles.
_LEAST_LIKENESS = 0.4


@dataclass(frozen=True)
class Steered(Instrument):
    """Its model leaves out the tilt that only cancels the star's drift, and so needs no moved star."""

    tilt_m: RealArray

    @classmethod
    def of(cls, instrument: Instrument, tilt_m: RealArray) -> "Steered":
        steered = cls(
            **{each.name: getattr(instrument, each.name) for each in fields(Instrument)}, tilt_m=tilt_m
        )
        # The model keeps what makes its Jacobians quick.
        vars(steered)["model"] = instrument.model
        return steered

    def radians(self, surface_m: RealArray) -> RealArray:
        return super().radians(surface_m - self.tilt_m)


def tilt_for(instrument: Instrument, surface_m: RealArray, lambda_over_d: RealArray) -> RealArray:
    """What to add to a surface to move the star that far along the mirror's own (rows, columns)."""
    settings, model = instrument.settings, instrument.model
    line = centred_grid(settings.mirror.actuators_across, settings.mirror.pitch_m)
    places = np.stack(np.meshgrid(line, line, indexing="ij"), axis=-1) / settings.optics.aperture.width_m
    # A dead actuator cannot follow, so the plane turns about those in the beam.
    dead = [places[each] for each in settings.mirror.dead_actuators if np.hypot(*places[each]) < 0.5]
    plane_rad = 2 * np.pi * (places - (np.mean(dead, axis=0) if dead else 0.0)) @ lambda_over_d
    if isinstance(model, PropagatedModel):
        command_rad = instrument.radians(surface_m)[: plane_rad.size]
        gains = np.abs(model.actuation.chain(np.ones(plane_rad.size), command_rad))
        plane_rad /= np.maximum(gains, np.median(gains) / 2).reshape(plane_rad.shape)
    tilt_m = np.zeros_like(surface_m)
    tilt_m[: line.size, : line.size] = plane_rad / command_rad_per_m(settings)
    return tilt_m


class Guide(NamedTuple):
    """The speckles with the star in its place, and how they follow the mirror."""

    reference: RealArray
    photons: float
    #: 2 × 2: pixels along the camera's axes, for each λ/D along the mirror's.
    response: RealArray

    def offset(self, lab: Lab, instrument: Instrument, surface_m: RealArray) -> RealArray:
        """Of the star from its place, in λ/D along the mirror's axes."""
        shift = self.shift(lab, instrument, surface_m)
        if not shift.likeness >= _LEAST_LIKENESS:
            raise MeasurementError(
                f"the star is lost: the speckles around it correlate by only {shift.likeness:.2f} with those "
                "at the start. Check for a blocked beam and that the star is behind the mask, then resume."
            )
        return np.asarray(np.linalg.solve(self.response, shift.pixels))

    def on_camera(self, lambda_over_d: RealArray) -> RealArray:
        """(y, x) from the mirror's axes."""
        left, _, right = np.linalg.svd(self.response)
        return np.asarray(left @ right @ lambda_over_d)

    def shift(self, lab: Lab, instrument: Instrument, surface_m: RealArray) -> Shift:
        image = _speckles(lab, instrument, surface_m, self.photons)
        return speckle_shift(self.reference, image, instrument.detector.pixels_per_lambda_over_d)


def find_guide(lab: Lab, instrument: Instrument, surface_m: RealArray) -> Guide | None:
    """None if the speckles do not follow the mirror's tilt."""
    camera = instrument.camera
    well = FILL * camera.headroom_counts(lab.settings.camera) * camera.electrons_per_count
    bright = np.nanquantile(_speckles(lab, instrument, surface_m, well / 1e-5), 1 - _BRIGHTEST_SHARE)
    photons = well / max(float(bright), 1e-8)
    guide = Guide(_speckles(lab, instrument, surface_m, photons), photons, np.eye(2))
    columns = []
    for trial in _TRIAL_LAMBDA_OVER_D * np.eye(2):
        tilt_rad = instrument.radians(tilt_for(instrument, surface_m, trial))
        ahead, back = (
            guide.shift(lab, instrument, instrument.moved(surface_m, sign * tilt_rad)) for sign in (1, -1)
        )
        columns.append((ahead.pixels - back.pixels) / (2 * _TRIAL_LAMBDA_OVER_D))
    response = np.transpose(columns)
    shares = np.linalg.svd(response, compute_uv=False) / instrument.detector.pixels_per_lambda_over_d
    is_following = shares.min() > _LEAST_RESPONSE and shares.max() < 1 / _LEAST_RESPONSE
    return guide._replace(response=response) if is_following else None


def _speckles(lab: Lab, instrument: Instrument, surface_m: RealArray, photons: float) -> RealArray:
    """The contrast around the star; NaN where it cannot be measured."""
    detector = instrument.detector
    reach = (np.abs(instrument.frequencies).max() + _MARGIN_LAMBDA_OVER_D) * detector.pixels_per_lambda_over_d
    corners = np.round(np.add.outer([-reach, reach], detector.star_pixel)).astype(int)
    region = replace(instrument, pixels=corners).region
    request = Request(
        photons, 0.0, "pointing", region, may_saturate=2 * _BRIGHTEST_SHARE, is_steady=False, least_s=_LEAST_S
    )
    exposure = expose(lab, instrument, surface_m, request)
    light = light_in(exposure, instrument.camera)
    return np.where(light.unusable, np.nan, light.signal / (exposure.energy_j * instrument.photons_per_joule))
