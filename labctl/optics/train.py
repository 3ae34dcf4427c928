"""The Jones pupils of a train of mirrors and lenses.

The train is unfolded: x and y are the pupil's axes, as the mirrors so far have reflected them. The two
mirrors of a Z therefore turn the beam by angles of one sign.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from labctl.arrays import ComplexArray, RealArray
from labctl.optics import jones
from labctl.optics.coatings import Coating
from labctl.optics.ray_tracing import flat_jones_pupil, parabola_jones_pupil

_RAYS_ACROSS = 16


@dataclass(frozen=True)
class Element:
    """Parabolas and lenses focus and collimate by turns. A lens is ideal, and does not polarize."""

    kind: Literal["flat", "parabola", "lens"]
    focal_length_m: float | None = None
    #: Between the beam that arrives and the beam that leaves, which goes towards +`fold` if it is positive.
    angle_deg: float = 0.0
    fold: Literal["x", "y"] = "x"


class Beam(NamedTuple):
    #: Of the pupil, where the beam was last collimated. Each focus inverts it.
    magnification: float = 1.0
    #: Of the optic that has focused the beam; None while it is collimated.
    focal_length_m: float | None = None

    def through(self, elements: Sequence[Element]) -> "Beam":
        magnification, focused_m = self
        for length_m in filter(None, (element.focal_length_m for element in elements)):
            if focused_m is None:
                focused_m = length_m
            else:
                magnification, focused_m = -magnification * length_m / focused_m, None
        return Beam(magnification, focused_m)


def jones_pupil(elements: Sequence[Element], beam: Beam, line_m: RealArray, coating: Coating) -> ComplexArray:
    """[out, in, y, x] for the rays at `line_m` in the entrance pupil. `beam` meets the first element."""
    # Jones matrices vary smoothly, so a few rays at Chebyshev's points give the rest to rounding.
    points, reach_m = chebyshev.chebpts1(_RAYS_ACROSS), np.abs(line_m).max()
    total = np.eye(2, dtype=complex)[:, :, None, None] * np.ones((_RAYS_ACROSS,) * 2)
    for element in elements:
        if element.kind != "lens":
            own = _folded_in_x(element, beam, points * reach_m, coating)
            total = jones.multiply(own if element.fold == "x" else own[::-1, ::-1].swapaxes(2, 3), total)
        beam = beam.through([element])
    between = chebyshev.chebval(
        line_m / reach_m, chebyshev.chebfit(points, np.eye(points.size), points.size - 1)
    )
    return np.asarray(between.T @ total @ between)


def _folded_in_x(element: Element, beam: Beam, line_m: RealArray, coating: Coating) -> ComplexArray:
    length_m, angle_deg = element.focal_length_m, element.angle_deg
    if length_m is None:
        slopes = -line_m * beam.magnification / (beam.focal_length_m or np.inf)
        return flat_jones_pupil(slopes, slopes[:, None], angle_deg, coating)
    if beam.focal_length_m is None:
        line_m = line_m * beam.magnification
        return parabola_jones_pupil(line_m, line_m[:, None], length_m, angle_deg, coating)
    # A parabola that collimates is, by reciprocity, the transpose of one that focuses the light sent back.
    line_m = line_m * beam.through([element]).magnification
    return parabola_jones_pupil(line_m, line_m[:, None], length_m, -angle_deg, coating).swapaxes(0, 1)
