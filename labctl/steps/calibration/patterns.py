"""Images of known patterns on the mirror: random ones, and ripples that throw satellite spots."""

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from labctl.arrays import IntegerArray, RealArray
from labctl.engine import Lab
from labctl.errors import MeasurementError
from labctl.instrument.calibrated import Instrument
from labctl.instrument.photometry import Exposure, Light, light_in
from labctl.optics.models import PropagatedModel
from labctl.sensing.retrieval.alignment import find_spots, square_of_spots
from labctl.sensing.retrieval.fitted_optics import FittedOptics
from labctl.sensing.retrieval.image_model import ImageStack
from labctl.steps.exposing import Request, expose

#: Photoelectrons in a typical speckle of a pattern.
_SPECKLE_ELECTRONS = 5e3
#: The height of each ripple, and its frequency as a share of the first. Spots that a bright speckle, the
#: occulter or the detector's edge spoils are tried again elsewhere.
_RIPPLES = ((0.3, 1.0), (0.3, 1.3), (0.1, 0.75))
#: A strong pattern is smooth over this many actuators, and peaks no higher than a white one of 1 rad rms.
_STRONG_BLUR_PITCHES, _STRONG_PEAK_RAD = 1.0, 3.5
#: Relative error in field that the model is allowed even where there is no noise.
MODEL_FLOOR = 0.003
#: Patterns that are kept out of a fit, to judge it.
HELD_OUT = 2


def random_pattern(instrument: Instrument, number: int, rms_rad: float) -> RealArray:
    flat_m = instrument.flat_m
    return instrument.moved(flat_m, rms_rad * np.random.default_rng(number).standard_normal(flat_m.size))


def image_stack(
    instrument: Instrument,
    exposures: Sequence[Exposure],
    rows: IntegerArray,
    columns: IntegerArray,
    other_contrast: RealArray | float = 0.0,
    *,
    floor_contrast: float = 0.0,
    lights: Sequence[Light] | None = None,
) -> ImageStack:
    """`other_contrast` is light that the model lacks; `floor_contrast`, its least field error squared.

    `lights`, over the whole detector, stand in for the exposures' own.
    """
    pixels = np.stack(np.meshgrid(rows, columns, indexing="ij"), axis=-1).reshape(-1, 2)
    if lights is None:
        lights = [light_in(exposure, instrument.camera, pixels) for exposure in exposures]
    else:
        lights = [Light(*(part[*pixels.T] for part in light)) for light in lights]
    electrons, background, variance, unusable = (
        np.reshape(part, (len(exposures), rows.size, columns.size)) for part in zip(*lights, strict=True)
    )
    doses = np.array([exposure.energy_j for exposure in exposures]) * instrument.camera.electrons_per_count
    photons = (doses * instrument.response.peak_counts_per_joule)[:, None, None]
    squares = np.maximum(electrons + variance + 0.25, 0)
    typical = np.median(squares, axis=(1, 2), keepdims=True)
    spread = 0.25 + MODEL_FLOOR**2 * (squares + typical) + photons * floor_contrast
    return ImageStack(
        commands_rad=instrument.radians(np.array([exposure.surface_m for exposure in exposures])),
        rows=rows,
        columns=columns,
        roots=np.sqrt(squares),
        pedestal=np.maximum(background + variance + photons * other_contrast, 0) + 1e-3,
        weights=~unusable / np.sqrt(spread),
        doses=doses,
        sidebands=tuple(
            (ratio, weight, cast(PropagatedModel, other.nominal))
            for ratio, weight, other in instrument.sidebands
        ),
    )


def speckle_contrast(instrument: Instrument, rms_rad: float) -> float:
    """A guess, for a random pattern."""
    return (0.02 + rms_rad**2) / 3 / instrument.flat_m.size


def expose_pattern(lab: Lab, instrument: Instrument, number: int, rms_rad: float, purpose: str) -> Exposure:
    return expose_speckles(lab, instrument, random_pattern(instrument, number, rms_rad), rms_rad, purpose)


def expose_speckles(
    lab: Lab, instrument: Instrument, surface_m: RealArray, rms_rad: float, purpose: str
) -> Exposure:
    speckle = speckle_contrast(instrument, rms_rad)
    request = Request(_SPECKLE_ELECTRONS / speckle, 10 * speckle, purpose, instrument.whole_detector, 0.01)
    return expose(lab, instrument, surface_m, request)


