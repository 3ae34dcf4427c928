"""A small basis for the fields that can appear in a hole. Pixels oversample them many times."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from labctl.arrays import ComplexArray

#: Directions weaker than this, in field, are dropped. Single precision resolves 1e-7.
TOLERANCE = 3e-5
_BLOCK = 96


def column_basis(matrices: Sequence[Any]) -> ComplexArray:
    """Orthonormal columns that span every matrix to `TOLERANCE` of its own norm, from random sketches.

    Each is an array or a `LinearOperator`.
    """
    generator = np.random.default_rng(0)
    count = matrices[0].shape[0]
    basis = np.zeros((count, 0))
    for matrix in matrices:
        scale = None
        while basis.shape[1] < count:
            sketch = matrix @ generator.standard_normal((matrix.shape[1], _BLOCK)).astype(matrix.dtype)
            # Before projecting: what is left of a later matrix may be nothing but its rounding.
            scale = scale or np.linalg.norm(sketch, 2)
            # Twice, because once leaves rounding errors along the directions already held.
            for _ in range(2):
                sketch = sketch - basis @ (basis.conj().T @ sketch)
            vectors, strengths, _ = np.linalg.svd(sketch, full_matrices=False)
            strong = strengths > TOLERANCE * scale
            basis = np.hstack([basis, vectors[:, strong]])
            if strong.sum() < _BLOCK * 3 // 4:
                break
    return basis
