"""Jones matrices, indexed [out, in, ...]. Angles run from x towards y."""

import math

import numpy as np

from labctl.arrays import ComplexArray, RealArray


def multiply(second: ComplexArray, first: ComplexArray) -> ComplexArray:
    """The matrix product at every point: light meets `first`, then `second`."""
    return np.asarray(second[:, 0, None] * first[0] + second[:, 1, None] * first[1])


def rotation(angle_rad: float) -> RealArray:
    cos, sin = math.cos(angle_rad), math.sin(angle_rad)
    return np.array([[cos, -sin], [sin, cos]])


def in_frame(matrices: ComplexArray, angle_rad: float) -> ComplexArray:
    """The same matrices, for axes that are turned by this angle."""
    turn = rotation(angle_rad)
    return np.asarray(np.einsum("oa,oi...,ib->ab...", turn, matrices, turn))


def linear_polarizer(angle_rad: float, leakage: float, transmission: float = 1.0) -> RealArray:
    """`leakage` and `transmission` are intensity ratios."""
    turn = rotation(angle_rad)
    return np.asarray(turn * (math.sqrt(transmission), math.sqrt(transmission * leakage)) @ turn.T)
