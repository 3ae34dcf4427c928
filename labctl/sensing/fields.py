"""Small sums on fields and screens."""

import numpy as np

from labctl.arrays import ComplexArray, RealArray

#: The power of a polished surface's roughness falls as the frequency to this power.
_SPECTRAL_INDEX = 2.5


def intensity(field: ComplexArray) -> RealArray:
    return np.asarray(field.real**2 + field.imag**2)


def rough_spectrum(cycles: RealArray) -> RealArray:
    """[y, x]: the rms of each cosine in a rough surface of unit rms, from its cycles across the beam."""
    shape = (1 + cycles[:, None] ** 2 + cycles**2) ** (-_SPECTRAL_INDEX / 4)
    return np.asarray(shape / np.linalg.norm(shape))


def complex_noise(generator: np.random.Generator, shape: tuple[int, ...]) -> ComplexArray:
    """With unit variance in each part."""
    return np.asarray(generator.standard_normal(shape) + 1j * generator.standard_normal(shape))


def rough_surfaces(generator: np.random.Generator, cycles: RealArray, shape: tuple[int, ...]) -> ComplexArray:
    """[*shape, y, x]: the cosine series of complex rough surfaces, each of unit rms."""
    noise = complex_noise(generator, (*shape, cycles.size, cycles.size))
    return np.asarray(rough_spectrum(cycles) * noise / np.sqrt(2))
