"""What images see of a pose's two maps, on average over random patterns and on a coarse grid."""

from collections.abc import Sequence

import numpy as np

from labctl.arrays import ComplexArray, RealArray
from labctl.optics.coronagraph import Coronagraph
from labctl.optics.propagation import centred_grid, transform
from labctl.sensing.fields import complex_noise
from labctl.sensing.retrieval.jones_pupil import series_basis
from labctl.sensing.retrieval.pose_fit import PoseFit

#: How much of `whole`'s mean and tilts is seen. The mean passes for an angle, and jitter blurs the tilts.
_PLANES_SEEN = np.array([0.0, 0.1, 0.1], np.float32)


class Sight:
    """They see `whole` where the pupil is lit. Of `ahead` they see the starlight that it scatters.

    Both are given as cosine series of fields in the Lyot plane, whose modes have nearly independent errors.
    """

    def __init__(self, optics: Coronagraph, modes: int) -> None:
        count = round(1.3 * modes)
        self.coordinates = line = centred_grid(count, 1 / count)
        #: Of each mode along one axis, across the beam.
        self.cycles = np.arange(modes) / 2
        self._basis = series_basis(line, modes).astype(np.complex64)
        between = np.array(
            [np.interp(line, optics.coordinates, unit) for unit in np.eye(len(optics.aperture))]
        )
        stop = np.abs(optics.exit[0, 0]) / np.abs(optics.exit[0, 0]).max()
        self._aperture, self._stop = (between.T @ [optics.aperture, stop] @ between).astype(np.float32)
        self._lit = self._aperture * self._stop
        #: How far from its centre the beam has light, in beam widths.
        self.reach = float(np.hypot(line, line[:, None])[self._aperture > 0.05].max())
        planes = self._lit * [np.ones_like(self._lit), *np.meshgrid(line, line)]
        self._planes = np.linalg.qr(planes.reshape(3, -1).T)[0].astype(np.complex64)
        self._mask = optics.focal_plane.on(line)
        self._star = self._mask.apply(self._aperture.astype(np.complex64))

    def _discounted(self, values: ComplexArray) -> ComplexArray:
        shares = values.reshape(-1, self._lit.size) @ self._planes * (1 - _PLANES_SEEN)
        return np.asarray(values - (shares @ self._planes.T).reshape(values.shape))

    def maps(self, series: ComplexArray) -> ComplexArray:
        """Of any number of modes."""
        basis = series_basis(self.coordinates, series.shape[-1]).astype(np.complex64)
        return transform(basis, series.astype(np.complex64), basis)

    def series(self, maps: ComplexArray) -> ComplexArray:
        return transform(self._basis.T / self._lit.size, maps, self._basis.T)

    def seen(self, maps: ComplexArray) -> ComplexArray:
        """[2, ..., modes, modes], from [2, ..., y, x]."""
        whole, ahead = maps.astype(np.complex64, copy=False)
        scattered = (self._mask.apply(ahead * self._aperture) - ahead * self._star) * self._stop
        return self.series(np.array([self._discounted(whole * self._lit), scattered]))

    def adjoint(self, seen: ComplexArray) -> ComplexArray:
        whole, ahead = transform(self._basis / self._lit.size, seen, self._basis)
        at_stop = ahead.conj() * self._stop
        scattered = self._mask.transposed.apply(at_stop) * self._aperture - at_stop * self._star
        return np.array([self._discounted(whole) * self._lit, scattered.conj()])

    def noise(
        self,
        generator: np.random.Generator,
        count: int,
        fits: Sequence[PoseFit],
        excess: RealArray | float = 1.0,
    ) -> ComplexArray:
        """[2, count, pose, modes, modes]: draws of the errors in what these poses see.

        `excess`, [2, 1, modes, modes], multiplies the variance of the modes' own errors.
        """
        sigmas = np.sqrt(excess / np.stack([each.information for each in fits], axis=1))[:, None]
        whole, ahead = self.maps(sigmas * complex_noise(generator, (2, count, *sigmas.shape[2:]))) * (
            self._lit > 0.3
        )
        shared = np.array([each.shared_errors for each in fits])
        shared = np.einsum("kpe,peyx->kpyx", generator.standard_normal((count, *shared.shape[:2])), shared)
        return self.series(np.array([self._discounted(whole), ahead])) + self.seen(
            np.array([self.maps(shared)] * 2)
        )
