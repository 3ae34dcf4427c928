"""Phase retrieval: the mirror's geometry and gains, the flux scale and the aberrations, from images."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from labctl.arrays import RealArray
from labctl.optics.models import PropagatedModel
from labctl.sensing.fields import rough_spectrum
from labctl.sensing.retrieval.fitted_optics import FittedOptics, cosine_basis
from labctl.sensing.retrieval.geometry_fit import (
    ALIGNMENT,
    EVERYTHING,
    FLUX,
    SECOND_ALIGNMENT,
    SECOND_SHAPES,
    SHAPES,
    STEERING,
    LinearGeometry,
    Number,
    predicted_roots,
)
from labctl.sensing.retrieval.image_model import CLOSE, EXACT, ROUGH, ImageStack
from labctl.sensing.retrieval.sidebands import HalvedImageModel, without_narrow_band

#: What a bench is expected to have, in rms: pupil phase, pupil amplitude, Lyot-plane phase.
_EXPECTED_SCREENS = np.array([0.12, 0.05, 0.05])
_EXPECTED_GAIN_SCATTER = 0.05
_HELD = 1e-6
#: The share of a Newton step that is tried first.
_FIRST_STEP = 0.2
#: The share of the screens' modes, along each axis, that the first rounds fit. Finer ones would mimic a
#: misplaced edge of the aperture, and the fit would then be slow to move it.
_SMOOTH_SHARE = 0.6


class Round(NamedTuple):
    #: Solved for at every step, with the star. With None, the geometry is held.
    numbers: Sequence[Number] | None
    #: Of L-BFGS, on the screens and the gains.
    iterations: int = 0
    sampling: float = CLOSE


_FROM_NOTHING = (
    *(Round(ALIGNMENT, 0, ROUGH),) * 2,
    Round(SHAPES, 12, ROUGH),
    Round(EVERYTHING, 15, ROUGH),
    Round(EVERYTHING, 25),
)
_FROM_ALIGNED = (Round(FLUX, 13, ROUGH), Round(ALIGNMENT, 24))
_SECOND_ALIGNED = (Round(SECOND_ALIGNMENT, 0, ROUGH),) * 2
_SECOND_FROM_NOTHING = (*_SECOND_ALIGNED, Round(SECOND_SHAPES, 6, ROUGH), Round(SECOND_SHAPES, 8, ROUGH))
#: Further rounds follow, up to this many, while each lowers the misfit by this share.
_MORE_ROUNDS, _WORTHWHILE_GAIN = 5, 0.3
#: A misfit below this leaves nothing to gain.
_AT_THE_NOISE = 1.0
#: They also follow while the flux scale moves by more than this. The misfit hardly shows it; results do.
_SETTLED_FLUX = 0.005
#: In λ/D: a star that moves less than this in a round has found its place on the focal mask.
_SETTLED_STEERING = 0.01


@dataclass(frozen=True)
class Prior:
    """Gaussian, on the screens' coefficients followed by all the gains."""

    centre: RealArray
    width: RealArray


def _packed(screens: RealArray, *gains: RealArray) -> RealArray:
    return np.concatenate([screens.ravel(), *gains])


def _scattered(gains: RealArray) -> tuple[RealArray, RealArray]:
    """The centre and width of gains that scatter about their mean."""
    centre = np.full(gains.size, np.median(gains))
    return centre, np.abs(centre) * max(_EXPECTED_GAIN_SCATTER, 1.5 * float(np.std(gains / centre)))


def _screen_widths(nominal: PropagatedModel, optics: FittedOptics) -> RealArray:
    samples = nominal.coronagraph.coordinates
    cycles = np.arange(optics.screens.shape[-1]) / (2 * np.ptp(samples))
    return np.asarray(_EXPECTED_SCREENS[:, None, None] * samples.size * rough_spectrum(cycles))


def open_prior(nominal: PropagatedModel, optics: FittedOptics, share: float = 1.0) -> Prior:
    """For a first fit: any smooth aberration, and gains scattered about their mean.

    The screens' modes beyond a `share` of them along each axis are held, and so is a second mirror.
    """
    modes = optics.screens.shape[-1]
    is_free = np.indices((modes, modes)).max(axis=0) < share * modes
    (gains, scatter), held = _scattered(optics.gains), optics.all_gains[optics.gains.size :]
    return Prior(
        _packed(np.where(is_free, 0, optics.screens), gains, held),
        _packed(np.where(is_free, _screen_widths(nominal, optics), _HELD), scatter, 0 * held + _HELD),
    )


def _second_mirror_prior(optics: FittedOptics) -> Prior:
    """Everything is held but its gains."""
    gains, scatter = _scattered(optics.all_gains[optics.gains.size :])
    held = _packed(optics.screens, optics.gains)
    return Prior(_packed(held, gains), _packed(0 * held + _HELD, scatter))


