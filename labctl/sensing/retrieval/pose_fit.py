"""The two maps of one pose of the polarizers, from the slopes of its images, by linear least squares."""

from dataclasses import dataclass

import numpy as np

from labctl.arrays import ComplexArray, RealArray
from labctl.sensing.fields import intensity, rough_spectrum
from labctl.sensing.retrieval.offset_images import Term
from labctl.sensing.retrieval.slope_model import SlopeModel

_ITERATIONS = 20
#: Of the angles from crossed: the stage's share of the wide angle, and the flux's change in some seconds.
_SCALE_ERROR = 0.005


@dataclass(frozen=True)
class PoseFit:
    """Maps depart from the design, and their means are not measured."""

    #: Both polarizers are turned by this, from x towards y.
    turned_deg: float
    #: 2 × modes × modes: the cosine series of `SlopeModel`'s maps, `whole` and `ahead`.
    series: ComplexArray
    #: The same shape: the inverse variance of either part of each mode, were the whole pupil lit.
    information: RealArray
    #: E × modes × modes: the 1σ series of errors that both maps share, from jitter and the angles' scale.
    shared_errors: ComplexArray
    #: The rms that its own prior expected of the maps.
    prior_rms: float
    reduced_chi_square: float
    #: As in `FittedOptics`, in this pose.
    field_error: float = 0.0
    #: The smallest angle from crossed at which it was imaged.
    offset_deg: float = 0.0


class _Problem:
    """The weighted equations, less what each pattern's own errors of flux, pointing and bias can explain."""

    def __init__(
        self, model: SlopeModel, slope: Term, curvature: Term, basis: RealArray, span: float
    ) -> None:
        self._model, line = model, model.coordinates
        self.basis = basis.astype(np.float32)
        self.weights = (slope.variance**-0.5).astype(np.float32)
        self.measured = (slope.values * self.weights).astype(np.float32)
        self.noise = np.random.default_rng(0).standard_normal(self.weights.shape, np.float32)
        self._to_series = np.linalg.pinv(self.basis * (np.abs(line) <= span / 2)[:, None])
        #: The series of a wavefront that tilts along y, and along x.
        self.tilts = self.series_of(1j * np.array(np.meshgrid(line, line, indexing="ij")))
        jitter = [self.images(np.array([tilt, tilt])) for tilt in self.tilts]
        shapes = np.stack([*jitter, curvature.values * self.weights, self.weights], axis=1)
        shapes = shapes.reshape(*shapes.shape[:2], -1)
        self._norms = np.linalg.norm(shapes, axis=2)
        self._shapes = (shapes / self._norms[..., None]).astype(np.float32)
        self._inverse = np.linalg.inv(self._shapes @ self._shapes.swapaxes(1, 2))

    def series_of(self, maps: ComplexArray) -> ComplexArray:
        return np.asarray(self._to_series @ maps @ self._to_series.T)

    def _shares(self, images: RealArray) -> RealArray:
        return np.asarray(self._inverse @ (self._shapes @ images.reshape(len(images), -1, 1)))

    def pointing(self, images: RealArray) -> RealArray:
        """[pattern, 2]: how much of each of `tilts` the images hold."""
        return np.asarray((self._shares(images)[..., 0] / self._norms)[:, :2])

    def unexplained(self, images: RealArray) -> RealArray:
        return np.asarray(images - (self._shares(images).swapaxes(1, 2) @ self._shapes).reshape(images.shape))

    def images(self, series: ComplexArray) -> RealArray:
        maps = self.basis @ series.astype(np.complex64) @ self.basis.T
        return np.asarray(self._model.slopes(maps) * self.weights)

    def gradients(self, images: RealArray, as_seen: bool = False) -> ComplexArray:
        return self._model.gradients(self.unexplained(images) * self.weights, as_seen)

    def pull(self, images: RealArray) -> ComplexArray:
        """The adjoint of `images`."""
        return np.asarray(self.basis.T @ self.gradients(images).sum(axis=1) @ self.basis, complex)

    def power(self, images: RealArray, as_seen: bool = False) -> RealArray:
        """The variance of either part of each mode's pull, were the patterns' images independent noise."""
        from scipy.ndimage import uniform_filter

        pulls = self.basis.T @ self.gradients(images, as_seen) @ self.basis
        return np.asarray(uniform_filter(intensity(pulls).sum(axis=1, dtype=float) / 2, (1, 3, 3)))


def _solved(problem: _Problem) -> tuple[ComplexArray, RealArray, float]:
    """The series, the diagonal of the normal matrix, and the rms of the prior, which is a rough surface."""
    from scipy.sparse.linalg import LinearOperator, cg

    information, wanted = problem.power(problem.noise), problem.pull(problem.measured)
    shape = rough_spectrum(np.arange(wanted.shape[-1]) / 2)
    prior_rms = float(np.linalg.norm(wanted) / np.linalg.norm(information * shape))
    precision = (prior_rms * shape) ** -2
    scales = (information + precision) ** -0.5

    def normal(values: RealArray) -> RealArray:
        series = scales * values.view(complex).reshape(scales.shape)
        return np.ravel(scales * (problem.pull(problem.images(series)) + precision * series)).view(float)

    matrix = LinearOperator((2 * scales.size,) * 2, normal, dtype=float)
    solution = cg(matrix, (scales * wanted).view(float).ravel(), rtol=0, maxiter=_ITERATIONS)[0]
    return np.asarray(scales * solution.view(complex).reshape(scales.shape)), information, prior_rms


def fit_pose(
    model: SlopeModel, slope: Term, curvature: Term, basis: RealArray, span: float, turned_deg: float
) -> PoseFit:
    """`slope` is what is left once the design's is taken away. The `basis` spans so many beam widths."""
    problem = _Problem(model, slope, curvature, basis, span)
    shares = model.open_areas / span**2
    series, information, prior_rms = _solved(problem)
    residuals = problem.measured - problem.images(series)
    # The prior that steadied the fit is taken out again, since the poses get one prior together.
    series += problem.pull(residuals) / information * shares[0]

    # Jitter mimics a tilt, so each pattern was free to have its own. Their mean is the pupil's.
    tilts, count = problem.pointing(residuals), len(residuals)
    series += np.tensordot(tilts.mean(axis=0), problem.tilts, 1)
    jitter = problem.tilts * tilts.std(axis=0, ddof=1)[:, None, None] / np.sqrt(count)
    # Model errors are as wide as a speckle, and so pull harder than noise of the same size.
    # Each pattern has also drawn the fit towards itself, by its share of them all.
    information = problem.power(problem.noise, as_seen=True)
    excess = problem.power(residuals, as_seen=True) / information / (1 - 2 / count) ** 2
    return PoseFit(
        turned_deg=turned_deg,
        series=series,
        information=information / excess / shares[:, None, None],
        shared_errors=np.array([*jitter, _SCALE_ERROR * (series[0] + problem.series_of(model.designed_map))]),
        prior_rms=prior_rms,
        reduced_chi_square=float(
            np.sum(problem.unexplained(residuals) ** 2) / np.count_nonzero(problem.weights) / (1 - 2 / count)
        ),
    )
