"""Phase retrieval: the mirror's geometry and gains, the flux scale and the aberrations, from images."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from labctl.arrays import RealArray
from labctl.optics.models import PropagatedModel
from labctl.sensing.retrieval.fitted_optics import FittedOptics
from labctl.sensing.retrieval.image_model import ImageModel, ImageStack

#: What a bench is expected to have, in rms: pupil phase, pupil amplitude, Lyot-plane phase.
_EXPECTED_SCREENS = np.array([0.12, 0.03, 0.05])
_EXPECTED_SPECTRAL_INDEX = 2.5
_EXPECTED_GAIN_SCATTER = 0.05
#: Finite-difference steps of flux, gain, star (2), plate scale, shift (2) and rotation; see `_moved`.
_GEOMETRY_STEPS = np.array([1e-2, 2e-3, 1e-2, 1e-2, 1e-4, 1e-2, 1e-2, 1e-4])
#: The largest move of each in one round, beyond which the linear model is not trusted.
_GEOMETRY_LIMITS = np.array([1.0, 0.2, 1.0, 1.0, 0.02, 1.0, 1.0, 0.02])


@dataclass(frozen=True)
class Prior:
    """Gaussian, on the screens' coefficients followed by the gains."""

    centre: RealArray
    width: RealArray


def _packed(screens: RealArray, gains: RealArray) -> RealArray:
    return np.concatenate([screens.ravel(), gains])


def _screen_widths(nominal: PropagatedModel, optics: FittedOptics) -> RealArray:
    samples = nominal.coronagraph.coordinates
    cycles = np.arange(optics.screens.shape[-1]) / (2 * np.ptp(samples))
    shape = (1 + cycles[:, None] ** 2 + cycles**2) ** (-_EXPECTED_SPECTRAL_INDEX / 4)
    return np.asarray(_EXPECTED_SCREENS[:, None, None] * samples.size * shape / np.linalg.norm(shape))


def open_prior(nominal: PropagatedModel, optics: FittedOptics) -> Prior:
    """For a first fit: any smooth aberration, and gains scattered about their mean."""
    gains = np.full(optics.gains.size, np.median(optics.gains))
    return Prior(
        _packed(0 * optics.screens, gains),
        _packed(_screen_widths(nominal, optics), gains * _EXPECTED_GAIN_SCATTER),
    )


def close_prior(nominal: PropagatedModel, optics: FittedOptics) -> Prior:
    """For a refinement: errors about as large as the fit is known to have."""
    white = optics.field_error * nominal.coronagraph.coordinates.size / optics.screens.shape[-1]
    return Prior(
        _packed(optics.screens, optics.gains),
        _packed(
            np.minimum(_screen_widths(nominal, optics), white),
            optics.gains * min(optics.field_error, _EXPECTED_GAIN_SCATTER),
        ),
    )


def _moved(optics: FittedOptics, change: RealArray) -> FittedOptics:
    flux, gain, star_row, star_column, scale, shift_y, shift_x, rotation = map(float, change)
    return replace(
        optics,
        peak_counts_per_joule=optics.peak_counts_per_joule * float(np.exp(flux)),
        gains=optics.gains * (1 + gain),
        star_pixel=(optics.star_pixel[0] + star_row, optics.star_pixel[1] + star_column),
        pixels_per_lambda_over_d=optics.pixels_per_lambda_over_d * (1 + scale),
        shift_pitches=(optics.shift_pitches[0] + shift_y, optics.shift_pitches[1] + shift_x),
        rotation_rad=optics.rotation_rad + rotation,
    )


def predicted_roots(nominal: PropagatedModel, optics: FittedOptics, stack: ImageStack) -> RealArray:
    return ImageModel(nominal, optics, stack).roots(optics.screens, optics.gains)


def _geometry_slopes(nominal: PropagatedModel, optics: FittedOptics, stack: ImageStack) -> RealArray:
    """8 × pixels: how the weighted images change with each number of `_moved`."""
    here = predicted_roots(nominal, optics, stack)
    return np.array(
        [
            ((predicted_roots(nominal, _moved(optics, change), stack) - here) * stack.weights).ravel()
            / change.sum()
            for change in np.diag(_GEOMETRY_STEPS)
        ]
    )