def close_prior(nominal: PropagatedModel, optics: FittedOptics) -> Prior:
    """For a refinement: errors about as large as the fit is known to have."""
    white = optics.field_error * nominal.coronagraph.coordinates.size / optics.screens.shape[-1]
    gain_errors = (
        0 * each.gains + abs(np.median(each.gains)) * min(each.field_error, _EXPECTED_GAIN_SCATTER)
        for each in optics.mirrors
    )
    return Prior(
        _packed(optics.screens, optics.all_gains),
        _packed(np.minimum(_screen_widths(nominal, optics), white), *gain_errors),
    )


def _plates_prior(nominal: PropagatedModel, optics: FittedOptics, screens: list[int]) -> Prior:
    """Everything is held but these screens, which a polarizer's wavefront error changes."""
    widths = np.full(optics.screens.shape, _HELD)
    widths[screens] = 2 * _screen_widths(nominal, optics)[2]
    return Prior(_packed(optics.screens, optics.all_gains), _packed(widths, 0 * optics.all_gains + _HELD))


class _Whitening:
    """Changes of the unknowns that are roughly independent, and each as large as its error bar.

    They come from the gradients that pure noise would give. Images show the sum of a ripple's phases in the
    pupil and in the Lyot plane far better than their difference, so the screens are taken together.
    """

    def __init__(
        self, model: HalvedImageModel, optics: FittedOptics, stack: ImageStack, prior: Prior
    ) -> None:
        from scipy.ndimage import uniform_filter

        generator = np.random.default_rng(0)
        model.roots(optics.screens, optics.all_gains)
        draws = [
            model.gradients(stack.weights * generator.standard_normal(stack.weights.shape, np.float32))
            for _ in range(3)
        ]
        by_screens, by_gains = (np.array(part, float) for part in zip(*draws, strict=True))
        widths, count = prior.width, optics.screens.size
        by_screens *= widths[:count].reshape(optics.screens.shape)
        curvature = uniform_filter(np.einsum("kayx,kbyx->yxab", by_screens, by_screens) / 3, (5, 5, 1, 1))
        factors = np.linalg.inv(np.linalg.cholesky(curvature.reshape(-1, 3, 3) + np.eye(3)))
        self._screens = factors.transpose(2, 1, 0) * widths[:count].reshape(3, 1, -1)
        each_mirror = np.split(np.mean(by_gains**2, axis=0), [optics.gains.size])[: len(optics.mirrors)]
        curvature = np.concatenate(
            [uniform_filter(each.reshape(math.isqrt(each.size), -1), 5).ravel() for each in each_mirror]
        )
        self._gains = 1 / np.sqrt(np.maximum(curvature, 0) + widths[count:] ** -2.0)

    def __call__(self, values: RealArray, is_transposed: bool = False) -> RealArray:
        screens, gains = np.split(values, [values.size - self._gains.size])
        mixed = np.einsum(
            "bam,bm->am" if is_transposed else "abm,bm->am", self._screens, screens.reshape(3, -1)
        )
        return _packed(mixed, gains * self._gains)


def _descend(
    objective: Callable[[RealArray], tuple[float, RealArray]], size: int, iterations: int
) -> RealArray:
    """L-BFGS from zero, on unknowns whose curvature is about 1."""
    from scipy.optimize import minimize

    at_start = objective(np.zeros(size))
    # SciPy's first step has length 1, and it would spend five evaluations on finding a better one.
    scale = _FIRST_STEP * float(np.linalg.norm(at_start[1]))

    def scaled(steps: RealArray) -> tuple[float, RealArray]:
        value, gradient = objective(scale * steps) if steps.any() else at_start
        return value, scale * gradient

    options = {"maxiter": iterations, "maxfun": iterations + 15, "ftol": 1e-7, "maxcor": 12}
    return np.asarray(
        scale * minimize(scaled, np.zeros(size), jac=True, method="L-BFGS-B", options=options).x
    )


def fit_round(
    nominal: PropagatedModel, optics: FittedOptics, stack: ImageStack, prior: Prior, plan: Round
) -> FittedOptics:
    numbers, iterations, sampling = plan
    stack = without_narrow_band(nominal, optics, stack)
    geometry = None if numbers is None else LinearGeometry(nominal, optics, stack, numbers)
    model = HalvedImageModel(nominal, optics, stack, sampling)
    weights, measured = stack.weights.astype(np.float32), stack.roots.astype(np.float32)
    if sampling != EXACT:
        # What a coarse model misses hardly changes within a round, so it is taken out of the images.
        measured += model.roots(optics.screens, optics.all_gains) - predicted_roots(nominal, optics, stack)

    def residuals(values: RealArray) -> RealArray:
        return np.asarray((model.roots(*unpacked(values)) - measured) * weights)

    def unpacked(values: RealArray) -> tuple[RealArray, RealArray]:
        return values[: optics.screens.size].reshape(optics.screens.shape), values[optics.screens.size :]

    def objective(steps: RealArray) -> tuple[float, RealArray]:
        values = start + whitening(steps)
        residual = geometry.unexplained(residuals(values)) if geometry else residuals(values)
        surprise = (values - prior.centre) / prior.width
        gradient = _packed(*model.gradients(residual * weights)) + surprise / prior.width
        cost = float(np.sum(residual**2, dtype=float) + surprise @ surprise) / 2
        return cost, whitening(gradient, is_transposed=True)

    values = start = _packed(optics.screens, optics.all_gains)
    if iterations:
        whitening = _Whitening(model, optics, stack, prior)
        values = start + whitening(_descend(objective, start.size, iterations))
    screens, gains = unpacked(values)
    optics = replace(optics, screens=screens).with_gains(gains)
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