def expose_strong_pattern(lab: Lab, instrument: Instrument, number: int) -> Exposure:
    """It throws nearly all of the star into speckles that the camera sees, whatever the mirror's gain."""
    from scipy.ndimage import gaussian_filter

    flat_m = instrument.flat_m
    shape = gaussian_filter(np.random.default_rng(number).standard_normal(flat_m.shape), _STRONG_BLUR_PITCHES)
    surface_m = instrument.moved(flat_m, _STRONG_PEAK_RAD * np.tanh(0.8 * shape / shape.std()))
    speckle = 1.5 / flat_m.size
    request = Request(
        _SPECKLE_ELECTRONS / speckle,
        10 * speckle,
        "strong pattern",
        instrument.whole_detector,
        may_saturate=0.01,
        # The other patterns can do without it.
        maskable=1.0,
    )
    return expose(lab, instrument, surface_m, request)


def sampled_lines(
    instrument: Instrument, nominal: PropagatedModel, optics: FittedOptics
) -> list[IntegerArray]:
    """Rows and columns out to a little past the mirror's reach, at no less than two for each λ/D.

    They end at a field stop. The dark beyond it would outweigh the light, and lead the fit astray.
    """
    scale, stop = optics.pixels_per_lambda_over_d, nominal.coronagraph.focal_plane.field_stop
    reach_pixels = scale * min(1.2 / nominal.mirror.pitch, stop.outer_width if stop else np.inf) / 2
    stride = max(1, int(scale / 2))
    return [
        np.arange(max(0, round(star - reach_pixels)), min(count, round(star + reach_pixels)), stride)
        for star, count in zip(optics.star_pixel, instrument.settings.camera.shape, strict=True)
    ]


def from_satellites(lab: Lab, instrument: Instrument, nominal: PropagatedModel) -> FittedOptics:
    """Two ripples on the mirror throw four spots, on the diagonals about the star."""
    scale, pitch = nominal.detector.pixels_per_lambda_over_d, nominal.mirror.pitch
    stop = nominal.coronagraph.focal_plane.field_stop
    reach = min(
        0.25 / pitch, 0.35 * min(lab.settings.camera.shape) / scale, 0.25 * stop.width if stop else np.inf
    )
    for height_rad, share in _RIPPLES:
        cycles_per_actuator = share * reach * pitch
        centres, peaks = find_spots(_spots_image(lab, instrument, height_rad, cycles_per_actuator), 4, scale)
        star, distance, turn_rad, distortion = square_of_spots(centres)
        # A spot is found to a fraction of λ/D, however far out it lies.
        if (
            distortion < max(0.05, 0.3 * scale / (distance or 1))
            and distance > scale
            and peaks.min() > peaks.max() / 10
        ):
            break
    else:
        raise MeasurementError(
            "ripples on the mirror do not throw four spots in a square about the star, at any of three "
            "frequencies. Check that the mirror moves, and that the star is near the middle of the detector."
        )
    return replace(
        FittedOptics.nominal(nominal, instrument.response.peak_counts_per_joule),
        star_pixel=(float(star[0]), float(star[1])),
        pixels_per_lambda_over_d=distance * pitch / (np.sqrt(2) * cycles_per_actuator),
        rotation_rad=turn_rad,
    )


def _spots_image(
    lab: Lab, instrument: Instrument, height_rad: float, cycles_per_actuator: float
) -> RealArray:
    """What the ripples add to the image. Both signs are taken, so that their beat with speckles cancels."""
    row, column = np.indices(instrument.flat_m.shape) * 2 * np.pi * cycles_per_actuator
    ripples_rad = height_rad * (np.cos(row + column) + np.cos(row - column))
    spot = (height_rad / 4) ** 2
    request = Request(_SPECKLE_ELECTRONS / spot, 3 * spot, "satellite spots", instrument.whole_detector, 0.01)
    plus, minus, flat = (
        light_in(exposure, instrument.camera).signal / exposure.energy_j
        for exposure in (
            expose(lab, instrument, instrument.moved(instrument.flat_m, sign * ripples_rad), request)
            for sign in (1, -1, 0)
        )
    )
    # A saturated spot is only flattened, and keeps its centre.
    return np.where(instrument.camera.bad, 0.0, (plus + minus) / 2 - flat)
