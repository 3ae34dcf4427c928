"""Splitting the hole's light into dominant, cross and incoherent parts, with the polarizers out."""

from dataclasses import asdict, dataclass

import numpy as np

from labctl.arrays import ComplexArray, IntegerArray, RealArray
from labctl.engine import Lab, step
from labctl.errors import InputError
from labctl.instrument.calibrated import Calibration, Instrument
from labctl.instrument.measured_model import CrossLight, MeasuredModel
from labctl.instrument.nominal import propagated_model
from labctl.optics.mirror import radians_per_metre
from labctl.optics.models import PropagatedModel
from labctl.optics.propagation import fourier_matrix, tilt, transform
from labctl.sensing.companion import Companion, fit_amplitudes, fit_source, jitter_light
from labctl.sensing.control.pairwise import FieldBelief
from labctl.sensing.fields import intensity
from labctl.sensing.regression.estimate import Estimate
from labctl.steps.exposing import Request, expose
from labctl.steps.hole.efc_loop import Hole
from labctl.steps.hole.pairwise_probing import pairs_needed, sense_field
from labctl.steps.turning import arrange_polarizers

_REPEATS = 6
#: Mean photoelectrons in a pixel of the unprobed hole, in each repeat.
_ELECTRONS_PER_PIXEL = 3000.0
#: Each repeat adds a piston of up to this share of the stroke, which changes how the converter rounds.
_DITHER = 2.0**-14
#: The least relative error of a companion's brightness: the flux scale, and the shape of its image.
_PHOTOMETRIC_ERROR = 0.01
#: The relative error of the model's light from pointing jitter, speckle by speckle.
_JITTER_ERROR = 0.15
#: The same for the light that the width of the band leaves.
_BAND_ERROR = 0.5


@dataclass(frozen=True)
class LightSplit:
    """Contrast in the hole's M pixels: total = dominant + cross + incoherent."""

    pixels: IntegerArray
    total: RealArray
    dominant: RealArray
    cross: RealArray
    incoherent: RealArray
    incoherent_sigma: RealArray
    companion: Companion


@step
def split_light(
    lab: Lab,
    calibration: Calibration,
    hole: Hole,
    polarized_hole: Hole | None = None,
    estimate: Estimate | None = None,
) -> LightSplit:
    """Go back to the first hole. What neither the probes nor the cross light explain is incoherent.

    A Jones pupil in the calibration predicts the cross light. Without one, it is that of the `estimate`.
    """
    if lab.settings.keeps_polarizers_in:
        raise InputError("split_light needs the hole without the polarizers, and one is fixed in the beam.")
    instrument = calibration.without_polarizers
    cross = _cross_light(calibration, hole, polarized_hole, estimate)
    arrange_polarizers(lab, calibration.crossed_deg, False, False)
    controller = instrument.controller(hole.surface_m)
    contrast = max(hole.contrast, hole.digging.target_contrast / 2)
    photons = _ELECTRONS_PER_PIXEL / contrast
    stroke_rad = lab.settings.mirror.max_stroke_m * radians_per_metre(lab.settings.optics.wavelength_m)
    repeats, noise = [], np.zeros(len(hole.pixels))
    for repeat, dither in enumerate(np.linspace(-_DITHER, _DITHER, _REPEATS)):
        lab.progress("Splitting the light", repeat, _REPEATS)
        surface_m = instrument.moved(hole.surface_m, np.full(instrument.flat_m.size, dither * stroke_rad))
        unprobed = expose(
            lab, instrument, surface_m, Request(photons, 10 * contrast, "hole", is_steady=False)
        )
        belief = FieldBelief.around(hole.field, 1e3 * contrast)
        first_probe = repeat * pairs_needed(instrument)
        belief, _ = sense_field(
            lab, instrument, controller, unprobed, belief, photons=photons, first_probe=first_probe
        )
        image, variance = instrument.contrast(unprobed)
        repeats.append((image, belief.field))
        noise += variance / _REPEATS**2
    lab.progress("Splitting the light", _REPEATS, _REPEATS)

    images, fields = (np.array(part) for part in zip(*repeats, strict=True))
    field = fields.mean(axis=0)
    # Each repeat's own incoherent map, to first order about the mean field: their scatter is the error.
    unstirred = images - 2 * (field.conj() * fields).real + intensity(field)
    scatter = unstirred.var(axis=0, ddof=1).mean() / _REPEATS
    variance = scatter * (1 + intensity(field) / intensity(field).mean()) / 2
    variance = variance + cross.variance
    chromatic = _chromatic_light(instrument, hole.surface_m)
    variance = variance + _BAND_ERROR**2 * chromatic.mean() * (chromatic + chromatic.mean()) / 2
    incoherent = np.where(np.isfinite(noise), unstirred.mean(axis=0) - cross.mean - chromatic, np.nan)
    companion = _find_companion(
        instrument, hole, incoherent, speckled=variance, noise=noise, draws=cross.errors
    )
    split = LightSplit(
        pixels=hole.pixels,
        total=images.mean(axis=0),
        dominant=intensity(field) + chromatic,
        cross=cross.mean,
        incoherent=incoherent,
        incoherent_sigma=np.sqrt(variance + noise + np.mean(cross.errors**2, axis=0)),
        companion=companion,
    )
    lab.keep("light_split", split)
    lab.summarize(
        light={
            name: float(np.nanmean(getattr(split, name)))
            for name in ("total", "dominant", "cross", "incoherent")
        },
        companion_detected=companion.is_detected,
        companion_contrast=companion.contrast,
        companion_sigma=companion.sigma,
        companion=asdict(companion),
    )
    return split


