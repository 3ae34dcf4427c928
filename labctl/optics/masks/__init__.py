"""Focal-plane masks. Places are (y, x) in λ/D from the mask's centre, along the detector's axes.

A mask is a pattern that depends on bearing alone, and a patch about the centre that departs from it. Each is
described at one wavelength, and everything that propagates light is derived from this description.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from labctl.arrays import ComplexArray, RealArray
from labctl.optics.openings import Opening

#: The field's transmission at (y, x). It must be hashable, because what is derived from it is kept.
Pattern = Callable[[RealArray, RealArray], ComplexArray]


class Patch(NamedTuple):
    """Even samples of what is added to the pattern's transmission."""

    y: RealArray
    x: RealArray
    values: ComplexArray


@dataclass(frozen=True)
class FocalMask:
    """Clear glass. A real mask overrides what differs."""

    @property
    def pattern(self) -> Pattern | None:
        """None where the mask is clear beyond its patch. It may jump only at the centre and on the axes."""
        return None

    def patch(self) -> Patch | None:
        return None

    def scaled(self, factor: float) -> "FocalMask":
        return self

    @property
    def opaque(self) -> Opening:
        """The region about the centre that passes no light."""
        return Opening("circle", 0.0)
