"""Our own plain version of the paper's recipe: one candidate, triple, pixel and start at a time."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import minimize

from labctl.arrays import ComplexArray, RealArray
from labctl.sensing.regression.measurement import Measurement

PAPER_EVALUATIONS = 500_000
_CEILING, _WEIGHT, _BOUND_RAD = 1e-6, 2e-3, np.pi / 4
#: The paper gives none. This is ten times what holds the bound.
_BOUND_WEIGHT = 1e-9
#: Brings the cost near 1, as SciPy's line search expects.
_COST_UNIT = 1e-9


class PlainDesign:
    """Conjugate gradients on the paper's cost, with the full matrices about the hole's command."""

    def __init__(self, dominant: ComplexArray, cross: ComplexArray, hole_field: ComplexArray) -> None:
        self._dominant, self._cross, self._hole_field = dominant, cross, hole_field

    def cost(self, command_rad: RealArray) -> tuple[float, RealArray]:
        phasors = np.exp(1j * command_rad)
        dominant = self._hole_field + self._dominant @ (phasors - 1)
        cross = self._cross @ (phasors - 1)
        excess, beyond = np.abs(dominant) ** 2 - _CEILING, np.abs(command_rad) - _BOUND_RAD
        cost = (
            -np.sum(np.abs(cross) ** 2)
            + _WEIGHT * excess[excess > 0].sum()
            + _BOUND_WEIGHT * beyond[beyond > 0].sum()
        )
        pull = _WEIGHT * (dominant.conj() * (excess > 0)) @ self._dominant - cross.conj() @ self._cross
        return cost, -2 * (pull * phasors).imag + _BOUND_WEIGHT * np.sign(command_rad) * (beyond > 0)

    def descend(self, start_rad: RealArray, evaluations: int) -> RealArray:
        """The best command found in that many evaluations. Restarts whenever the hinge stalls it."""
        generator = np.random.default_rng(0)
        best_cost, best, left = np.inf, start_rad, evaluations

        def counted(command_rad: RealArray) -> tuple[float, RealArray]:
            nonlocal best_cost, best, left
            if left == 0:
                raise TimeoutError
            left -= 1
            cost, gradient = self.cost(command_rad)
            if cost < best_cost:
                best_cost, best = cost, command_rad.copy()
            return cost / _COST_UNIT, gradient / _COST_UNIT

        try:
            while True:
                minimize(counted, best + 1e-5 * generator.standard_normal(best.size), jac=True, method="CG")
        except TimeoutError:
            return best


def worst_variance(
    triple: Sequence[int], fields: ComplexArray, probe_cross: ComplexArray, other_light: RealArray
) -> float:
    """The worst Cramér-Rao variance over the pixels, and over each pixel's possible fields."""
    worst = 0.0
    for pixel, possible in enumerate(fields):
        fisher = np.zeros((possible.size, 2, 2))
        exposures = [(0j, 0.0), *((probe_cross[k, pixel], other_light[k, pixel]) for k in triple)]
        for probe, other in exposures:
            total = possible + probe
            slope = 2 * np.array([total.real, total.imag]).T
            fisher += slope[:, :, None] * slope[:, None, :] / (np.abs(total) ** 2 + other)[:, None, None]
        covariance = np.linalg.inv(fisher)
        worst = max(worst, covariance[:, 0, 0].max(), covariance[:, 1, 1].max())
    return worst


def fit_pixel(measurement: Measurement, pixel: int, starts: int = 24) -> complex:
    """Conjugate gradients from each of a ring of starts, in units of √photons."""
    counts, root = measurement.counts[:, pixel], np.sqrt(measurement.photons[0])
    doses = measurement.photons / measurement.photons[0]
    probes = root * measurement.probe_cross[:, pixel]
    leak = (
        measurement.leakage
        * np.abs(root * (measurement.dominant[pixel] + measurement.probe_dominant[:, pixel])) ** 2
    )

    def cost(parts: RealArray) -> tuple[float, RealArray]:
        total = complex(*parts) + probes
        mean = doses * (np.abs(total) ** 2 + leak)
        gradient = 2 * np.sum((1 - counts / mean) * doses * total)
        return float(np.sum(mean - counts * np.log(mean))), np.array([gradient.real, gradient.imag])

    ring = np.sqrt(counts[0]) * np.exp(2j * np.pi * np.arange(starts) / starts)
    fits = [minimize(cost, [start.real, start.imag], jac=True, method="CG") for start in ring]
    return complex(complex(*min(fits, key=lambda fit: fit.fun).x) / root)
