"""What images see of a pose's two maps, on average over random patterns and on a coarse grid."""

from collections.abc import Sequence

import numpy as np

from labctl.arrays import ComplexArray, RealArray
from labctl.optics.coronagraph import Coronagraph
from labctl.optics.propagation import centred_grid, transform
from labctl.sensing.fields import complex_noise
from labctl.sensing.retrieval.jones_pupil import series_basis
from labctl.sensing.retrieval.pose_fit import PoseFit

#: Jitter blurs the tilts of `whole`, so they count only this much.
_TILTS_SEEN = 0.1
#: A mask that passes less of the field is taken for shut.
_OPEN = 0.1


class Sight:
    """They see `whole` where the pupil is lit, and the cross field that both maps give with a flat mirror.

    Both are given as cosine series of fields in the Lyot plane, whose modes have nearly independent errors.
    The series hold up to `highest_cycles` across the beam.
    """

    def __init__(self, optics: Coronagraph, highest_cycles: float) -> None:
        fine, stop = optics.coordinates, np.abs(optics.exit[0, 0]) / np.abs(optics.exit[0, 0]).max()
        is_open = np.maximum(optics.aperture, stop) > _OPEN
        #: Of the square that series span, in beam widths. A wide Lyot stop passes light beyond the aperture.
        self.span = max(1.0, 2 * float(np.abs(fine)[is_open.any(axis=0)].max()))
        #: How far from the beam's centre there is light.
        self.reach = float(np.hypot(fine, fine[:, None])[is_open].max())
        #: Of each mode along one axis, across the beam.
        self.cycles = np.arange(round(2 * highest_cycles * self.span)) / (2 * self.span)
        count = round(1.3 * self.cycles.size)
        self.coordinates = line = centred_grid(count, self.span / count)
        self._basis = self.basis(line).astype(np.complex64)
        between = np.array([np.interp(line, fine, unit) for unit in np.eye(fine.size)])
        self._aperture, self._stop = (between.T @ [optics.aperture, stop] @ between).astype(np.float32)
        self._lit = self._aperture * self._stop
        self._mean = self._lit**2 / np.sum(self._lit**2)
        tilts = np.array([each - np.sum(each * self._mean) for each in np.meshgrid(line, line)]) * self._lit
        self._tilts = np.linalg.qr(tilts.reshape(2, -1).T)[0].astype(np.complex64)
        self._mask = optics.focal_plane.on(line)
        self._star = self._mask.apply(self._aperture.astype(np.complex64))

    def cycles_on(self, width: float) -> RealArray:
        """As `cycles`, for a series that is as fine and spans so many beam widths."""
        return np.arange(round(width / self.span * self.cycles.size)) / (2 * width)

    def basis(self, line: RealArray) -> RealArray:
        return series_basis(line / self.span, self.cycles.size)

    def maps(self, series: ComplexArray) -> ComplexArray:
        return transform(self._basis, series.astype(np.complex64), self._basis)

    def series(self, maps: ComplexArray) -> ComplexArray:
        return transform(self._basis.T / self._lit.size, maps, self._basis.T)

    def _discounted(self, values: ComplexArray) -> ComplexArray:
        shares = values.reshape(-1, self._lit.size) @ self._tilts * (1 - _TILTS_SEEN)
        return np.asarray(values - (shares @ self._tilts.T).reshape(values.shape))

    def seen(self, maps: ComplexArray) -> ComplexArray:
        """[2, ..., modes, modes], from [2, ..., y, x]."""
        whole, ahead = maps.astype(np.complex64, copy=False)
        # Its mean passes for an angle, or for leakage.
        whole = whole - np.tensordot(whole, self._mean)[..., None, None]
        flat = (self._mask.apply(ahead * self._aperture) + (whole - ahead) * self._star) * self._stop
        return self.series(np.array([self._discounted(whole * self._lit), flat]))

    def adjoint(self, seen: ComplexArray) -> ComplexArray:
        lit, flat = transform(self._basis / self._lit.size, seen, self._basis)
        at_stop = flat * self._stop
        by_star = at_stop * self._star.conj()
        whole = self._discounted(lit) * self._lit + by_star
        ahead = self._mask.transposed.apply(at_stop.conj()).conj() * self._aperture - by_star
        return np.array([whole - whole.sum(axis=(-2, -1), keepdims=True) * self._mean, ahead])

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
        noise = self.maps(sigmas * complex_noise(generator, (2, count, *sigmas.shape[2:])))
        own = np.array([self._discounted(noise[0] * (self._lit > 0.3)), noise[1] * (self._stop > 0.3)])
        shared = np.array([each.shared_errors for each in fits])
        shared = np.einsum("kpe,peyx->kpyx", generator.standard_normal((count, *shared.shape[:2])), shared)
        return self.series(own) + self.seen(np.array([self.maps(shared)] * 2))
