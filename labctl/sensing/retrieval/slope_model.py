"""The slope of images with the angle from crossed, 2 Re(D* C), as a linear function of two pupil maps.

Each is the part of the light that is turned at right angles to the polarizer. `whole` is all of it, and
multiplies the light that passes the focal mask. `ahead` is the share that is turned before the mask, where it
also scatters the star.
"""

from dataclasses import replace

import numpy as np

from labctl.arrays import ComplexArray, RealArray
from labctl.cores import side_by_side
from labctl.optics import jones
from labctl.optics.models import PropagatedModel
from labctl.sensing.fields import intensity
from labctl.sensing.retrieval.fitted_optics import FittedOptics
from labctl.sensing.retrieval.image_model import ImageStack, pixel_blur
from labctl.sensing.retrieval.sidebands import at_wavelength


class _Colour:
    """One wavelength, in the polarizer's frame. `reference` is the axis whose light the offset passes."""

    def __init__(self, model: PropagatedModel, stack: ImageStack, area: float, reference: int) -> None:
        optics, self._mask = model.coronagraph, model.coronagraph.mask
        (rows, _), (columns, _) = (pixel_blur(line, area) for line in (stack.rows, stack.columns))
        self._lens = model.detector.lens(rows, columns, optics.coordinates, np.complex64)
        mirror = model.mirror.field(model.actuation.heights_rad(stack.commands_rad).astype(np.float32))
        entrance, exit_ = optics.entrance.astype(np.complex64), optics.exit.astype(np.complex64)
        # The patterns leave a second mirror flat, so the beam may as well join what follows the mirrors.
        single = replace(optics, entrance_jones=entrance, exit=exit_)
        self._before, self._after = entrance[1, 1] * mirror, exit_[1, 1]
        lit = optics.lit.astype(np.float32)
        self._unscattered = np.tensordot(mirror, lit / lit.sum())[:, None, None]
        self._passed = self._mask.apply(self._before)
        dominant, self.designed = self._lens(single.lyot_fields(mirror))
        self.dominant = self.field(*np.array([[1], [0]], np.complex64)) if reference else dominant

    def field(self, whole: ComplexArray, ahead: ComplexArray) -> ComplexArray:
        at_stop = self._mask.apply(self._before * ahead) + self._passed * (whole - ahead)
        return self._lens(at_stop * self._after)

    def transposed(self, pull: ComplexArray, as_seen: bool) -> ComplexArray:
        at_stop = self._lens.transposed(pull) * self._after
        by_whole = at_stop * self._passed
        if as_seen:
            return np.array([by_whole, at_stop * self._unscattered])
        return np.array([by_whole, self._mask.transposed.apply(at_stop) * self._before - by_whole])


class SlopeModel:
    """For the patterns and pixels of a stack, with both polarizers turned by `angle_rad`."""

    def __init__(
        self,
        nominal: PropagatedModel,
        optics: FittedOptics,
        stack: ImageStack,
        angle_rad: float,
        polarizer_turns: bool,
    ) -> None:
        centre = (1.0, 1 - sum(weight for _, weight, _ in stack.sidebands), nominal)
        self._colours = []
        for ratio, weight, designed in (centre, *stack.sidebands):
            model = at_wavelength(optics, ratio).applied_to(designed)
            model = replace(model, coronagraph=model.coronagraph.turned(angle_rad))
            seen = replace(stack, commands_rad=stack.commands_rad / ratio)
            self._colours.append((weight, _Colour(model, seen, optics.pixel_area, int(polarizer_turns))))
        self._blurs = [pixel_blur(line, optics.pixel_area)[1] for line in (stack.rows, stack.columns)]
        self.coordinates = nominal.coronagraph.coordinates
        placed = optics.without_screens(nominal).coronagraph
        stop = intensity(placed.exit[0, 0]) / intensity(placed.exit[0, 0]).max()
        #: In square beam widths: of what is lit, and of the Lyot stop.
        self.open_areas = np.array([placed.lit.sum(), stop.sum()]) * np.ptp(self.coordinates[:2]) ** 2
        train = nominal.coronagraph.turned(angle_rad)
        turned, kept = jones.multiply(train.exit_jones, train.entrance)[::-1, 0]
        #: [y, x]: the `whole` of the design, inside the aperture.
        self.designed_map = np.divide(turned, kept, out=0 * kept, where=kept != 0)
        #: [pattern, row, column]: the slope of the optics as they were designed.
        self.designed = self._beat([each.designed for _, each in self._colours])

    def _gathered(self, images: list[RealArray]) -> RealArray:
        total = sum(weight * image for (weight, _), image in zip(self._colours, images, strict=True))
        return np.asarray(self._blurs[0] @ total @ self._blurs[1].T)

    def _beat(self, fields: list[ComplexArray]) -> RealArray:
        pairs = zip(self._colours, fields, strict=True)
        return self._gathered([2 * (each.dominant.conj() * field).real for (_, each), field in pairs])

    def slopes(self, maps: ComplexArray) -> RealArray:
        """What the two maps, [2, y, x], add to `designed`."""
        return self._beat(side_by_side(lambda each: each[1].field(*maps.astype(np.complex64)), self._colours))

    def gradients(self, weights: RealArray, as_seen: bool = False) -> ComplexArray:
        """[2, pattern, y, x]: of Σ weights · slopes, by each real part, plus j times by the imaginary.

        With `as_seen`, the second is by the Lyot plane's cross field with a flat mirror, as in `Sight`.
        """
        pull = self._blurs[0].T @ weights.astype(np.float32) @ self._blurs[1]

        def of_colour(colour: tuple[float, _Colour]) -> ComplexArray:
            weight, each = colour
            return each.transposed(2 * weight * pull * each.dominant.conj(), as_seen)

        return np.asarray(np.sum(side_by_side(of_colour, self._colours), axis=0).conj())
