"""From probed exposures to what the regression takes, during a run or afterwards from its raw frames."""

from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Literal

import numpy as np

from labctl.arrays import ComplexArray, IntegerArray, RealArray
from labctl.bench.settings import BenchSettings
from labctl.errors import InputError
from labctl.instrument.calibrated import Instrument, Response
from labctl.instrument.nominal import nominal_model
from labctl.instrument.photometry import CameraCalibration, Exposure, Light
from labctl.instrument.polarizer_field import PolarizerField, without_polarizers
from labctl.instrument.registered_light import RegisteredLight
from labctl.optics.detector import DetectorGeometry
from labctl.optics.models import Model
from labctl.records.folder import RunFolder
from labctl.sensing.fields import intensity
from labctl.sensing.photometry.flux import FluxReading, flux_at, flux_errors
from labctl.sensing.photometry.ghost import GhostField
from labctl.sensing.regression.band import Colour, Solution, at_band_centre
from labctl.sensing.regression.cross_field import regress
from labctl.sensing.regression.estimate import CONJUGATE, Estimate, Flag
from labctl.sensing.regression.folding import solve_linear, true_angles_rad
from labctl.sensing.regression.judgements import SHARED_ERROR, SHARED_ERROR_IN_CYCLES
from labctl.sensing.regression.measurement import Measurement
from labctl.sensing.regression.stops import Pairs

SingleMethod = Literal["crossed", "offset"]

_SOURCES = {
    "flux": "Its wander between readings of the starlight, taken for a random walk.",
    "pixel gains": "Their errors, from two halves of the images that measured them.",
    "ghost": "The error of what the analyzer's ghost copies into the hole, which was taken out.",
}


@dataclass(frozen=True)
class Shot:
    exposure: Exposure
    #: The stage angle, from crossed.
    analyzer_angle_deg: float
    #: -1 for none.
    probe: int
    #: Shots with one stop were taken without moving the analyzer.
    stop: str
    #: (rows, columns) of the image, from where it is with the analyzer crossed.
    displacement_pixels: tuple[float, float] = (0.0, 0.0)
    #: Which of the probing's `holes_m` the probe was added to.
    hole: int = 0


@dataclass(frozen=True)
class Probing:
    """All that is needed, besides the bench file, to reduce one method's exposures."""

    method: SingleMethod
    #: The hole's surface at the end.
    surface_m: RealArray
    pixels: IntegerArray
    #: The hole's dominant field, from pairwise probing.
    dominant: ComplexArray
    shots: tuple[Shot, ...]
    camera: CameraCalibration
    response: Response
    fit_dominant: bool
    fit_angle: bool
    #: The hole's surface after each mending; empty if it was always `surface_m`.
    holes_m: tuple[RealArray, ...] = ()
    #: As in `Measurement`.
    scale_error: float = 0.0
    turning_per_deg: float = 0.0
    #: The moment on the bench's clock for which the result holds.
    ended_s: float | None = None
    flux: tuple[FluxReading, ...] = ()
    #: None if none was sought.
    ghost: GhostField | None = None
    polarizers: PolarizerField | None = None

    @property
    def calibrated_axes(self) -> DetectorGeometry | None:
        optics = self.response.optics
        return DetectorGeometry(optics.star_pixel, optics.pixels_per_lambda_over_d) if optics else None

    @property
    def times_s(self) -> RealArray:
        return np.array([shot.exposure.started_s + shot.exposure.exposure_s / 2 for shot in self.shots])

    @property
    def energies_j(self) -> RealArray:
        """As the monitor would read them if it saw every change of the flux."""
        monitored_j = [shot.exposure.energy_j for shot in self.shots]
        return np.asarray(monitored_j * flux_at(self.flux, self.times_s))

    def finished(self, estimate: Estimate) -> Estimate:
        """The fit of these exposures, with what is known apart from their counts."""
        return without_polarizers(self._with_photometry(estimate), self.polarizers)

    def _with_photometry(self, estimate: Estimate) -> Estimate:
        hot = Flag.HOT_PIXEL * self.camera.hot[*self.pixels.T]
        flags = (estimate.flags | hot).astype(estimate.flags.dtype)
        ghost = self.ghost or GhostField(0.0, 0.0)
        estimate = replace(estimate, cross=estimate.cross - ghost.mean, flags=flags)
        # The counts give the reference wave's amplitude too, so the field goes as the root of a gain.
        by_gain, gains = intensity(estimate.cross) / 4, self.camera.pixel_gains
        mean_squares = {
            "flux": flux_errors(self.flux, self.times_s, self.energies_j)[1] ** 2 * by_gain,
            "pixel gains": gains.errors[*self.pixels.T] ** 2 * by_gain if gains else 0.0,
            "ghost": ghost.variance,
        }
        for name, mean_square in mean_squares.items():
            if np.any(np.greater(mean_square, 0)):
                estimate = estimate.with_term(name, mean_square, _SOURCES[name])
        return estimate.assuming(
            "The mirror's gain holds steady, so that its speckles measure the flux."
            if self.flux
            else "The monitor sees every change of the flux. With none, laser.flux_wander is right.",
            "The pixels' gains change slowly across the detector only as camera.flat_field says."
            if gains
            else "All pixels have the same gain.",
            "No ghost copies light into the hole."
            if self.ghost is None
            else "The only ghost that matters is the analyzer's brightest, if speckles show one.",
        )

    def unprobed_m(self, shot: Shot) -> RealArray:
        return self.holes_m[shot.hole] if self.holes_m else self.surface_m


