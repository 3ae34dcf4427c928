"""Electric field conjugation: the smallest mirror command that makes a wanted field in the hole."""

from collections.abc import Sequence
from copy import copy
from functools import cached_property
from typing import Any

import numpy as np

from labctl.arrays import BooleanArray, ComplexArray, RealArray


def largest_eigenvalue(matrix: ComplexArray) -> float:
    """Of a positive semi-definite matrix, to a few per cent."""
    vector = np.random.default_rng(0).standard_normal(len(matrix)).astype(matrix.dtype)
    for _ in range(20):
        vector = matrix @ (vector / (np.linalg.norm(vector) or 1))
    return float(np.linalg.norm(vector))


def usable(jacobian: ComplexArray, live: BooleanArray, tied: Sequence[Sequence[int]] = ()) -> RealArray:
    """2r × N: the real parts above the imaginary, for a mirror with dead and tied actuators."""
    matrix = np.vstack([jacobian.real, jacobian.imag]) * live
    for group in map(list, tied):
        # A least-norm solution gives equal columns equal commands.
        matrix[:, group] = matrix[:, group].mean(axis=1, keepdims=True) * live[group].all()
    return np.asarray(matrix)


class Controller:
    """A regularised inverse of each mirror's `usable` Jacobian, in the M × r `basis`."""

    def __init__(self, basis: ComplexArray, matrices: Sequence[RealArray]) -> None:
        self._basis, self._matrices = basis, matrices
        self._factored: tuple[float, Any] | None = None

    @cached_property
    def first(self) -> "Controller":
        """Of the first mirror alone, which makes the probes."""
        return Controller(self._basis, self._matrices[:1]) if self._matrices[1:] else self

    def without(self, actuators: BooleanArray) -> "Controller":
        """One that leaves these where they are."""
        other, each_mirror = copy(self), np.split(actuators, [self._matrices[0].shape[1]])
        pairs = list(zip(self._matrices, each_mirror, strict=False))
        other._gram = self._gram - sum(matrix[:, own] @ matrix[:, own].T for matrix, own in pairs)
        other._matrices = [matrix * ~own for matrix, own in pairs]
        other._scale, other._factored = self._scale, None
        return other

    @cached_property
    def _gram(self) -> RealArray:
        # The hole has fewer modes than the mirrors have actuators, so the small side is the one to invert.
        return np.asarray(sum(matrix @ matrix.T for matrix in self._matrices))

    @cached_property
    def _scale(self) -> float:
        return largest_eigenvalue(self._gram)

    def solve(self, fields: ComplexArray, log_regularisation: float) -> RealArray:
        """Commands [..., N] for fields [..., M]. The regularisation is relative to the strongest mode."""
        from scipy.linalg import cho_factor, cho_solve

        if self._factored is None or self._factored[0] != log_regularisation:
            damping = self._scale * 10**log_regularisation
            self._factored = log_regularisation, cho_factor(self._gram + damping * np.eye(len(self._gram)))
        weights = cho_solve(self._factored[1], self._reduced(fields).T, check_finite=False)
        return np.concatenate([weights.T @ matrix for matrix in self._matrices], axis=-1)

    def _reduced(self, fields: ComplexArray) -> RealArray:
        reduced = fields.conj() @ self._basis
        return np.concatenate([reduced.real, -reduced.imag], axis=-1)


class JointController(Controller):
    """One command for several holes of one size, whose fields are laid end to end.

    Each part has the command in its own radians, which are `scales` times this one's.
    """

    def __init__(self, parts: Sequence[Controller], scales: RealArray) -> None:
        scaled = (
            [each * scale for each in part._matrices] for part, scale in zip(parts, scales, strict=True)
        )
        super().__init__(np.zeros((0, 0)), [np.vstack(each) for each in zip(*scaled, strict=True)])
        self._parts = parts

    def _reduced(self, fields: ComplexArray) -> RealArray:
        pairs = zip(self._parts, np.split(fields, len(self._parts), axis=-1), strict=True)
        return np.concatenate([part._reduced(field) for part, field in pairs], axis=-1)
