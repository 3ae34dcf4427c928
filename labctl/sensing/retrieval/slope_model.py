"""The slope of images with the angle from crossed, 2 Re(D* C), as a linear function of a pupil map.

The map is the part of the light that is turned, before the focal mask, at right angles to the polarizer.
"""

from dataclasses import replace

import numpy as np

from labctl.arrays import ComplexArray, RealArray
from labctl.optics.models import PropagatedModel
from labctl.optics.propagation import transform
from labctl.sensing.fields import intensity
from labctl.sensing.retrieval.fitted_optics import FittedOptics
from labctl.sensing.retrieval.image_model import ImageStack, pixel_blur
from labctl.sensing.retrieval.sidebands import at_wavelength


class _Colour:
    """One wavelength, in the polarizer's frame. `reference` is the axis whose light the offset passes."""

    def __init__(self, model: PropagatedModel, stack: ImageStack, area: float, reference: int) -> None:
        optics, self._mask = model.coronagraph, model.coronagraph.mask
        (rows, _), (columns, _) = (pixel_blur(line, area) for line in (stack.rows, stack.columns))
        self._rows, self._columns = (
            each.astype(np.complex64)
            for each in model.detector.fourier_matrices(rows, columns, optics.coordinates)
        )
        mirror = model.mirror.field(model.actuation.heights_rad(stack.commands_rad).astype(np.float32))
        entrance, exit_ = optics.entrance.astype(np.complex64), optics.exit.astype(np.complex64)
        single = replace(optics, entrance=entrance, exit=exit_)
        self._before, self._after = entrance[1, 1] * mirror, exit_[1, 1]
        dominant, self.designed = transform(self._rows, single.lyot_fields(mirror), self._columns)
        self.dominant = self.field(np.ones(1, np.complex64)) if reference else dominant

    def field(self, turned: ComplexArray) -> ComplexArray:
        return transform(self._rows, self._mask.apply(self._before * turned) * self._after, self._columns)

    def transposed(self, pull: ComplexArray) -> ComplexArray:
        at_stop = transform(self._rows.T, pull, self._columns.T) * self._after
        return np.asarray(self._mask.transposed.apply(at_stop) * self._before)


class SlopeModel:
    """For the patterns and pixels of a stack, with both polarizers turned by `angle_rad`."""

    def __init__(
        self,
        nominal: PropagatedModel,
        optics: FittedOptics,
        stack: ImageStack,
        angle_rad: float,
        polarizer_turns: bool = False,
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
        coronagraph = optics.without_screens(nominal).coronagraph
        #: [y, x]: as `Coronagraph` has them.
        self.lit, self.aperture = coronagraph.lit, coronagraph.aperture
        #: [pattern, row, column]: |D|², and the slope of the optics as they were designed.
        self.dominant = self._gathered([intensity(each.dominant) for _, each in self._colours])
        self.designed = self._beat([each.designed for _, each in self._colours])

    def _gathered(self, images: list[RealArray]) -> RealArray:
        total = sum(weight * image for (weight, _), image in zip(self._colours, images, strict=True))
        return np.asarray(self._blurs[0] @ total @ self._blurs[1].T)

    def _beat(self, fields: list[ComplexArray]) -> RealArray:
        pairs = zip(self._colours, fields, strict=True)
        return self._gathered([2 * (each.dominant.conj() * field).real for (_, each), field in pairs])

    def slopes(self, turned: ComplexArray) -> RealArray:
        """What a map [y, x] adds to `designed`."""
        return self._beat([each.field(turned.astype(np.complex64)) for _, each in self._colours])

    def gradients(self, weights: RealArray) -> ComplexArray:
        """[pattern, y, x]: of Σ weights · slopes, by the map's real part, plus j times by its imaginary."""
        pull = self._blurs[0].T @ weights.astype(np.float32) @ self._blurs[1]
        parts = [each.transposed(2 * weight * pull * each.dominant.conj()) for weight, each in self._colours]
        return np.asarray(np.sum(parts, axis=0).conj())
