"""From the pupil to the Lyot plane through any focal mask, in the precision of the field.

On the pupil's grid every mask is a convolution. Its kernel is integrated once, as finely as the mask needs,
so the light itself never has to be sampled finely at a vortex's centre.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from labctl.arrays import ComplexArray, RealArray
from labctl.optics.masks import FocalMask, Patch, Pattern
from labctl.optics.openings import Grey, Opening
from labctl.optics.propagation import fourier_matrix, transform

#: Up to this many samples across, a patch on clear glass is quicker to transform than the whole plane.
_SMALL_PATCH = 64
#: Gauss's rule on panels that hold at most this many cycles of the kernel's fastest wave.
_NODES, _CYCLES_PER_PANEL = 12, 3.0
#: Panels halve this many times towards each axis, where a pattern may jump.
_HALVINGS = 9
#: A field stop's edge is grey over this many λ/D, and panels inside it are no wider than the second.
_STOP_EDGE, _STOP_PANEL = 0.25, 1.0


@dataclass(frozen=True)
class Occulter:
    """A small patch on clear glass. Only the light that it changes is transformed."""

    #: Focal samples × pupil samples, along y and along x.
    rows: ComplexArray
    columns: ComplexArray
    #: The share of the field stopped at each focal sample, times the weights of both integrals.
    opacity: ComplexArray

    @property
    def transposed(self) -> "Occulter":
        return Occulter(self.rows.conj(), self.columns.conj(), self.opacity)

    def apply(self, field: ComplexArray) -> ComplexArray:
        rows, columns = self.rows.astype(field.dtype), self.columns.astype(field.dtype)
        stopped = transform(rows, field, columns) * self.opacity.astype(field.dtype)
        return np.asarray(field - transform(rows.conj().T, stopped, columns.conj().T))


@dataclass(frozen=True)
class Convolution:
    #: The discrete Fourier transform of the kernel, on a grid wide enough that nothing wraps round.
    transfer: ComplexArray

    @cached_property
    def transposed(self) -> "Convolution":
        return Convolution(np.roll(self.transfer[::-1, ::-1], 1, axis=(0, 1)))

    def apply(self, field: ComplexArray) -> ComplexArray:
        from scipy.fft import fft, ifft

        count, wide, transfer = field.shape[-1], len(self.transfer), self.transfer.astype(field.dtype)
        result = np.empty(field.shape, field.dtype)
        # One image at a time stays in the processor's cache, and one axis at a time skips the padding.
        for index in np.ndindex(field.shape[:-2]):
            spectrum = fft(fft(field[index], wide, axis=0), wide, axis=1)
            spectrum *= transfer
            result[index] = ifft(ifft(spectrum, axis=1, overwrite_x=True)[:, :count], axis=0)[:count]
        return result


@dataclass(frozen=True)
class FocalPlane:
    mask: FocalMask
    #: In the mask's plane, and centred on it.
    field_stop: Opening | None = None

    def on(self, coordinates: RealArray) -> Occulter | Convolution:
        return _operator(self, coordinates.size, float(coordinates[1] - coordinates[0]))


@lru_cache(maxsize=32)
def _operator(plane: FocalPlane, count: int, step: float) -> Occulter | Convolution:
    from scipy.fft import fft2, next_fast_len

    pattern, stop = plane.mask.pattern, plane.field_stop
    patch = _weighted(plane.mask.patch(), stop, step)
    is_clear = pattern is None and stop is None
    if is_clear and patch and max(patch.values.shape) <= _SMALL_PATCH:
        line = (np.arange(count) - (count - 1) / 2) * step
        return Occulter(fourier_matrix(patch.y, line), fourier_matrix(patch.x, line), -patch.values)
    kernel = np.zeros((2 * count - 1,) * 2, complex)
    if is_clear:
        kernel[count - 1, count - 1] = 1
    else:
        kernel += _pattern_kernel(pattern, stop, count, step)
    if patch:
        kernel += _kernel(patch, count, step)
    wide = next_fast_len(len(kernel), real=True)
    return Convolution(fft2(np.roll(np.pad(kernel, (0, wide - len(kernel))), 1 - count, axis=(0, 1))))


def _weighted(patch: Patch | None, stop: Opening | None, step: float) -> Patch | None:
    """With the weights of both integrals, and without frequencies that the pupil's grid does not hold."""
    if patch is None:
        return None
    y, x, values = patch
    rows, columns = (np.abs(line) * step < 0.5 for line in (y, x))
    weight = (y[1] - y[0]) * (x[1] - x[0]) * step**2
    y, x, values = y[rows], x[columns], values[np.ix_(rows, columns)] * weight
    return Patch(y, x, values * stop.at(y, x, Grey(_STOP_EDGE)) if stop else values)


def _kernel(weighted: Patch, count: int, step: float) -> ComplexArray:
    """For every difference between two samples of the pupil."""
    apart = np.arange(1 - count, count) * step
    return np.asarray(
        fourier_matrix(-apart, weighted.y) @ weighted.values @ fourier_matrix(weighted.x, -apart)
    )


@lru_cache(maxsize=32)
def _pattern_kernel(pattern: Pattern | None, stop: Opening | None, count: int, step: float) -> ComplexArray:
    reach, panel = 0.5 / step, _CYCLES_PER_PANEL / (count * step)
    if stop:
        reach, panel = min(reach, stop.outer_width / 2 + _STOP_EDGE), min(panel, _STOP_PANEL)
    even = np.linspace(0, reach, int(np.ceil(reach / panel)) + 1)
    edges = np.concatenate([[0], even[1] * 0.5 ** np.arange(_HALVINGS, 0, -1), even[1:]])
    edges = np.concatenate([-edges[:0:-1], edges])
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    halves = np.diff(edges)[:, None] / 2
    line, weights = (edges[:-1, None] + halves * (nodes + 1)).ravel(), (halves * weights).ravel() * step
    values = np.outer(weights, weights) * (pattern(line[:, None], line) if pattern else 1 + 0j)
    return _kernel(
        Patch(line, line, values * stop.at(line, line, Grey(_STOP_EDGE)) if stop else values), count, step
    )
