"""A second deformable mirror, out of the pupil, and the beam's passage over both.

Light goes from the pupil to that mirror by Fresnel's approximation, and later optics image the pupil again.
So a flat second mirror does nothing, and only the light that it changes is propagated.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from labctl.arrays import ComplexArray, RealArray
from labctl.optics.mirror import Actuation, MirrorGeometry
from labctl.optics.propagation import transform


@dataclass(frozen=True)
class SecondMirror:
    geometry: MirrorGeometry
    actuation: Actuation
    #: λ z / D², where z is how far behind the pupil it lies.
    distance: float
    #: Whether light meets it before the first mirror. Behind a relay, the side of the pupil does not say.
    is_ahead: bool


@lru_cache(maxsize=16)
def _fresnel_matrix(count: int, step: float, distance: float) -> ComplexArray:
    """Along one axis, from the pupil. The kernel comes from a grid so long that nothing wraps round."""
    kernel = np.fft.ifft(np.exp(-1j * np.pi * distance * np.fft.fftfreq(16 * count, step) ** 2))
    return np.asarray(kernel[np.subtract.outer(np.arange(count), np.arange(count))])


class Passage:
    """Beams [..., y, x] over the first mirror's field and the second's, in the precision of the beams."""

    def __init__(
        self,
        beam: ComplexArray,
        first: ComplexArray,
        second: SecondMirror | None = None,
        heights_rad: RealArray | None = None,
    ) -> None:
        self._first, self._second = first.astype(beam.dtype, copy=False), second
        #: In the image of the pupil that follows both.
        self.field = self._arriving = beam if second and second.is_ahead else self._first * beam
        if second is None or heights_rad is None:
            return
        line, sheet = second.geometry.coordinates, second.geometry.field(heights_rad).astype(beam.dtype)
        fresnel = _fresnel_matrix(line.size, float(line[1] - line[0]), second.distance)
        self._out, self._back = fresnel.astype(beam.dtype), fresnel.conj().astype(beam.dtype)
        self._change = sheet - 1
        there = transform(self._out, self._arriving, self._out)
        self._leaving = there * sheet
        relayed = self._arriving + transform(self._back, there * self._change, self._back)
        self.field = relayed * self._first if second.is_ahead else relayed

    def slopes(self, pull: ComplexArray) -> Iterator[ComplexArray]:
        """Of Σ pull · field: by the logarithm of each mirror's field, and last by that of the beam."""
        if self._second is None:
            yield from [pull * self.field] * 2
            return
        relayed = pull * self._first if self._second.is_ahead else pull
        # Both matrices are symmetric.
        there = transform(self._back, relayed, self._back)
        if self._second.is_ahead:
            yield from (pull * self.field, there * self._leaving)
        by_beam = (relayed + transform(self._out, there * self._change, self._out)) * self._arriving
        yield from [by_beam] if self._second.is_ahead else [by_beam, there * self._leaving, by_beam]