def _pupil_model(instrument: Instrument) -> PropagatedModel:
    model = instrument.model
    return model if isinstance(model, PropagatedModel) else propagated_model(instrument.settings)


def _beam(instrument: Instrument, surface_m: RealArray) -> RealArray:
    """The field behind the Lyot stop, were there no occulter."""
    model = _pupil_model(instrument)
    beam = model.passage(instrument.radians(surface_m)).field
    return np.asarray(model.coronagraph.entrance_jones[0, 0] * beam * model.coronagraph.exit[0, 0])


def _source_field(instrument: Instrument, surface_m: RealArray, place: RealArray) -> ComplexArray:
    """M: a source as bright as the star, at (y, x) in λ/D."""
    model = _pupil_model(instrument)
    moved = model.with_screens(tilt(place, model.coronagraph.coordinates), np.ones(1))
    return moved.fields(instrument.radians(surface_m))[0]


def _chromatic_light(instrument: Instrument, surface_m: RealArray) -> RealArray:
    """In a band, the probes stir only the mean field. Its variance over the wavelengths is starlight too."""
    weights = [weight for _, weight, _ in instrument.sidebands]
    shares = np.array([1 - sum(weights), *weights])
    colours = [instrument, *(other for _, _, other in instrument.sidebands)]
    fields = np.array([each.dominant_field(surface_m) for each in colours])
    return np.asarray(shares @ intensity(fields - shares @ fields))


def _jitter_shapes(instrument: Instrument, surface_m: RealArray) -> RealArray:
    """3 × M: the light of a star that jitters along y, along x, and the term that joins the two."""
    along_y, along_x = (
        _source_field(instrument, surface_m, step) - _source_field(instrument, surface_m, -step)
        for step in 0.01 * np.eye(2)
    )
    return np.array([intensity(along_y), intensity(along_x), (along_y * along_x.conj()).real])


def _cross_light(
    calibration: Calibration, hole: Hole, polarized_hole: Hole | None, estimate: Estimate | None
) -> CrossLight:
    if calibration.jones is None and polarized_hole is not None and estimate is not None:
        light, error = (
            intensity(estimate.cross),
            _cross_field_error(calibration, hole, polarized_hole, estimate),
        )
        return CrossLight(light, np.zeros((1, light.size)), 2 * np.nan_to_num(light) * error)
    instrument, measured = calibration.without_polarizers, MeasuredModel.of(calibration, polarizers_in=False)
    return measured.cross_light(_pupil_model(instrument), instrument.radians(hole.surface_m))