def _step_sizes(model: ImageModel, optics: FittedOptics, stack: ImageStack, prior: Prior) -> RealArray:
    """Roughly each unknown's error bar, from the gradients that pure noise would give."""
    from scipy.ndimage import uniform_filter

    generator = np.random.default_rng(0)
    model.roots(optics.screens, optics.gains)
    draws = [
        model.gradients(stack.weights * generator.standard_normal(stack.weights.shape)) for _ in range(3)
    ]
    by_screens, by_gains = (
        np.mean(np.square(part, dtype=float), axis=0) for part in zip(*draws, strict=True)
    )
    across = round(np.sqrt(by_gains.size))
    curvature = _packed(
        uniform_filter(by_screens, (1, 5, 5)), uniform_filter(by_gains.reshape(across, across), 5).ravel()
    )
    return np.asarray(1 / np.sqrt(np.maximum(curvature, 0) + prior.width**-2.0))


def fit_round(
    nominal: PropagatedModel,
    optics: FittedOptics,
    stack: ImageStack,
    prior: Prior,
    iterations: int,
    geometry: bool,
) -> FittedOptics:
    """Improve the screens and gains by L-BFGS; with `geometry`, solve for it linearly at every step."""
    from scipy.optimize import minimize

    slopes = _geometry_slopes(nominal, optics, stack) if geometry else np.zeros((0, stack.roots.size))
    norms = np.linalg.norm(slopes, axis=1) + 1e-30
    slopes = slopes / norms[:, None]
    inverse = np.linalg.pinv(slopes @ slopes.T)
    model = ImageModel(nominal, optics, stack)
    start, sizes = _packed(optics.screens, optics.gains), _step_sizes(model, optics, stack, prior)

    def unpacked(steps: RealArray) -> tuple[RealArray, RealArray]:
        values = start + steps * sizes
        return values[: optics.screens.size].reshape(optics.screens.shape), values[optics.screens.size :]

    def residuals(steps: RealArray) -> tuple[RealArray, RealArray]:
        plain = ((model.roots(*unpacked(steps)) - stack.roots) * stack.weights).ravel()
        change = -inverse @ (slopes @ plain)
        return plain + change @ slopes, change / norms

    def objective(steps: RealArray) -> tuple[float, RealArray]:
        residual, _ = residuals(steps)
        surprise = (start + steps * sizes - prior.centre) / prior.width
        gradient = _packed(*model.gradients(residual.reshape(stack.roots.shape) * stack.weights))
        return float(residual @ residual + surprise @ surprise) / 2, (
            gradient + surprise / prior.width
        ) * sizes

    steps = np.zeros(start.size)
    if iterations:
        options = {"maxiter": iterations, "maxfun": iterations + 15, "ftol": 1e-7, "maxcor": 12}
        steps = minimize(objective, steps, jac=True, method="L-BFGS-B", options=options).x
    screens, gains = unpacked(steps)
    optics = replace(optics, screens=screens, gains=gains)
    if not geometry:
        return optics
    return _centred(
        nominal, _moved(optics, np.clip(residuals(steps)[1], -_GEOMETRY_LIMITS, _GEOMETRY_LIMITS))
    )


def _centred(nominal: PropagatedModel, optics: FittedOptics) -> FittedOptics:
    """Give each screen a mean of zero over the aperture, which fixes the unit and the phase of fields."""
    aperture = nominal.coronagraph.aperture
    means = np.tensordot(optics.screen_maps(len(aperture)), aperture / aperture.sum())
    screens = optics.screens.copy()
    screens[:, 0, 0] -= means * len(aperture)
    screens[1] /= 1 + means[1]
    return replace(
        optics, screens=screens, peak_counts_per_joule=optics.peak_counts_per_joule * float(1 + means[1]) ** 2
    )


def fit_optics(
    nominal: PropagatedModel, optics: FittedOptics, stack: ImageStack, progress: Callable[[int, int], None]
) -> FittedOptics:
    """From a rough start. Geometry alone comes first, since a wrong one would be taken for aberrations."""
    schedule = (0, 0, 0, 15, 30, 50)
    for done, iterations in enumerate(schedule):
        progress(done, len(schedule))
        optics = fit_round(nominal, optics, stack, open_prior(nominal, optics), iterations, geometry=True)
    progress(len(schedule), len(schedule))
    return optics


def misfit(nominal: PropagatedModel, optics: FittedOptics, stack: ImageStack) -> float:
    """The mean square of the weighted residuals."""
    residual = (predicted_roots(nominal, optics, stack) - stack.roots) * stack.weights
    return float(np.sum(residual**2) / np.count_nonzero(stack.weights))


def field_error(nominal: PropagatedModel, optics: FittedOptics, stack: ImageStack) -> float:
    """The model's relative rms error in field, with photon noise taken out."""
    used = stack.weights > 0
    excess = np.mean((predicted_roots(nominal, optics, stack) - stack.roots)[used] ** 2) - 0.25
    # An image shows one of the error's two quadratures.
    return float(np.sqrt(2 * max(excess, 0.01) / np.mean((stack.roots**2 - stack.pedestal)[used])))
