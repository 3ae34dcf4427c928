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


class Lens:
    """From a pupil's samples to a grid of frequencies, `y` × `x`, in the complex type `precision`.

    Pixels oversample a field, so it is quicker to pass through the few real modes that span each axis.
    """

    def __init__(self, y: RealArray, x: RealArray, coordinates: RealArray, precision: type) -> None:
        (self._y_modes, self._rows), (self._x_modes, self._columns) = (
            _factors(*(np.asarray(line, float).tobytes() for line in (each, coordinates)), precision)
            for each in (y, x)
        )

    def __call__(self, field: ComplexArray) -> ComplexArray:
        across = transform(self._rows, field, self._columns) @ self._x_modes.T
        return np.asarray((self._y_modes @ across.view(self._y_modes.dtype)).view(across.dtype))

    def transposed(self, image: ComplexArray) -> ComplexArray:
        across = (self._y_modes.T @ image.view(self._y_modes.dtype)).view(image.dtype)
        return transform(self._rows.T, across @ self._x_modes, self._columns.T)


@lru_cache(maxsize=64)
def _factors(frequencies: bytes, coordinates: bytes, precision: type) -> tuple[RealArray, ComplexArray]:
    """A real and a complex matrix whose product is the Fourier matrix, to the last digit."""
    matrix, digits = _fourier_matrix.__wrapped__(frequencies, coordinates), np.finfo(precision)
    modes, strengths, _ = np.linalg.svd(matrix.view(float), full_matrices=False)
    modes = modes[:, strengths > max(digits.eps / 10, 1e-14) * strengths[0]]
    return modes.astype(digits.dtype), (modes.T @ matrix).astype(precision)
