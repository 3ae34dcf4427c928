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
        self._matrix = np.vstack([jacobian.real, jacobian.imag]) * live
        for group in map(list, tied):
            # A least-norm solution gives equal columns equal commands.
            self._matrix[:, group] = self._matrix[:, group].mean(axis=1, keepdims=True) * live[group].all()
        # The hole has far fewer modes than the mirror has actuators, so the small side is the one to invert.
        self._gram = self._matrix @ self._matrix.T
        self._scale = largest_eigenvalue(self._gram)

    def solve(self, fields: ComplexArray, log_regularisation: float) -> RealArray:
        """Commands [..., N] for fields [..., M]. The regularisation is relative to the strongest mode."""
        reduced = fields @ self._basis.conj()
        damped = self._gram + self._scale * 10**log_regularisation * np.eye(len(self._gram))
        weights = np.linalg.solve(damped, np.concatenate([reduced.real, reduced.imag], axis=-1).T)
        return np.asarray(weights.T @ self._matrix)
