"""One map of the Jones pupil from the slopes of images: linear least squares with a Gaussian prior.

The prior is a rough surface, whose strength comes from the evidence.
The mean is exact, by conjugate gradients. The posterior's width comes from the normal matrix that random
patterns have on average, with the noise that the residuals show.
"""

from typing import NamedTuple

import numpy as np

from labctl.arrays import ComplexArray, RealArray
from labctl.sensing.fields import intensity, rough_spectrum
from labctl.sensing.retrieval.jones_pupil import series_basis
from labctl.sensing.retrieval.offset_images import Term
from labctl.sensing.retrieval.slope_model import SlopeModel

DRAWS = 64
#: Of conjugate gradients, between the updates of the prior's strength.
_ITERATIONS = (4, 5, 8)
#: The focal mask diffracts about this share of the light that the Lyot stop would block into its opening.
_PAST_THE_STOP = 0.2


class MapFit(NamedTuple):
    #: modes × modes: the cosine series, and `DRAWS` draws of its error.
    series: ComplexArray
    draws: ComplexArray
    #: The rms of the map that the prior expects.
    prior_rms: float
    reduced_chi_square: float


def complex_noise(generator: np.random.Generator, shape: tuple[int, ...]) -> ComplexArray:
    """With unit variance in each part."""
    return np.asarray(generator.standard_normal(shape) + 1j * generator.standard_normal(shape))


class _Problem:
    """The weighted equations, less what each pattern's own errors of flux, pointing and bias can explain."""

    def __init__(self, model: SlopeModel, slope: Term, curvature: Term, modes: int) -> None:
        self._model, line = model, model.coordinates
        self.basis = series_basis(line, modes)
        self.weights = (slope.variance**-0.5).astype(np.float32)
        self.measured = ((slope.values - model.designed) * self.weights).astype(np.float32)
        #: The series of a wavefront that tilts along y, and along x.
        self.tilts = np.array([self.series_of(1j * each) for each in np.meshgrid(line, line, indexing="ij")])
        jitter = [model.slopes(self.map_of(tilt)) for tilt in self.tilts]
        shapes = np.stack([*jitter, curvature.values, np.ones_like(curvature.values)], axis=1)
        shapes = (shapes * self.weights[:, None]).reshape(*shapes.shape[:2], -1)
        self._norms = np.linalg.norm(shapes, axis=2)
        self._shapes = (shapes / self._norms[..., None]).astype(np.float32)
        self._inverse = np.linalg.inv(self._shapes @ self._shapes.swapaxes(1, 2))

    def map_of(self, series: ComplexArray) -> ComplexArray:
        return np.asarray(self.basis @ series @ self.basis.T)

    def series_of(self, values: ComplexArray) -> ComplexArray:
        inverse = np.linalg.pinv(self.basis * (np.abs(self._model.coordinates) <= 0.5)[:, None])
        return np.asarray(inverse @ values @ inverse.T)

    def _shares(self, images: RealArray) -> RealArray:
        return np.asarray(self._inverse @ (self._shapes @ images.reshape(len(images), -1, 1)))

    def pointing(self, images: RealArray) -> RealArray:
        """[pattern, 2]: how much of each of `tilts` the images hold."""
        return np.asarray((self._shares(images)[..., 0] / self._norms)[:, :2])

    def unexplained(self, images: RealArray) -> RealArray:
        return np.asarray(images - (self._shares(images).swapaxes(1, 2) @ self._shapes).reshape(images.shape))

    def images(self, series: ComplexArray) -> RealArray:
        return np.asarray(self._model.slopes(self.map_of(series)) * self.weights)

    def pulls(self, images: RealArray) -> ComplexArray:
        """[pattern, modes, modes]: the adjoint of `images`."""
        basis = self.basis.astype(np.complex64)
        return np.asarray(basis.T @ self._model.gradients(self.unexplained(images) * self.weights) @ basis)

    def power(self, images: RealArray) -> RealArray:
        """The variance of either part of each mode's pull, were the patterns' images independent noise."""
        from scipy.ndimage import uniform_filter

        return np.asarray(uniform_filter(intensity(self.pulls(images)).sum(axis=0, dtype=float) / 2, 3))


def _masking(basis: RealArray, lit: RealArray) -> RealArray:
    """modes² × modes²: from a series to that of its lit part, less the piston that no slope shows."""
    modes = basis.shape[1]
    pairs = (basis[:, :, None] * basis[:, None]).reshape(len(basis), -1)
    matrix = (pairs.T @ np.sqrt(lit) @ pairs).reshape((modes,) * 4).swapaxes(1, 2).reshape(modes**2, -1)
    return np.asarray(matrix - np.outer(matrix[0], matrix[0]) / matrix[0, 0])


def _mean_normal(masking: RealArray, information: RealArray) -> RealArray:
    """The normal matrix of data that are the masked map's modes. Its diagonal is about `information`."""
    squares = np.sum(masking**2, axis=0)
    weighted = masking * np.sqrt(information.ravel() / np.maximum(squares, np.median(squares)))[:, None]
    return np.asarray(weighted.T @ weighted)


