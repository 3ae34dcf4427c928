"""The matrix model's rows, without propagating any actuator or pixel on its own.

Fourier kernels and influence functions are both products of a function of y and one of x, so every overlap
integral over the pupil is two matrix products. The occulter adds one term of low rank.
"""

from collections.abc import Sequence

import numpy as np

from labctl.arrays import ComplexArray, RealArray
from labctl.optics.detector import PixelTransform
from labctl.optics.focal_plane import Occulter


def overlaps(
    rows: ComplexArray, columns: ComplexArray, weight: ComplexArray, bases: tuple[ComplexArray, ComplexArray]
) -> ComplexArray:
    """[r, c, m·n] = Σ over y, x of rows[r, y] · columns[c, x] · weight[y, x] · basis[y, m] · basis[x, n]."""
    left = (rows[:, None, :] * bases[0].T).astype(weight.dtype)
    right = (columns[:, None, :] * bases[1].T).astype(weight.dtype)
    flat_right = right.reshape(-1, weight.shape[1]).T
    result = np.empty((len(left), len(right), left.shape[1], right.shape[1]), weight.dtype)
    # A row at a time, so that reordering needs no second copy of the whole.
    for row, block in zip(result, left, strict=True):
        row[:] = (block @ weight @ flat_right).reshape(len(block), len(right), -1).transpose(1, 0, 2)
    return result.reshape(len(left), len(right), -1)


def _pixel_overlaps(
    pixels: PixelTransform, weight: ComplexArray, bases: tuple[ComplexArray, ComplexArray]
) -> ComplexArray:
    return overlaps(pixels.rows, pixels.columns, weight, bases)[pixels.row_index, pixels.column_index]


def hole_matrices(
    entrances: Sequence[ComplexArray],
    occulter: Occulter,
    exits: Sequence[Sequence[ComplexArray]],
    pixels: PixelTransform,
    bases: tuple[RealArray, RealArray],
) -> list[ComplexArray]:
    """One pixels × actuators matrix for each of `exits`, in the precision of the weights.

    Light takes one path for each of `entrances`: that weight, the occulter, then the matching weight of the
    exit.
    """
    stopping = occulter.opacity.ravel() != 0
    opacity = occulter.opacity.ravel()[stopping, None].astype(entrances[0].dtype)
    back = occulter.rows.conj().T, occulter.columns.conj().T
    at_focus = [
        overlaps(occulter.rows, occulter.columns, entrance, bases).reshape(stopping.size, -1)[stopping]
        * opacity
        for entrance in entrances
    ]
    matrices = []
    for weights in exits:
        direct = np.sum([after * before for after, before in zip(weights, entrances, strict=True)], axis=0)
        matrix = _pixel_overlaps(pixels, direct, bases)
        for after, stopped in zip(weights, at_focus, strict=True):
            matrix -= _pixel_overlaps(pixels, after, back)[:, stopping] @ stopped
        matrices.append(matrix)
    return matrices
