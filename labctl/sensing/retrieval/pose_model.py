"""What several poses see, as a linear function of the bench's maps and the polarizers'.

With the pair turned by a, a pose shows  p0 + p1 cos 2a − p2 sin 2a  from the bench, where Jyx = p1 + p0,
Jxy = p1 − p0 and Jxx − Jyy = 2 p2. Each polarizer adds its own map, turned by a.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from labctl.arrays import ComplexArray, RealArray
from labctl.sensing.fields import complex_noise, intensity
from labctl.sensing.retrieval.polarizer_maps import IN_POSE, Placement
from labctl.sensing.retrieval.sight import Sight


def bench_mixing(angles_deg: RealArray) -> RealArray:
    """3 × poses: the share of p0, p1 and p2 in each."""
    double = np.radians(2 * angles_deg)
    return np.array([1 + 0 * double, np.cos(double), -np.sin(double)], np.float32)


@dataclass(frozen=True)
class PoseModel:
    """From K sets of series, [map, K, y, x], to what is seen, [2, K, pose, y, x]. The bench's come first."""

    sight: Sight
    angles_deg: RealArray
    #: For each polarizer whose map is fitted, by its number: x + jy of its centre in every pose.
    centres: dict[int, ComplexArray]
    #: Of the square that the series span, in beam widths.
    width: float

    @property
    def cycles(self) -> RealArray:
        """Of each mode along one axis, across the beam."""
        return self.sight.cycles_on(self.width)

    @cached_property
    def _placements(self) -> list[Placement]:
        """The bench's, which does not turn, and then the polarizers'."""
        grids = self.cycles.size, self.width, self.sight.coordinates
        turning = [Placement(*grids, self.angles_deg.tolist(), each) for each in self.centres.values()]
        return [Placement(*grids, [0.0], 0j), *turning]

    def __call__(self, series: ComplexArray) -> ComplexArray:
        fixed = [self._placements[0](each)[:, 0] for each in series[:3]]
        bench = np.tensordot(bench_mixing(self.angles_deg), fixed, (0, 0))
        maps = np.array([bench.swapaxes(0, 1)] * 2)
        for plate, placement, each in zip(self.centres, self._placements[1:], series[3:], strict=True):
            maps[IN_POSE[plate] > 0] += placement(each)
        return self.sight.seen(maps)

    def adjoint(self, seen: ComplexArray) -> ComplexArray:
        (fixed, *turning), pulls = self._placements, np.tensordot(IN_POSE, self.sight.adjoint(seen), 1)
        bench = map(fixed.adjoint, np.tensordot(bench_mixing(self.angles_deg), pulls[0], (1, 1)))
        plates = (each.adjoint(pulls[plate]) for plate, each in zip(self.centres, turning, strict=True))
        return np.array([*bench, *plates])

    def solved(
        self, data: ComplexArray, weights: RealArray, widths: RealArray, iterations: int
    ) -> ComplexArray:
        """The most probable series, by conjugate gradients. `widths` are the prior's rms for each mode."""
        from scipy.ndimage import uniform_filter

        def dot(first: ComplexArray, second: ComplexArray) -> RealArray:
            sums = np.einsum("mkyx,mkyx->k", first.view(np.float32), second.view(np.float32))
            return np.asarray(sums[:, None, None])

        noise = complex_noise(np.random.default_rng(0), data[:, :1].shape).astype(np.complex64)
        information = uniform_filter(intensity(self.adjoint(noise * np.sqrt(weights))) / 2, (1, 1, 5, 5))
        scales = ((information + widths**-2.0) ** -0.5).astype(np.float32)
        prior = (scales / widths).astype(np.float32) ** 2
        residual = scales * self.adjoint(weights * data)
        solution, direction, size = 0 * residual, residual, dot(residual, residual)
        for _ in range(iterations):
            change = scales * self.adjoint(weights * self(scales * direction)) + prior * direction
            step = size / dot(direction, change)
            solution, residual = solution + step * direction, residual - step * change
            before, size = size, dot(residual, residual)
            direction = residual + size / before * direction
        return np.asarray(scales * solution)