def stage_sense(settings: BenchSettings) -> int:
    """θ for each degree of the stage that takes the offset."""
    if settings.polarizer.before_pinhole:
        return 1 if settings.polarizer.sense == "x-to-y" else -1
    return 1 if settings.analyzer.sense == "y-to-x" else -1


def caveats(settings: BenchSettings) -> tuple[str, ...]:
    """What no fit can show of a result from this bench."""
    if settings.is_sign_settled:
        return ()
    return (
        f"{CONJUGATE} of the true one, because mirror.sign is not set and images in focus cannot show it. "
        "Intensities are not affected. Run the procedure mirror-sign, and set the key.",
    )


def measurement_of(probing: Probing, instrument: Instrument) -> Measurement:
    """In a band, the counts are those that its centre alone would have given."""
    measurement = measurement_as_taken(probing, instrument)
    if not instrument.settings.optics.bandwidth:
        return measurement
    # Without fitted optics the model may be another than the bench file's, which gives the other wavelengths.
    band = instrument.settings.band
    like = instrument if instrument.response.optics else instrument.in_band(band._replace(width_m=0.0))
    return at_band_centre(
        measurement,
        _colour(probing, 1.0, 0.0, like),
        [_colour(probing, *each) for each in instrument.sidebands],
        partial(_solution, probing),
        pitch=instrument.settings.mirror.pitch_m / instrument.settings.optics.aperture.width_m,
    )


def _colour(probing: Probing, ratio: float, weight: float, instrument: Instrument) -> Colour:
    # A copy, so that what its model keeps goes with it.
    instrument = replace(instrument)
    (dominant, cross), unprobed = _modelled_fields(probing, instrument)
    holes = [shot.hole for shot in probing.shots]
    # Only fitted optics know the aberrations that the mirror cancels, and so the hole's own dominant field.
    known = unprobed[0, holes] if instrument.response.optics else 0.0
    return Colour(
        ratio=ratio,
        weight=weight,
        dominant=(dominant + known).astype(np.complex64),
        probe_cross=cross.astype(np.complex64),
        hole_cross=unprobed[1, holes].mean(axis=0),
        response=instrument.model.jacobian(instrument.radians(probing.surface_m)),
        basis=instrument.model.basis,
    )


def _solution(probing: Probing, measurement: Measurement) -> Solution:
    pairs = Pairs(measurement)
    if probing.method == "offset":
        linear = solve_linear(pairs)
        cycles = linear.cycles
        return Solution(
            cross=np.where(cycles.known, cycles.cross, np.nan),
            dominant=cycles.shares @ cycles.dominant,
            noise_variance=cycles.noise_variance,
            angle_rad=true_angles_rad(pairs, linear.stops),
        )
    estimate = estimate_of(replace(probing, polarizers=None), measurement, starts=8)
    return Solution(
        cross=np.where(estimate.flags & (Flag.AMBIGUOUS | Flag.ILL_CONDITIONED), np.nan, estimate.cross),
        dominant=estimate.dominant,
        noise_variance=float(np.nanmedian(estimate.sigma_re**2 + estimate.sigma_im**2)),
        angle_rad=pairs.angle_rad,
    )


