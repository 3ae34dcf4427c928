"""From probed exposures to what the regression takes, during a run or afterwards from its raw frames."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

import numpy as np

from labctl.arrays import ComplexArray, IntegerArray, RealArray
from labctl.bench.settings import BenchSettings
from labctl.errors import InputError
from labctl.instrument.calibrated import Instrument, Response
from labctl.instrument.nominal import nominal_model
from labctl.instrument.photometry import CameraCalibration, Exposure, light_in
from labctl.optics.models import Model
from labctl.records.folder import RunFolder
from labctl.sensing.regression.cross_field import regress
from labctl.sensing.regression.estimate import Estimate, Flag
from labctl.sensing.regression.measurement import Measurement

SingleMethod = Literal["crossed", "offset"]

#: The share of the model's error on held-out frames that all probes have in common; see docs/method.md.
_SHARED_ERROR = 0.25


@dataclass(frozen=True)
class Shot:
    exposure: Exposure
    #: The stage angle, from crossed.
    analyzer_angle_deg: float
    #: -1 for none.
    probe: int
    #: Shots with one stop were taken without moving the analyzer.
    stop: str


@dataclass(frozen=True)
class Probing:
    """All that is needed, besides the bench file, to reduce one method's exposures."""

    method: SingleMethod
    surface_m: RealArray
    pixels: IntegerArray
    #: The hole's dominant field, from pairwise probing.
    dominant: ComplexArray
    shots: tuple[Shot, ...]
    camera: CameraCalibration
    response: Response
    fit_dominant: bool
    fit_angle: bool


def measurement_of(probing: Probing, instrument: Instrument) -> Measurement:
    exposures = [shot.exposure for shot in probing.shots]
    surfaces_m = np.array([probing.surface_m, *(exposure.surface_m for exposure in exposures)])
    distinct_m, index = np.unique(surfaces_m, axis=0, return_inverse=True)
    fields = np.array(instrument.model.fields(instrument.radians(distinct_m)))[:, index.ravel()]
    dominant, cross = fields[:, 1:] - fields[:, :1]
    lights = [light_in(exposure, instrument.camera, probing.pixels) for exposure in exposures]
    # A frame's energy is the mean of two readings, so its error is half their difference.
    frame_error = np.sqrt(np.mean([exposure.monitor_scatter**2 for exposure in exposures])) / 2
    # With no monitor, the wander is too slow to average over frames, and is in the flux calibration too.
    wander = instrument.settings.unmonitored_wander
    optics = instrument.response.optics
    sense = 1 if instrument.settings.analyzer.sense == "y-to-x" else -1
    return Measurement(
        counts=np.array([light.electrons for light in lights]),
        photons=np.array([exposure.energy_j for exposure in exposures]) * instrument.photons_per_joule,
        dominant=probing.dominant,
        probe_dominant=dominant,
        probe_cross=cross,
        leakage=instrument.settings.polarizer.leakage + instrument.settings.analyzer.leakage,
        analyzer_angle_deg=sense * np.array([shot.analyzer_angle_deg for shot in probing.shots]),
        background=np.array([light.background for light in lights]),
        read_noise=np.sqrt([light.variance for light in lights]),
        pixels=probing.pixels,
        saturated=np.array([light.unusable for light in lights]),
        probe_index=np.array([shot.probe for shot in probing.shots]),
        analyzer_stop=np.unique([shot.stop for shot in probing.shots], return_inverse=True)[1],
        photons_error=np.hypot(frame_error / np.sqrt([len(each.frames) for each in exposures]), wander),
        shared_error=float(np.hypot(_SHARED_ERROR * optics.field_error if optics else 0.0, wander / 2**0.5)),
    )


def estimate_of(probing: Probing, measurement: Measurement, starts: int = 24) -> Estimate:
    estimate = regress(
        measurement, starts=starts, fit_dominant=probing.fit_dominant, fit_angle=probing.fit_angle
    )
    flags = estimate.flags | Flag.HOT_PIXEL * probing.camera.hot[*probing.pixels.T]
    return replace(estimate, flags=flags.astype(estimate.flags.dtype))


def rebuild(
    run: Path, settings: BenchSettings, method: SingleMethod | None = None, model: Model | None = None
) -> tuple[Probing, Measurement]:
    """Reduce a run's raw frames again. `model` replaces the bench's model and its fitted optics."""
    folder = RunFolder(run)
    taken = [name for name in ("offset", "crossed") if folder.has(f"probing_{name}")]
    if not taken or (method and method not in taken):
        raise InputError(
            f"{run} holds no {method or 'finished'} probing. It has: {', '.join(taken) or 'none'}."
        )
    probing = folder.load(f"probing_{method or taken[0]}", Probing)

    def from_frames(stored: Exposure) -> Exposure:
        frames = [folder.frame(name) for name in stored.frames]
        return Exposure.of(frames, stored.surface_m, settings.camera.saturation_counts)

    probing = replace(
        probing, shots=tuple(replace(shot, exposure=from_frames(shot.exposure)) for shot in probing.shots)
    )
    response = replace(probing.response, optics=None) if model or settings.model else probing.response
    model = model or nominal_model(settings)
    if response.optics is None and not np.array_equal(model.pixels, probing.pixels):
        raise InputError(
            f"the model's pixels are not the {len(probing.pixels)} of the hole in {run}. Use the run's hole."
        )
    return probing, measurement_of(
        probing, Instrument(settings, model, probing.camera, response, probing.pixels)
    )
