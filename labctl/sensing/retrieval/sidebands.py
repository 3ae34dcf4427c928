"""Fitted optics at other wavelengths, and their images in a band."""

from dataclasses import replace

import numpy as np

from labctl.arrays import RealArray
from labctl.cores import side_by_side
from labctl.optics.models import PropagatedModel
from labctl.sensing.retrieval.fitted_optics import FittedOptics
from labctl.sensing.retrieval.image_model import EXACT, ImageModel, ImageStack


def _screen_factors(ratio: float) -> RealArray:
    """A phase is a difference of path, and an amplitude is the same at every wavelength."""
    return np.array([1 / ratio, 1.0, 1 / ratio])[:, None, None]


def at_wavelength(optics: FittedOptics, ratio: float) -> FittedOptics:
    """The same surfaces and masks, at `ratio` times the wavelength of the fit. The flux scale is kept."""
    (y, x), second = optics.occulter_offset_lambda_over_d, optics.second
    return replace(
        optics,
        pixels_per_lambda_over_d=optics.pixels_per_lambda_over_d * ratio,
        screens=optics.screens * _screen_factors(ratio),
        curvature_per_rad=optics.curvature_per_rad * ratio,
        occulter_offset_lambda_over_d=(y / ratio, x / ratio),
        second=second and replace(second, curvature_per_rad=second.curvature_per_rad * ratio),
    )


class BandImageModel:
    """An `ImageModel` for each wavelength of the stack's band, added in intensity."""

    def __init__(
        self, nominal: PropagatedModel, optics: FittedOptics, stack: ImageStack, sampling: float
    ) -> None:
        centre = (1.0, 1 - sum(weight for _, weight, _ in stack.sidebands), nominal)
        self._colours = []
        for ratio, weight, model in (centre, *stack.sidebands):
            seen = replace(stack, commands_rad=stack.commands_rad / ratio)
            images = ImageModel(model, at_wavelength(optics, ratio), seen, sampling)
            self._colours.append((weight, _screen_factors(ratio), images))

    def roots(self, screens: RealArray, gains: RealArray) -> RealArray:
        #: Each wavelength's, the centre's first.
        self.parts = [images.roots(screens * factors, gains) for _, factors, images in self._colours]
        self._roots = np.sqrt(
            sum(each[0] * part**2 for each, part in zip(self._colours, self.parts, strict=True))
        )
        return np.asarray(self._roots)

    def gradients(self, weights: RealArray) -> tuple[RealArray, RealArray]:
        by_screens, by_gains = [], []
        for (weight, factors, images), part in zip(self._colours, self.parts, strict=True):
            screens, gains = images.gradients(weights * weight * part / self._roots)
            by_screens.append(screens * factors)
            by_gains.append(gains)
        return np.sum(by_screens, axis=0), np.sum(by_gains, axis=0)


def image_model(
    nominal: PropagatedModel, optics: FittedOptics, stack: ImageStack, sampling: float
) -> ImageModel | BandImageModel:
    return (BandImageModel if stack.sidebands else ImageModel)(nominal, optics, stack, sampling)


class HalvedImageModel:
    """The `image_model` of each half of a stack, side by side."""

    def __init__(
        self, nominal: PropagatedModel, optics: FittedOptics, stack: ImageStack, sampling: float
    ) -> None:
        halves = np.array_split(np.arange(len(stack.doses)), min(2, len(stack.doses)))
        self._halves = [(each, image_model(nominal, optics, stack.select(each), sampling)) for each in halves]

    def roots(self, screens: RealArray, gains: RealArray) -> RealArray:
        return np.concatenate(side_by_side(lambda half: half[1].roots(screens, gains), self._halves))

    def gradients(self, weights: RealArray) -> tuple[RealArray, RealArray]:
        parts = side_by_side(lambda half: half[1].gradients(weights[half[0]]), self._halves)
        by_screens, by_gains = (np.sum(part, axis=0) for part in zip(*parts, strict=True))
        return by_screens, by_gains


def without_narrow_band(nominal: PropagatedModel, optics: FittedOptics, stack: ImageStack) -> ImageStack:
    """What a narrow band adds hardly changes within a round of the fit, so it can be taken out of the images.

    One wavelength then fits them as the band fits the originals, in a third of the time.
    """
    if len(stack.sidebands) != 2:
        return stack
    model = BandImageModel(nominal, optics, stack, EXACT)
    excess = (
        model.roots(optics.screens, optics.all_gains).astype(float) ** 2 - model.parts[0].astype(float) ** 2
    )
    # Light that the band adds has photon noise, so it stays in the image and joins the model.
    return replace(
        stack,
        roots=np.sqrt(stack.roots**2 - np.minimum(excess, 0)),
        pedestal=stack.pedestal + np.maximum(excess, 0),
        sidebands=(),
    )