def _cross_field_error(
    calibration: Calibration, hole: Hole, polarized_hole: Hole, estimate: Estimate
) -> float:
    """The mean square difference to expect between the measured cross field and the one now in the hole."""
    instrument, crossed = calibration.without_polarizers, calibration.near_crossed
    now, then = (
        _beam(instrument, hole.surface_m),
        _beam(crossed, polarized_hole.surface_m),
    )
    # A wedge leaves the two holes' pixels up to half a pixel apart in the image.
    apart = (crossed.frequencies - instrument.frequencies).mean(axis=0)
    then = then * tilt(-apart, _pupil_model(instrument).coronagraph.coordinates)
    changed = 1 - abs(np.vdot(now, then)) ** 2 / (intensity(now).sum() * intensity(then).sum())
    # The mirrors' share has opposite signs for the source's two polarizations, and one was measured.
    mirrors = intensity(instrument.model.fields(instrument.radians(hole.surface_m))[1]).mean()
    mirrors = mirrors if instrument.response.optics else 0.0
    measured = np.nanmean(estimate.sigma_re**2 + estimate.sigma_im**2)
    return float(changed * np.nanmean(intensity(estimate.cross)) + mirrors + measured)


def _find_companion(
    instrument: Instrument,
    hole: Hole,
    incoherent: RealArray,
    speckled: RealArray,
    noise: RealArray,
    draws: RealArray,
) -> Companion:
    """`speckled` is the variance of errors with the grain of the image, and `noise` of the rest.

    `draws` × M are of the cross light's error, over which the search marginalises.
    """
    known = np.isfinite(incoherent)
    pixels, incoherent, speckled, noise = hole.pixels[known], incoherent[known], speckled[known], noise[known]
    jitter_shapes = _jitter_shapes(instrument, hole.surface_m)[:, known]
    jitter = jitter_light(incoherent, jitter_shapes)
    speckled = speckled + (_JITTER_ERROR * jitter) ** 2
    beam, coordinates = _beam(instrument, hole.surface_m), _pupil_model(instrument).coronagraph.coordinates
    reach = int(np.ptp(pixels, axis=0).max())
    offsets = np.arange(-reach, reach + 1)

    # The search takes a source's image to be the same everywhere, as it would be without the occulter.
    to_offsets = fourier_matrix(offsets / instrument.detector.pixels_per_lambda_over_d, coordinates)
    apart = [(pixels[:, axis] - pixels[:, axis, None] + reach).astype(np.int16) for axis in range(2)]
    on_pixels = intensity(transform(to_offsets, beam, to_offsets))[apart[0], apart[1]]
    covariance = (on_pixels + on_pixels.T) * np.sqrt(np.outer(speckled, speckled)) / (2 * on_pixels[0, 0])
    # The floor keeps the fit from leaning on detail of the covariance that is only a guess.
    covariance[np.diag_indices(len(pixels))] += noise + speckled.mean()
    covariance += draws[:, known].T @ draws[:, known] / len(draws)
    # A wide prior on each shape leaves the size of the jitter free.
    covariance += jitter.mean() ** 2 * jitter_shapes.T @ jitter_shapes / jitter_shapes[:2].mean() ** 2
    amplitudes, sigmas = fit_amplitudes(incoherent, covariance, on_pixels)

    def image_at(pixel: RealArray) -> RealArray:
        place = instrument.detector.frequencies(pixel[None])[0]
        return intensity(_source_field(instrument, hole.surface_m, place)[known])

    pixel, contrast, sigma = fit_source(
        incoherent, covariance, image_at, pixels[np.argmax(amplitudes / sigmas)]
    )
    y, x = instrument.detector.frequencies(pixel[None])[0].tolist()
    return Companion(contrast, float(np.hypot(sigma, _PHOTOMETRIC_ERROR * contrast)), y, x)
