"""The opaque spot of a Lyot coronagraph."""

from dataclasses import dataclass

import numpy as np

from labctl.optics.masks import FocalMask, Patch
from labctl.optics.openings import Opening
from labctl.optics.propagation import centred_grid

SAMPLES_PER_LAMBDA_OVER_D = 4


@dataclass(frozen=True)
class Spot(FocalMask):
    outline: Opening

    def patch(self) -> Patch:
        step = 1 / SAMPLES_PER_LAMBDA_OVER_D
        line = centred_grid(2 * int(np.ceil(self.outline.outer_width / 2 / step)), step)
        return Patch(line, line, -self.outline.sample(line))

    def scaled(self, factor: float) -> "Spot":
        return Spot(self.outline.scaled(factor))

    @property
    def opaque(self) -> Opening:
        return self.outline
