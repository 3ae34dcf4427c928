"""Small sums on complex fields."""

import numpy as np

from labctl.arrays import ComplexArray, RealArray


def intensity(field: ComplexArray) -> RealArray:
    return np.asarray(field.real**2 + field.imag**2)
