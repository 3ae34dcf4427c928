"""What the analyzer does to the beam near crossed: its wedge, and its wavefront error."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from labctl.arrays import RealArray
from labctl.cores import side_by_side
from labctl.engine import Lab, step
from labctl.errors import MeasurementError
from labctl.instrument.calibrated import AnalyzerEffect, Instrument
from labctl.instrument.nominal import propagated_model
from labctl.instrument.photometry import Exposure, Light, light_in
from labctl.optics.models import PropagatedModel
from labctl.sensing.fields import intensity
from labctl.sensing.retrieval.fitted_optics import FittedOptics
from labctl.sensing.retrieval.image_model import ImageStack
from labctl.sensing.retrieval.optics_fit import field_error, fit_lyot_plane, fit_star
from labctl.steps.calibration.optics import FAILED_FIT
from labctl.steps.calibration.patterns import (
    MODEL_FLOOR,
    expose_pattern,
    from_satellites,
    image_stack,
    sampled_lines,
)
from labctl.steps.turning import turn_from_crossed

#: Patterns are imaged this far either side of crossed. In the mean of the two images the cross field's
#: interference cancels, and so does the first order of whatever turns with the analyzer.
_ANGLE_DEG = 4.0
_FIRST_LOOK, _MORE_PATTERNS = 3, 7
_PATTERN_RAD = 0.6
#: The star at the two angles is known to about this, so a smaller walk is none.
_LEAST_WALK_PIXELS = 0.02


class _Images:
    """Patterns seen on both sides of crossed."""

    def __init__(self, lab: Lab, parallel: Instrument, crossed_deg: float) -> None:
        assert parallel.response.optics is not None
        self._lab, self._crossed_deg, self.parallel = lab, crossed_deg, parallel.response.optics
        self.nominal = propagated_model(lab.settings)
        peak = parallel.response.peak_counts_per_joule * float(np.sin(np.radians(_ANGLE_DEG))) ** 2
        self._instrument = replace(parallel, response=replace(parallel.response, peak_counts_per_joule=peak))
        self._sides: list[list[Exposure]] = [[], []]
        #: The parallel optics, with the star and the flux of each side.
        self.fits: list[FittedOptics] = []

    def take(self, count: int, purpose: str = "pattern") -> None:
        lab, instrument = self._lab, self._instrument
        for side, (exposures, angle_deg) in enumerate(
            zip(self._sides, (_ANGLE_DEG, -_ANGLE_DEG), strict=True)
        ):
            turn_from_crossed(lab, self._crossed_deg, angle_deg)
            spots = None if exposures else from_satellites(lab, instrument, self.nominal)
            for done in range(count):
                lab.progress("Imaging patterns near crossed", side * count + done, 2 * count)
                exposures.append(expose_pattern(lab, instrument, 300 + len(exposures), _PATTERN_RAD, purpose))
            if spots:
                start = replace(
                    self.parallel,
                    star_pixel=spots.star_pixel,
                    peak_counts_per_joule=spots.peak_counts_per_joule,
                )
                stack = image_stack(instrument, exposures, *sampled_lines(instrument, self.nominal, start))
                self.fits.append(fit_star(self.nominal, start, stack))
        lab.progress("Imaging patterns near crossed", 2 * count, 2 * count)

    @property
    def half_walk_pixels(self) -> RealArray:
        walk = np.subtract(self.fits[0].star_pixel, self.fits[1].star_pixel)
        return np.asarray(walk / 2 * (np.hypot(*walk) > _LEAST_WALK_PIXELS))

    def mean(self) -> tuple[FittedOptics, ImageStack]:
        """The two sides' images, registered and added, and the parallel optics that match them."""
        instrument, half = self._instrument, self.half_walk_pixels
        # Each side's light is weighed so that both count alike, whatever their true angles.
        fluxes = [fit.peak_counts_per_joule for fit in self.fits]

        def added(sides: tuple[Exposure, ...]) -> Light:
            plus, minus = sides
            scale = plus.energy_j * fluxes[0] / (minus.energy_j * fluxes[1])
            first = _moved(light_in(plus, instrument.camera), -half, 1.0)
            second = _moved(light_in(minus, instrument.camera), half, scale)
            return Light(*(one + other for one, other in zip(first, second, strict=True)))

        lights = side_by_side(added, zip(*self._sides, strict=True))
        row, column = np.mean([fit.star_pixel for fit in self.fits], axis=0).tolist()
        optics = replace(self.parallel, star_pixel=(row, column), peak_counts_per_joule=2 * fluxes[0])
        lines = sampled_lines(instrument, self.nominal, optics)
        stack = image_stack(instrument, self._sides[0], *lines, lights=lights)
        return optics, replace(stack, pedestal=stack.pedestal + _cross_electrons(self.nominal, optics, stack))


