"""Propagation between pupils and focal planes by matrix Fourier transforms.

Pupil coordinates are in beam widths D and focal ones in λ/D. The Lyot plane is drawn upright and at the
pupil's scale. A pupil field u reaches the detector as Σ u · exp(−2πj (kx·x + ky·y)).
"""

from functools import lru_cache

import numpy as np

from labctl.arrays import ComplexArray, RealArray


def centred_grid(count: int, step: float) -> RealArray:
    return (np.arange(count) - (count - 1) / 2) * step


def resampled(maps: ComplexArray, coordinates: RealArray) -> ComplexArray:
    """Maps [..., y, x] that span the aperture's width, interpolated linearly to these coordinates."""
    along_y, along_x = (
        np.array([np.interp(coordinates, centred_grid(count, 1 / count), unit) for unit in np.eye(count)])
        for count in maps.shape[-2:]
    )
    return np.asarray(along_y.T @ maps @ along_x)


def fourier_matrix(frequencies: RealArray, coordinates: RealArray) -> ComplexArray:
    return _fourier_matrix(*(np.asarray(line, float).tobytes() for line in (frequencies, coordinates)))


@lru_cache(maxsize=32)
def _fourier_matrix(frequencies: bytes, coordinates: bytes) -> ComplexArray:
    """Kept, because frames and fits ask for the same few again and again."""
    matrix = np.exp(-2j * np.pi * np.outer(np.frombuffer(frequencies), np.frombuffer(coordinates)))
    matrix.flags.writeable = False
    return np.asarray(matrix)


def tilt(place: RealArray | tuple[float, float], coordinates: RealArray) -> ComplexArray:
    """The pupil field of a source at (y, x) in λ/D."""
    return np.outer(*fourier_matrix(-np.asarray(place), coordinates))


def transform(rows: ComplexArray, field: ComplexArray, columns: ComplexArray) -> ComplexArray:
    """rows · field · columnsᵀ for each field of a stack."""
    # One tall product is much quicker than a stack of small ones.
    half = (field.reshape(-1, field.shape[-1]) @ columns.T).reshape(*field.shape[:-1], -1)
    return np.asarray(rows @ half)
