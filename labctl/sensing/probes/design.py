"""Probes that stir the cross field while keeping the dominant one low: local minima of the paper's cost."""

from dataclasses import dataclass, replace

import numpy as np

from labctl.arrays import ComplexArray, RealArray
from labctl.optics.mirror import phasor
from labctl.sensing.fields import intensity

_ITERATIONS = 300
_MOMENTUM = 0.93
#: The augmented Lagrangian's curvature over the reward's, at the first iteration and the last.
_STIFFNESS = (5.0, 200.0)
_MULTIPLIER_RATE = 0.03
#: Modes weaker than this are dropped during the descent. The dominant field must cancel; the cross need not.
_DOMINANT_TOLERANCE = 3e-4
_CROSS_TOLERANCE = 2e-2


@dataclass(frozen=True)
class ProbeCost:
    """−Σ |py|² + weight · Σ max(|fx + px|² − ceiling, 0), over the hole's pixels.

    With u = exp(jc) − 1, px = basis · dominant_matrix · u, and py has the norm of cross_matrix · u. Bounds
    on c take the place of the paper's third term.
    """

    #: M × r, orthonormal.
    basis: ComplexArray
    #: r × N each.
    dominant_matrix: ComplexArray
    cross_matrix: ComplexArray
    #: M: fx.
    dominant: ComplexArray
    ceiling: float = 1e-6
    weight: float = 2e-3

    def fields(self, phasors: ComplexArray) -> tuple[ComplexArray, ComplexArray]:
        change = phasors - 1
        return change @ self.dominant_matrix.T @ self.basis.T + self.dominant, change @ self.cross_matrix.T

    def gradient(
        self, phasors: ComplexArray, weighted_dominant: ComplexArray, cross: ComplexArray
    ) -> RealArray:
        """Of −Σ |py|² + Σ w · |fx + px|², given w · (fx + px)."""
        pull = weighted_dominant.conj() @ self.basis @ self.dominant_matrix - cross.conj() @ self.cross_matrix
        return np.asarray(-2 * (pull * phasors).imag)

    def value(self, dominant: ComplexArray, cross: ComplexArray) -> RealArray:
        excess = np.maximum(intensity(dominant) - self.ceiling, 0)
        return np.asarray(self.weight * excess.sum(axis=1) - intensity(cross).sum(axis=1))

    def __call__(self, commands_rad: RealArray) -> tuple[RealArray, RealArray]:
        """The cost of each of K commands, and its gradient."""
        phasors = phasor(commands_rad)
        dominant, cross = self.fields(phasors)
        weights = self.weight * (intensity(dominant) > self.ceiling)
        return self.value(dominant, cross), self.gradient(phasors, weights * dominant, cross)


def _strong_modes(matrix: ComplexArray, tolerance: float) -> tuple[ComplexArray, float]:
    """The leading left singular vectors, and the square of the largest singular value."""
    powers, vectors = np.linalg.eigh(matrix @ matrix.conj().T)
    return vectors[:, powers > tolerance**2 * powers[-1]], float(powers[-1])


def design_probes(cost: ProbeCost, starts_rad: RealArray, bounds_rad: RealArray) -> RealArray:
    """Descend from K × N starting commands together, keeping each actuator within ± its bound.

    The hinge is hundreds of times steeper than the reward, which stalls a plain descent. The method of
    multipliers reaches the same minima through smooth problems.
    """
    unit = np.sqrt(cost.ceiling)
    dominant_modes, dominant_gain = _strong_modes(cost.dominant_matrix, _DOMINANT_TOLERANCE)
    cross_modes, cross_gain = _strong_modes(cost.cross_matrix, _CROSS_TOLERANCE)
    scaled = replace(
        cost,
        basis=(cost.basis @ dominant_modes).astype(np.complex64),
        dominant_matrix=(dominant_modes.conj().T @ cost.dominant_matrix / unit).astype(np.complex64),
        cross_matrix=(cross_modes.conj().T @ cost.cross_matrix / unit).astype(np.complex64),
        dominant=(cost.dominant / unit).astype(np.complex64),
        ceiling=1.0,
    )
    bounds = bounds_rad.astype(np.float32)
    commands = previous = np.clip(starts_rad.astype(np.float32), -bounds, bounds)
    multipliers = np.zeros((len(commands), len(cost.basis)), np.float32)
    for stiffness in np.geomspace(*_STIFFNESS, _ITERATIONS).tolist():
        penalty = stiffness * cross_gain / dominant_gain
        ahead = commands + _MOMENTUM * (commands - previous)
        phasors = phasor(ahead)
        dominant, cross = scaled.fields(phasors)
        amplitude = np.abs(dominant) + 1e-9
        forces = np.clip(multipliers + penalty * (amplitude - 1), 0, cost.weight * amplitude)
        multipliers += _MULTIPLIER_RATE * (forces - multipliers)
        gradient = scaled.gradient(phasors, dominant * (forces / amplitude), cross)
        step = cost.ceiling / (2 * stiffness * cross_gain)
        previous, commands = commands, np.clip(ahead - step * gradient, -bounds, bounds)
    # A few pixels are left just over the ceiling, which a slightly smaller probe cures.
    scales = (1 - np.geomspace(0.003, 0.3, 8)).astype(np.float32)
    best = np.argmin([scaled.value(*scaled.fields(phasor(commands * scale))) for scale in scales], axis=0)
    return np.asarray(np.clip((commands * scales[best, None]).astype(float), -bounds_rad, bounds_rad))
