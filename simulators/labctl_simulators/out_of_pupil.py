"""An optic that is not in a pupil plane, such as a relay or a second deformable mirror."""

import math

import numpy as np

from labctl.arrays import ComplexArray, RealArray
from labctl.optics.propagation import centred_grid

#: Light spreads by a few Fresnel zones on its way there. This much room on each side, in beam widths.
_MARGIN = 0.14


class OutOfPupil:
    def __init__(self, line: RealArray, beam_m: float, wavelength_m: float, distance_m: float) -> None:
        from scipy.fft import next_fast_len

        step = line[1] - line[0]
        self._margin = (next_fast_len(line.size + 2 * math.ceil(_MARGIN / step)) - line.size + 1) // 2
        #: The samples of its plane.
        self.line = centred_grid(line.size + 2 * self._margin, step)
        per_m = np.fft.fftfreq(self.line.size, step * beam_m)
        chirp = np.exp(-1j * np.pi * wavelength_m * distance_m * per_m**2)
        self._transfer = np.outer(chirp, chirp)

    def passed(self, pupil: ComplexArray, screen: ComplexArray) -> ComplexArray:
        """There by Fresnel's approximation, through the screen, and on to an image of the pupil."""
        from scipy.fft import fft2, ifft2

        transfer, count = self._transfer.astype(pupil.dtype), pupil.shape[-1]
        # The beam is padded at its far end, so the screen is rolled to stay centred on it.
        screen = np.roll(screen.astype(pupil.dtype), -self._margin, axis=(0, 1))
        there = ifft2(fft2(pupil, transfer.shape) * transfer) * screen
        return np.asarray(ifft2(fft2(there) * transfer.conj())[..., :count, :count])