def _cross_electrons(nominal: PropagatedModel, optics: FittedOptics, stack: ImageStack) -> RealArray:
    """The cross field's own light, which fills the dominant field's minima as an aberration would."""
    pixels = np.stack(np.meshgrid(stack.rows, stack.columns, indexing="ij"), axis=-1).reshape(-1, 2)
    cross = replace(optics.applied_to(nominal), pixels=pixels).fields(stack.commands_rad)[1]
    photons = stack.doses * optics.peak_counts_per_joule / np.tan(np.radians(_ANGLE_DEG)) ** 2
    return np.reshape(photons[:, None] * intensity(cross), stack.roots.shape)


def _moved(light: Light, shift_pixels: Sequence[float] | RealArray, scale: float) -> Light:
    from scipy import ndimage

    signal, unusable = light.signal, light.unusable
    if np.any(shift_pixels):
        nearest = ndimage.distance_transform_edt(unusable, return_distances=False, return_indices=True)
        signal = ndimage.shift(signal[*nearest], shift_pixels, order=5, mode="nearest")
        unusable = ndimage.binary_dilation(unusable, iterations=2, border_value=1)
        unusable = ndimage.shift(unusable, shift_pixels, order=0, cval=1)
    background = scale * light.background
    return Light(scale * signal + background, background, scale**2 * light.variance, unusable)


@step
def calibrate_analyzer(lab: Lab, parallel: Instrument, crossed_deg: float) -> AnalyzerEffect:
    """`parallel` has fitted optics. If they predict the images near crossed, only the star is new."""
    images = _Images(lab, parallel, crossed_deg)
    images.take(_FIRST_LOOK)
    nominal, (optics, stack) = images.nominal, images.mean()
    error, change, rms_rad = field_error(nominal, optics, stack), None, 0.0
    if error < 1.3 * optics.field_error + MODEL_FLOOR:
        # Much of the excess is cross light that the model lacks, which the measurement allows for.
        error = min(error, optics.field_error)
    else:
        images.take(_MORE_PATTERNS)
        start, stack = images.mean()
        numbers = np.arange(len(stack.doses))
        fitted = fit_lyot_plane(nominal, start, stack.select(numbers[2:]))
        error, fitted_error = (
            field_error(nominal, each, stack.select(numbers[:2])) for each in (start, fitted)
        )
        if fitted_error < error:
            optics, error, change = fitted, fitted_error, fitted.screens[2] - start.screens[2]
            lit = np.abs(nominal.coronagraph.exit[0, 0] * nominal.coronagraph.aperture) ** 2
            phases_rad = [each.screen_maps(len(lit))[2] for each in (fitted, start)]
            rms_rad = float(np.sqrt(np.cov(np.subtract(*phases_rad).ravel(), aweights=lit.ravel())))
    if not error < FAILED_FIT:
        raise MeasurementError(
            f"near crossed, the fitted optics predict images only to {100 * error:.2g} % in field, though "
            "they do with the analyzer parallel. Check that it stays clear of the beam's edge as it turns."
        )
    shift_row, shift_column = np.subtract(optics.star_pixel, images.parallel.star_pixel).tolist()
    walk_row, walk_column = (images.half_walk_pixels / _ANGLE_DEG).tolist()
    return AnalyzerEffect(
        star_shift_pixels=(shift_row, shift_column),
        walk_pixels_per_deg=(walk_row, walk_column),
        lyot_change=change,
        change_rms_rad=rms_rad,
        field_error=error,
    )


@step
def confirm_analyzer(
    lab: Lab, parallel: Instrument, crossed_deg: float, known: AnalyzerEffect
) -> AnalyzerEffect | None:
    """The stored effect, if it still predicts fresh images."""
    images = _Images(lab, parallel, crossed_deg)
    images.take(2, "pattern check")
    seen, stack = images.mean()
    expected = known.applied_to(parallel.response).optics
    assert expected is not None
    optics = replace(seen, screens=expected.screens)
    optics = fit_star(images.nominal, optics, stack)
    if not field_error(images.nominal, optics, stack) < 1.5 * known.field_error + MODEL_FLOOR:
        return None
    row, column = np.subtract(optics.star_pixel, images.parallel.star_pixel).tolist()
    return replace(known, star_shift_pixels=(row, column))
