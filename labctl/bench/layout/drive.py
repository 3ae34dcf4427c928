"""How a real mirror's surface follows from its command, and so how far each actuator can go."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from labctl.arrays import BooleanArray, RealArray

Slices = tuple[slice, slice]

# Ranges end this far inside the rails, so that rounding cannot carry a command over one.
_MARGIN = 1e-9
#: An actuator with less than this share of the usual range is more trouble to a controller than help.
_USEFUL_SHARE = 0.05


@dataclass(frozen=True, eq=False)
class MirrorDrive:
    """surface = coefficient_m · (command ** power − flat ** power). Every array is a grid, indexed [y, x]."""

    #: False where the grid has no actuator. A height asked for there is ignored.
    present: BooleanArray
    flat: RealArray
    coefficient_m: RealArray
    #: The rails, in the command's unit.
    lowest: float
    highest: float
    #: "V", or empty for a command that has no unit.
    unit: str = ""
    #: 2 for an electrostatic mirror.
    power: int = 1
    #: The largest difference between neighbours' commands, flat included.
    max_step: float | None = None
    #: How the files were read, for the operator to confirm.
    notes: tuple[str, ...] = ()

    def command(self, surface_m: RealArray) -> RealArray:
        responds = self.present & (self.coefficient_m != 0.0)
        change = np.divide(surface_m, self.coefficient_m, out=np.zeros_like(self.flat), where=responds)
        raised = self.flat**self.power + change
        return np.asarray(np.sign(raised) * np.abs(raised) ** (1.0 / self.power))

    @property
    def gain_m(self) -> RealArray:
        """Metres of surface for each unit of command, at the flat."""
        return np.asarray(self.power * self.coefficient_m * self.flat ** (self.power - 1))

    @cached_property
    def range_m(self) -> tuple[RealArray, RealArray]:
        """The lowest and the highest surface of each actuator."""
        ends_m = [
            (1.0 - _MARGIN) * self.coefficient_m * (rail**self.power - self.flat**self.power)
            for rail in (self.lowest, self.highest)
        ]
        return np.where(self.present, np.minimum(*ends_m), -np.inf), np.where(
            self.present, np.maximum(*ends_m), np.inf
        )

    @property
    def reach_m(self) -> RealArray:
        """How far each actuator can go both ways from its flat."""
        lowest_m, highest_m = self.range_m
        return np.asarray(np.minimum(-lowest_m, highest_m))

    def weak(self, max_stroke_m: float) -> BooleanArray:
        return self.present & (self.reach_m < max_stroke_m)

    def useful(self, max_stroke_m: float) -> BooleanArray:
        usual_m = min(max_stroke_m, float(np.median(self.reach_m[self.present])))
        return self.present & (self.reach_m > _USEFUL_SHARE * usual_m)

    def step_breach(self, command: RealArray) -> str | None:
        step, one, other = largest_step(command, self.present)
        if self.max_step is None or step <= self.max_step:
            return None
        return (
            f"neighbours {one} and {other} differ by {step:.4g} V, flat included, "
            f"and its device.max_neighbour_difference_v is {self.max_step:g}"
        )


def neighbour_slices() -> Iterator[tuple[Slices, Slices]]:
    """Views that pair each actuator with its neighbour along x, y and the two diagonals."""
    every, head, tail = slice(None), slice(None, -1), slice(1, None)
    yield (every, head), (every, tail)
    yield (head, every), (tail, every)
    yield (head, head), (tail, tail)
    yield (head, tail), (tail, head)


def largest_step(
    values: RealArray, present: BooleanArray | None = None
) -> tuple[float, tuple[int, int], tuple[int, int]]:
    """The largest difference between neighbours, and the (row, column) of the two."""
    index = np.arange(values.size).reshape(values.shape)
    step, one, other = 0.0, 0, 0
    for here, there in neighbour_slices():
        steps = np.abs(values[here] - values[there])
        if present is not None:
            steps *= present[here] & present[there]
        if steps.flat[at := steps.argmax()] > step:
            step, one, other = float(steps.flat[at]), int(index[here].flat[at]), int(index[there].flat[at])
    return step, divmod(one, values.shape[1]), divmod(other, values.shape[1])