class _Posterior:
    """For either part of the series. `widths` are the prior's rms for each mode."""

    def __init__(self, normal: RealArray, widths: RealArray) -> None:
        from scipy.linalg import cholesky

        self._widths = widths
        precision = widths.reshape(-1, 1) * normal * widths.ravel()
        precision[np.diag_indices(widths.size)] += 1
        self._root = cholesky(precision, overwrite_a=True, check_finite=False)

    def _solved(self, series: ComplexArray, is_transposed: bool = False) -> ComplexArray:
        from scipy.linalg import solve_triangular

        parts = np.ascontiguousarray(series.reshape(-1, self._widths.size).T, complex).view(float)
        solved = solve_triangular(self._root, parts, int(is_transposed), check_finite=False)
        return np.ascontiguousarray(solved).view(complex).T.reshape(series.shape)

    def covariance_times(self, series: ComplexArray) -> ComplexArray:
        return np.asarray(self._widths * self._solved(self._solved(self._widths * series, True)))

    def draws(self, generator: np.random.Generator) -> ComplexArray:
        return np.asarray(self._widths * self._solved(complex_noise(generator, (DRAWS, *self._widths.shape))))

    def measured_count(self, generator: np.random.Generator) -> float:
        """How many real numbers the data set, rather than the prior."""
        noise = complex_noise(generator, (8, *self._widths.shape))
        return float(intensity(noise).sum() - intensity(self._solved(noise)).sum()) / len(noise)


def _improved(
    problem: _Problem, posterior: _Posterior, widths: RealArray, start: ComplexArray, iterations: int
) -> ComplexArray:
    from scipy.sparse.linalg import LinearOperator, cg

    def flat(series: ComplexArray) -> RealArray:
        return np.ascontiguousarray(series, complex).view(float).ravel()

    def normal(values: RealArray) -> RealArray:
        series = values.view(complex).reshape(start.shape)
        return flat(problem.pulls(problem.images(series)).sum(axis=0) + series / widths**2)

    def preconditioned(values: RealArray) -> RealArray:
        return flat(posterior.covariance_times(values.view(complex).reshape(start.shape)))

    matrix, inverse = (
        LinearOperator((2 * start.size,) * 2, each, dtype=float) for each in (normal, preconditioned)
    )
    wanted = flat(problem.pulls(problem.measured).sum(axis=0))
    solution = cg(matrix, wanted, flat(start), rtol=0, maxiter=iterations, M=inverse)[0]
    return np.asarray(solution.view(complex).reshape(start.shape))


def fit_map(model: SlopeModel, slope: Term, curvature: Term, modes: int, seed: int = 0) -> MapFit:
    """The map's departure from the design. Its mean over the lit beam is not measured, and is left at 0."""
    problem, generator = _Problem(model, slope, curvature, modes), np.random.default_rng(seed)
    masking, shape = (
        _masking(problem.basis, np.maximum(model.lit, _PAST_THE_STOP * model.aperture**2)),
        rough_spectrum(np.arange(modes) / 2),
    )
    information = problem.power(generator.standard_normal(problem.weights.shape, np.float32))
    pull = problem.pulls(problem.measured).sum(axis=0)
    strength = np.sqrt(intensity(pull).sum() / 2 / np.sum((information * shape) ** 2))
    series, normal = np.zeros((modes, modes), complex), _mean_normal(masking, information)
    for iterations in _ITERATIONS:
        posterior = _Posterior(normal, strength * shape)
        series = _improved(problem, posterior, strength * shape, series, iterations)
        # The evidence is greatest where the prior expects the power that the measured modes have (MacKay).
        count = max(posterior.measured_count(generator), 1.0)
        strength = np.sqrt(intensity(series / shape).sum() / count)

    residuals = problem.measured - problem.images(series)
    # Jitter mimics a tilt, so each pattern was free to have its own. Their mean is the pupil's.
    tilts = problem.pointing(residuals)
    series = series + np.tensordot(tilts.mean(axis=0), problem.tilts, 1)
    # Model errors are as wide as a speckle, and so pull harder than noise of the same size.
    # Each pattern has also drawn the fit towards itself, by its share of them all.
    excess = problem.power(residuals) / information / (1 - 1 / len(residuals)) ** 2
    draws = _Posterior(_mean_normal(masking, information / excess), strength * shape).draws(generator)
    scatter = tilts.std(axis=0, ddof=1) / np.sqrt(len(tilts))
    draws += np.tensordot(scatter * generator.standard_normal((DRAWS, 2)), problem.tilts, 1)
    means = problem.basis.T @ model.lit @ problem.basis / model.lit.sum()
    for each in (series, draws):
        each[..., 0, 0] -= np.tensordot(each, means)
    misfit = np.sum(problem.unexplained(residuals) ** 2) / (np.count_nonzero(problem.weights) - count)
    return MapFit(series, draws, float(np.sqrt(2) * strength), float(misfit))
