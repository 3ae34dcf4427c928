"""A point source in a map of incoherent light."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from labctl.arrays import RealArray

#: A hole holds tens to hundreds of independent places, so a lower threshold would find sources in noise.
DETECTION_SIGMAS = 5.0
#: The search for its place ends in steps of under a hundredth of a pixel.
_HALVINGS = 7


@dataclass(frozen=True)
class Companion:
    """The most significant point source. It is a detection only if `is_detected`."""

    contrast: float
    sigma: float
    y_lambda_over_d: float
    x_lambda_over_d: float

    @property
    def is_detected(self) -> bool:
        return self.contrast > DETECTION_SIGMAS * self.sigma


def fit_amplitudes(
    incoherent: RealArray, covariance: RealArray, templates: RealArray
) -> tuple[RealArray, RealArray]:
    """The amplitude of each of K × M templates, fitted alone over a flat background, and its σ."""
    stacked = np.vstack([templates, np.ones(incoherent.size)])
    solved = np.linalg.solve(covariance, stacked.T).T
    flat = solved[-1]
    # Taking out the part that a flat background could mimic.
    filters = solved[:-1] - np.outer(templates @ flat / flat.sum(), flat)
    information = np.sum(filters * templates, axis=1)
    return filters @ incoherent / information, 1 / np.sqrt(information)


def fit_source(
    incoherent: RealArray, covariance: RealArray, image_at: Callable[[RealArray], RealArray], start: RealArray
) -> tuple[RealArray, float, float]:
    """The (row, column) within a pixel of `start` where a source is most significant; its amplitude and σ.

    A template that is off by a twentieth of λ/D already loses a few per cent of the source.
    """
    place, step = np.asarray(start, float), 0.5
    around = np.argwhere(np.ones((3, 3))) - 1
    for _ in range(_HALVINGS):
        places = place + step * around
        amplitudes, sigmas = fit_amplitudes(incoherent, covariance, np.array([*map(image_at, places)]))
        best = np.argmax(amplitudes / sigmas)
        place, step = places[best], step / 2
    return place, float(amplitudes[best]), float(sigmas[best])


def jitter_light(incoherent: RealArray, shapes: RealArray) -> RealArray:
    """The light that has the K × M shapes of a jittering star; none unless it is most of the pattern.

    Jitter leaks starlight that no probe stirs, in spots as sharp as a companion's.
    """
    design = np.vstack([shapes / np.abs(shapes).mean(), np.ones(incoherent.size)]).T
    weights = np.linalg.lstsq(design, incoherent)[0]
    if np.var(incoherent - design @ weights) > np.var(incoherent) / 2:
        return np.zeros(incoherent.size)
    return np.asarray(np.maximum(design[:, :-1] @ weights[:-1], 0))
