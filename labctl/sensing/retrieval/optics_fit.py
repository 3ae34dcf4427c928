"""Phase retrieval: the mirror's geometry and gains, the flux scale and the aberrations, from images."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from labctl.arrays import RealArray
from labctl.optics.models import PropagatedModel
from labctl.sensing.retrieval.fitted_optics import FittedOptics
from labctl.sensing.retrieval.geometry_fit import (
    ALIGNMENT,
    EVERYTHING,
    FLUX,
    LinearGeometry,
    Number,
    predicted_roots,
)
from labctl.sensing.retrieval.image_model import ImageModel, ImageStack

#: What a bench is expected to have, in rms: pupil phase, pupil amplitude, Lyot-plane phase.
_EXPECTED_SCREENS = np.array([0.12, 0.05, 0.05])
_EXPECTED_SPECTRAL_INDEX = 2.5
_EXPECTED_GAIN_SCATTER = 0.05
_HELD = 1e-6
#: The numbers to fit, and the iterations on the maps, in each round.
_SCHEDULE = (
    (ALIGNMENT, 0),
    (ALIGNMENT, 0),
    (ALIGNMENT, 0),
    (EVERYTHING, 15),
    (EVERYTHING, 25),
    (EVERYTHING, 40),
)
#: Further rounds follow, up to this many, while each lowers the misfit by this share.
_MORE_ROUNDS, _WORTHWHILE_GAIN = 5, 0.3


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
    scatter = max(_EXPECTED_GAIN_SCATTER, 1.5 * float(np.std(optics.gains / gains)))
    return Prior(
        _packed(0 * optics.screens, gains),
        _packed(_screen_widths(nominal, optics), np.abs(gains) * scatter),
    )


def close_prior(nominal: PropagatedModel, optics: FittedOptics) -> Prior:
    """For a refinement: errors about as large as the fit is known to have."""
    white = optics.field_error * nominal.coronagraph.coordinates.size / optics.screens.shape[-1]
    return Prior(
        _packed(optics.screens, optics.gains),
        _packed(
            np.minimum(_screen_widths(nominal, optics), white),
            0 * optics.gains + abs(np.median(optics.gains)) * min(optics.field_error, _EXPECTED_GAIN_SCATTER),
        ),
    )


def _lyot_prior(nominal: PropagatedModel, optics: FittedOptics) -> Prior:
    """Everything is held but the Lyot plane's phase."""
    widths = np.full(optics.screens.shape, _HELD)
    widths[2] = 2 * _screen_widths(nominal, optics)[2]
    return Prior(_packed(optics.screens, optics.gains), _packed(widths, 0 * optics.gains + _HELD))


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
    numbers: Sequence[Number] | None,
) -> FittedOptics:
    """Improve the screens and gains by L-BFGS. `numbers`, and the star, are solved for at every step."""
    from scipy.optimize import minimize

    geometry = None if numbers is None else LinearGeometry(nominal, optics, stack, numbers)
    model = ImageModel(nominal, optics, stack)
    weights, measured = stack.weights.astype(np.float32), stack.roots.astype(np.float32)

    def residuals(values: RealArray) -> RealArray:
        return np.asarray((model.roots(*unpacked(values)) - measured) * weights)

    def unpacked(values: RealArray) -> tuple[RealArray, RealArray]:
        return values[: optics.screens.size].reshape(optics.screens.shape), values[optics.screens.size :]

    def objective(steps: RealArray) -> tuple[float, RealArray]:
        values = start + steps * sizes
        residual = geometry.unexplained(residuals(values)) if geometry else residuals(values)
        surprise = (values - prior.centre) / prior.width
        gradient = _packed(*model.gradients(residual * weights)) + surprise / prior.width
        return float(np.sum(residual**2, dtype=float) + surprise @ surprise) / 2, gradient * sizes

    values = start = _packed(optics.screens, optics.gains)
    if iterations:
        sizes = _step_sizes(model, optics, stack, prior)
        options = {"maxiter": iterations, "maxfun": iterations + 15, "ftol": 1e-7, "maxcor": 12}
        values = (
            start + sizes * minimize(objective, 0 * start, jac=True, method="L-BFGS-B", options=options).x
        )
    screens, gains = unpacked(values)
    optics = replace(optics, screens=screens, gains=gains)
    return _centred(nominal, geometry.improved(optics, residuals(values))) if geometry else optics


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
    nominal: PropagatedModel,
    optics: FittedOptics,
    stack: ImageStack,
    progress: Callable[[int, int], None],
    is_aligned: bool,
) -> FittedOptics:
    """From a rough start, the alignment alone comes first: a wrong one would be taken for aberrations."""
    optics = optics.with_influence_of(nominal)
    schedule = ((FLUX, 0), (FLUX, 20), (ALIGNMENT, 30), (EVERYTHING, 30)) if is_aligned else _SCHEDULE
    for done, (numbers, iterations) in enumerate(schedule):
        progress(done, len(schedule))
        before = optics
        optics = fit_round(nominal, optics, stack, open_prior(nominal, optics), iterations, numbers)
    for _ in range(_MORE_ROUNDS):
        if misfit(nominal, optics, stack) > (1 - _WORTHWHILE_GAIN) * misfit(nominal, before, stack):
            break
        before = optics
        optics = fit_round(nominal, optics, stack, open_prior(nominal, optics), 30, EVERYTHING)
    progress(len(schedule), len(schedule))
    return optics


def fit_star(nominal: PropagatedModel, optics: FittedOptics, stack: ImageStack) -> FittedOptics:
    """The star and the flux alone, from within a fraction of λ/D."""
    for _ in range(3):
        optics = fit_round(nominal, optics, stack, open_prior(nominal, optics), 0, FLUX)
    return optics


def fit_lyot_plane(nominal: PropagatedModel, optics: FittedOptics, stack: ImageStack) -> FittedOptics:
    """What an analyzer can change as it turns: the Lyot plane's phase, the star and the flux."""
    prior = _lyot_prior(nominal, optics)
    for iterations in (15, 25):
        optics = fit_round(nominal, optics, stack, prior, iterations, FLUX)
    return optics


def misfit(nominal: PropagatedModel, optics: FittedOptics, stack: ImageStack) -> float:
    """The mean square of the weighted residuals."""
    residual = (predicted_roots(nominal, optics, stack) - stack.roots) * stack.weights
    return float(np.sum(residual**2) / np.count_nonzero(stack.weights))


def field_error(nominal: PropagatedModel, optics: FittedOptics, stack: ImageStack) -> float:
    """The model's relative rms error in field, with photon noise and each image's jitter taken out."""
    used = stack.weights > 0
    residuals = (predicted_roots(nominal, optics, stack) - stack.roots) * stack.weights
    residuals = LinearGeometry(nominal, optics, stack, ()).unexplained(residuals)
    excess = np.mean((residuals[used] / stack.weights[used]) ** 2) - 0.25
    # An image shows one of the error's two quadratures.
    return float(np.sqrt(2 * max(excess, 0.01) / np.mean((stack.roots**2 - stack.pedestal)[used])))
