"""Images at places between their pixels, and without the blur of a pixel's area.

Light that has passed a Lyot stop has no detail finer than λ/D, so a few smooth modes describe any patch of
it.
"""

import numpy as np

from labctl.arrays import BooleanArray, RealArray

#: The noise of a pixel over the image's own size, squared. It keeps the fit tame beside gaps and edges.
_DAMPING = 1e-5
#: Below two pixels for each λ/D an image is aliased, and this is the most that its samples can hold.
_HIGHEST_CYCLES_PER_PIXEL = 0.48


class _Axis:
    """The modes of a band-limited function on `count` pixels, each scaled by its prior size."""

    def __init__(self, count: int, cycles_per_pixel: float) -> None:
        # Each mode is a sum of waves, which makes its value and its curvature anywhere exact.
        self._frequencies = np.linspace(-1, 1, 2 * round(4 * cycles_per_pixel * count) + 9) * cycles_per_pixel
        spectrum = np.sqrt(1.05 - np.abs(self._frequencies) / cycles_per_pixel)
        phases = 2 * np.pi * np.outer(np.arange(count), self._frequencies)
        self._waves = (np.cos(phases) + np.sin(phases)) * spectrum / np.linalg.norm(spectrum)
        _, strengths, directions = np.linalg.svd(self._waves, full_matrices=False)
        self._directions = directions[strengths**2 > _DAMPING / 10].T
        #: Pixels × modes.
        self.modes = self._waves @ self._directions

    def sharp_modes(self, shift_pixels: float, pixel_area: float) -> RealArray:
        """At each pixel plus the shift, with the blur of `pixel_area` undone."""
        blur = np.maximum(np.sinc(np.sqrt(complex(pixel_area)) * self._frequencies).real, 0.3)
        phases = 2 * np.pi * shift_pixels * self._frequencies
        # A shift mixes each wave with that of the opposite frequency.
        waves = self._waves * (np.cos(phases) / blur) + self._waves[:, ::-1] * (np.sin(phases) / blur)
        return np.asarray(waves @ self._directions)


class SmoothImages:
    """A band-limited fit to each of a stack of images [K, y, x], from the pixels that are `usable` in all."""

    def __init__(self, images: RealArray, usable: BooleanArray, cycles_per_pixel: float) -> None:
        band = min(cycles_per_pixel, _HIGHEST_CYCLES_PER_PIXEL)
        self._axes = [_Axis(count, band) for count in usable.shape]
        along_y, along_x = (axis.modes for axis in self._axes)
        # The modes are orthogonal over the whole image, so only the gaps need a solve (Woodbury's identity).
        normal = np.outer(*(np.sum(each**2, axis=0) for each in (along_y, along_x))).ravel() + _DAMPING
        rows, columns = np.nonzero(~usable)
        at_gaps = (along_y[rows, :, None] * along_x[columns, None, :]).reshape(rows.size, normal.size)
        projected = along_y.T @ np.where(usable, images, 0.0) @ along_x
        weights, response = projected.reshape(-1, normal.size) / normal, at_gaps / normal
        filling = np.linalg.solve(np.eye(rows.size) - response @ at_gaps.T, at_gaps @ weights.T)
        self._weights = (weights + filling.T @ response).reshape(projected.shape)

    def correction(self, image: int, shift_pixels: RealArray, pixel_area: float) -> RealArray:
        """What to add to an image to have, at each pixel, the sharp light at that place plus the shift.

        Each pixel keeps its own counts, and so its own noise. Only this small change is smooth.
        """
        here = [axis.modes for axis in self._axes]
        there = [
            axis.sharp_modes(each, pixel_area) for axis, each in zip(self._axes, shift_pixels, strict=True)
        ]
        weights = self._weights[image]
        return np.asarray(there[0] @ weights @ there[1].T - here[0] @ weights @ here[1].T)
