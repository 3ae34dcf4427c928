"""Zernike polynomials in Noll's order, with unit rms over the circle that spans the aperture's width."""

import math

import numpy as np

from labctl.arrays import BooleanArray, RealArray


def noll_orders(index: int) -> tuple[int, int]:
    """The radial and azimuthal orders. The second is negative for a sine, which odd indices are."""
    radial = (math.isqrt(8 * index - 7) - 1) // 2
    place = index - radial * (radial + 1) // 2
    azimuthal = place - (place + radial) % 2
    return radial, -azimuthal if index % 2 else azimuthal


def zernike_maps(count: int, coordinates: RealArray) -> RealArray:
    """[count, y, x], from piston on. Coordinates are in beam widths, and angles run from x towards y."""
    from scipy.special import eval_jacobi

    place = 2 * (coordinates + 1j * coordinates[:, None])
    maps = []
    for radial, azimuthal in map(noll_orders, range(1, count + 1)):
        turns = abs(azimuthal)
        wave = place**turns * eval_jacobi((radial - turns) // 2, 0, turns, 2 * np.abs(place) ** 2 - 1)
        maps.append(
            math.sqrt((radial + 1) * (2 if turns else 1)) * (wave.imag if azimuthal < 0 else wave.real)
        )
    return np.array(maps)


def zernike_fit(count: int, coordinates: RealArray, used: BooleanArray) -> RealArray:
    """[count, y, x]: the weights that give a map's coefficients, from its `used` samples in the circle."""
    used = used & (np.hypot(coordinates, coordinates[:, None]) <= 0.5)
    weights = np.zeros((count, *used.shape))
    weights[:, used] = np.linalg.pinv(zernike_maps(count, coordinates)[:, used].T)
    return weights
