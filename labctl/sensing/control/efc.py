"""Electric field conjugation: the smallest mirror command that makes a wanted field in the hole."""

from collections.abc import Sequence

import numpy as np

from labctl.arrays import BooleanArray, ComplexArray, RealArray


def largest_eigenvalue(matrix: ComplexArray) -> float:
    """Of a positive semi-definite matrix, to a few per cent."""
    vector = np.random.default_rng(0).standard_normal(len(matrix)).astype(matrix.dtype)
    for _ in range(20):
        vector = matrix @ (vector / (np.linalg.norm(vector) or 1))
    return float(np.linalg.norm(vector))


class Controller:
    """A regularised inverse of one Jacobian (r × N, in the M × r `basis`), for live and tied actuators."""

    def __init__(
        self,
        basis: ComplexArray,
        jacobian: ComplexArray,
        live: BooleanArray,
        tied: Sequence[Sequence[int]] = (),
    ) -> None:
        self._basis = basis
        matrix = np.vstack([jacobian.real, jacobian.imag]) * live
        for group in map(list, tied):
            # A least-norm solution gives equal columns equal commands.
            matrix[:, group] = matrix[:, group].mean(axis=1, keepdims=True) * live[group].all()
        self._invert(matrix)

    def _invert(self, matrix: RealArray) -> None:
        self._matrix = matrix
        # The hole has far fewer modes than the mirror has actuators, so the small side is the one to invert.
        self._gram = self._matrix @ self._matrix.T
        self._scale = largest_eigenvalue(self._gram)

    def solve(self, fields: ComplexArray, log_regularisation: float) -> RealArray:
        """Commands [..., N] for fields [..., M]. The regularisation is relative to the strongest mode."""
        damped = self._gram + self._scale * 10**log_regularisation * np.eye(len(self._gram))
        weights = np.linalg.solve(damped, self._reduced(fields).T)
        return np.asarray(weights.T @ self._matrix)

    def _reduced(self, fields: ComplexArray) -> RealArray:
        reduced = fields @ self._basis.conj()
        return np.concatenate([reduced.real, reduced.imag], axis=-1)


class JointController(Controller):
    """One command for several holes of one size, whose fields are laid end to end.

    Each part has the command in its own radians, which are `scales` times this one's.
    """

    def __init__(self, parts: Sequence[Controller], scales: RealArray) -> None:
        self._parts = parts
        self._invert(np.vstack([part._matrix * scale for part, scale in zip(parts, scales, strict=True)]))

    def _reduced(self, fields: ComplexArray) -> RealArray:
        pairs = zip(self._parts, np.split(fields, len(self._parts), axis=-1), strict=True)
        return np.concatenate([part._reduced(field) for part, field in pairs], axis=-1)