def _modelled_fields(probing: Probing, instrument: Instrument) -> tuple[ComplexArray, ComplexArray]:
    """The dominant and cross fields that the probes add, [2, P, M], and those of the holes, [2, hole, M]."""
    holes_m = probing.holes_m or (probing.surface_m,)
    surfaces_m = [*holes_m, *(shot.exposure.surface_m for shot in probing.shots)]
    distinct = {each.tobytes(): each for each in surfaces_m}
    fields = np.array(instrument.model.fields(instrument.radians(np.array(list(distinct.values())))))
    place = {key: index for index, key in enumerate(distinct)}
    holes, probes = np.split(
        fields[:, [place[each.tobytes()] for each in surfaces_m]], [len(holes_m)], axis=1
    )
    for row, shot in enumerate(probing.shots):
        probes[:, row] -= holes[:, shot.hole]
    return probes, holes


def measurement_as_taken(probing: Probing, instrument: Instrument) -> Measurement:
    """As if there were one wavelength, which is near enough to steer by."""
    shots, exposures = probing.shots, [shot.exposure for shot in probing.shots]
    dominant, cross = _modelled_fields(probing, instrument)[0]
    # A frame's energy is the mean of two readings, so its error is half their difference.
    frame_error = np.sqrt(np.mean([exposure.monitor_scatter**2 for exposure in exposures])) / 2
    # With no monitor or readings, the wander is too slow to average over frames, and is in the flux scale.
    wander = 0.0 if probing.flux else instrument.settings.unmonitored_wander
    energies_j = probing.energies_j
    unseen = np.hypot(wander, flux_errors(probing.flux, probing.times_s, energies_j)[0])
    optics = instrument.response.optics
    share = SHARED_ERROR_IN_CYCLES if probing.holes_m else SHARED_ERROR
    angles_deg = stage_sense(instrument.settings) * np.array([shot.analyzer_angle_deg for shot in shots])
    displacements = np.array([shot.displacement_pixels for shot in shots])

    def measured(light: Light) -> Measurement:
        return Measurement(
            counts=light.electrons,
            photons=energies_j * instrument.photons_per_joule,
            dominant=probing.dominant,
            probe_dominant=dominant,
            probe_cross=cross,
            leakage=instrument.settings.polarizer.leakage + instrument.settings.analyzer.leakage,
            analyzer_angle_deg=angles_deg,
            background=light.background,
            read_noise=np.sqrt(light.variance),
            pixels=probing.pixels,
            saturated=light.unusable,
            probe_index=np.array([shot.probe for shot in shots]),
            analyzer_stop=np.unique([shot.stop for shot in shots], return_inverse=True)[1],
            photons_error=np.hypot(frame_error / np.sqrt([len(each.frames) for each in exposures]), unseen),
            shared_error=float(np.hypot(share * optics.field_error if optics else 0.0, wander / 2**0.5)),
            scale_error=probing.scale_error,
            turning_per_deg=probing.turning_per_deg,
        )

    return RegisteredLight.of(exposures, instrument, displacements).measured(measured)


def estimate_of(probing: Probing, measurement: Measurement, starts: int = 24) -> Estimate:
    return probing.finished(
        regress(measurement, starts=starts, fit_dominant=probing.fit_dominant, fit_angle=probing.fit_angle)
    )


def rebuild(
    run: Path,
    settings: BenchSettings,
    method: SingleMethod | None = None,
    model: Model | None = None,
    band: str | None = None,
) -> tuple[Probing, Measurement]:
    """Reduce a run's raw frames again. `model` replaces the bench's model and its fitted optics.

    `band` is the label of one of several, and `settings` are then that band's.
    """
    folder = RunFolder(run).in_band(band)
    taken = [name for name in ("offset", "crossed") if folder.has(f"probing_{name}")]
    if not taken or (method and method not in taken):
        raise InputError(
            f"{run} holds no {method or 'finished'} probing. It has: {', '.join(taken) or 'none'}."
        )
    probing = folder.load(f"probing_{method or taken[0]}", Probing)

    def from_frames(stored: Exposure) -> Exposure:
        frames = [folder.frame(name) for name in stored.frames]
        # Releases 1.0 and 1.1 looked for no cosmic rays, and their runs must give what they gave.
        return Exposure.of(
            frames, stored.surface_m, stored.region, probing.camera, settings.camera, not stored.struck_pixels
        )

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
