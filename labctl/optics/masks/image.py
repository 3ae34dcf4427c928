"""A mask given as a complex image, such as a wrapped vortex or a hybrid Lyot mask."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from labctl.arrays import ComplexArray, RealArray
from labctl.optics.masks import FocalMask, Patch, Pattern
from labctl.optics.openings import Opening
from labctl.optics.propagation import centred_grid

#: Transmissions that differ by less than this are the same, as single precision stores them.
_ROUNDING = 1e-6
#: A field transmission below this counts as opaque.
_OPAQUE = 0.1


@dataclass(frozen=True, eq=False)
class MaskPicture:
    """Point samples of the transmission, [y, x], about the middle of the array. Places are in samples."""

    values: ComplexArray

    @cached_property
    def _axes(self) -> list[RealArray]:
        return [centred_grid(count, 1.0) for count in self.values.shape]

    @cached_property
    def _border(self) -> tuple[RealArray, ComplexArray]:
        is_border = np.ones(self.values.shape, bool)
        is_border[1:-1, 1:-1] = False
        return np.arctan2(self._axes[0][:, None], self._axes[1])[is_border], self.values[is_border]

    @cached_property
    def has_clear_border(self) -> bool:
        return bool(np.abs(self._border[1] - 1).max() < _ROUNDING)

    def __call__(self, y: RealArray, x: RealArray) -> ComplexArray:
        """The border's value at each bearing, which is how the mask goes on beyond its picture."""
        return np.asarray(np.interp(np.arctan2(y, x), *self._border, period=2 * np.pi))

    @cached_property
    def departure(self) -> Patch | None:
        y, x = self._axes
        values = self.values - self(y[:, None], x)
        rows, columns = (np.flatnonzero((np.abs(values) > _ROUNDING).any(axis=axis)) for axis in (1, 0))
        if rows.size == 0:
            return None
        along_y, along_x = (slice(max(each[0] - 1, 0), each[-1] + 2) for each in (rows, columns))
        return Patch(y[along_y], x[along_x], values[along_y, along_x])

    @cached_property
    def opaque_radius(self) -> float:
        radius = np.hypot(self._axes[0][:, None], self._axes[1])
        return max(float(radius[np.abs(self.values) >= _OPAQUE].min(initial=radius.max())) - 1, 0.0)


@dataclass(frozen=True)
class ImageMask(FocalMask):
    picture: MaskPicture
    sample_lambda_over_d: float

    @property
    def pattern(self) -> Pattern | None:
        return None if self.picture.has_clear_border else self.picture

    def patch(self) -> Patch | None:
        patch, step = self.picture.departure, self.sample_lambda_over_d
        return None if patch is None else Patch(patch.y * step, patch.x * step, patch.values)

    def scaled(self, factor: float) -> "ImageMask":
        return replace(self, sample_lambda_over_d=self.sample_lambda_over_d * factor)

    @property
    def opaque(self) -> Opening:
        return Opening("circle", 2 * self.picture.opaque_radius * self.sample_lambda_over_d)