def _untilted(nominal: PropagatedModel, optics: FittedOptics) -> FittedOptics:
    """A tilt in the pupil that the Lyot plane undoes is the focal mask's offset. Count it as that."""
    line, aperture = nominal.coronagraph.coordinates, nominal.coronagraph.aperture
    planes = np.array([np.ones_like(aperture), *np.meshgrid(line, line, indexing="ij")])
    weighted = planes * aperture
    slopes_rad = np.linalg.solve(
        np.tensordot(weighted, planes, ((1, 2), (1, 2))),
        np.tensordot(weighted, optics.screen_maps(line.size)[0]),
    )[1:]
    basis = cosine_basis(line.size, optics.screens.shape[-1])
    ramp = basis.T @ np.tensordot(slopes_rad, planes[1:], 1) @ basis
    y, x = (optics.occulter_offset_lambda_over_d - slopes_rad / (2 * np.pi)).tolist()
    screens = optics.screens + np.multiply.outer([-1, 0, 1], ramp)
    return replace(optics, screens=screens, occulter_offset_lambda_over_d=(y, x))


def fit_optics(
    nominal: PropagatedModel,
    optics: FittedOptics,
    stack: ImageStack,
    progress: Callable[[int, int], None],
    is_aligned: bool,
) -> FittedOptics:
    """From a rough start, the alignment alone comes first: a wrong one would be taken for aberrations."""
    optics = optics.with_influence_of(nominal.mirror, nominal.actuation)
    schedule = _FROM_ALIGNED if is_aligned else _FROM_NOTHING
    for done, plan in enumerate(schedule):
        progress(done, len(schedule))
        before = optics
        prior = open_prior(nominal, optics, _SMOOTH_SHARE if plan.sampling == ROUGH else 1.0)
        optics = _untilted(nominal, fit_round(nominal, optics, stack, prior, plan))
    last = misfit(nominal, before, stack)
    for _ in range(_MORE_ROUNDS):
        previous, last = last, misfit(nominal, optics, stack)
        is_improving = _AT_THE_NOISE < last < (1 - _WORTHWHILE_GAIN) * previous
        flux_change = abs(optics.peak_counts_per_joule / before.peak_counts_per_joule - 1)
        if not is_improving and flux_change < _SETTLED_FLUX:
            break
        before = optics
        optics = fit_round(nominal, optics, stack, open_prior(nominal, optics), Round(EVERYTHING, 30))
    progress(len(schedule), len(schedule))
    return optics


def fit_second_mirror(
    nominal: PropagatedModel, optics: FittedOptics, stack: ImageStack, is_aligned: bool
) -> FittedOptics:
    """From patterns on both mirrors. Of all else, only the star and the flux are free."""
    for plan in _SECOND_ALIGNED if is_aligned else _SECOND_FROM_NOTHING:
        optics = fit_round(nominal, optics, stack, _second_mirror_prior(optics), plan)
    return optics


def fit_star(nominal: PropagatedModel, optics: FittedOptics, stack: ImageStack) -> FittedOptics:
    """The star and the flux alone, from within a fraction of λ/D."""
    for _ in range(3):
        optics = fit_round(nominal, optics, stack, open_prior(nominal, optics), Round(FLUX, 0, EXACT))
    return optics


def fit_lyot_plane(nominal: PropagatedModel, optics: FittedOptics, stack: ImageStack) -> FittedOptics:
    """What an analyzer can change as it turns: the Lyot plane's phase, the star and the flux."""
    prior = _plates_prior(nominal, optics, [2])
    for iterations in (15, 25):
        optics = fit_round(nominal, optics, stack, prior, Round(FLUX, iterations))
    return optics


def fit_both_plates(nominal: PropagatedModel, optics: FittedOptics, stack: ImageStack) -> FittedOptics:
    """The first polarizer changes the pupil's phase too, and steers the star on the focal mask."""
    prior = _plates_prior(nominal, optics, [0, 2])
    for _ in range(2 * _MORE_ROUNDS):
        before = optics.occulter_offset_lambda_over_d
        optics = _untilted(nominal, fit_round(nominal, optics, stack, prior, Round(STEERING, 6, ROUGH)))
        if math.dist(before, optics.occulter_offset_lambda_over_d) < _SETTLED_STEERING:
            break
    return fit_round(nominal, optics, stack, prior, Round(STEERING, 15))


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
