"""The mirror's limits: the guard's test, and the projection that controllers use to pass it."""

from collections.abc import Iterator

import numpy as np

from labctl.arrays import RealArray
from labctl.bench.file.device_sections import Actuator, MirrorSettings
from labctl.errors import LimitError

_CURE = "pass it through project_onto_limits first"
# Projections stay this far inside the neighbour limit, so that rounding cannot carry them over it.
_MARGIN = 1e-9


def check_limits(surface_m: RealArray, mirror: MirrorSettings) -> RealArray:
    """Raise LimitError unless the mirror may take this surface. Returns the copy that was checked."""
    surface = _as_surface(surface_m, mirror)
    if breach := _first_breach(surface, mirror):
        raise LimitError(f"mirror command refused: {breach}; {_CURE}")
    return surface


def project_onto_limits(surface_m: RealArray, mirror: MirrorSettings) -> RealArray:
    """A surface near the given one that the guard accepts: the same one if it already does.

    NaN and a wrong shape have no nearby surface, and raise LimitError.
    """
    surface = _as_surface(surface_m, mirror)
    if not _first_breach(surface, mirror):
        return surface
    ties = [_indices(group) for group in mirror.tied_actuators if group]
    dead = _indices(mirror.dead_actuators)
    step_m = mirror.max_neighbour_difference_m * (1.0 - _MARGIN)

    for group in ties:
        surface[group] = surface[group].mean()
    surface[dead] = 0.0
    surface = np.clip(surface, -mirror.max_stroke_m, mirror.max_stroke_m)
    # Means, minima and maxima of surfaces that obey the neighbour and tie rules obey them too.
    surface = (_envelope_below(surface, step_m, ties) - _envelope_below(-surface, step_m, ties)) / 2.0
    reach_m = np.full_like(surface, mirror.max_stroke_m)
    reach_m[dead] = 0.0
    reach_m = _envelope_below(reach_m, step_m, ties)
    return np.asarray(np.clip(surface, -reach_m, reach_m))


def _as_surface(surface_m: RealArray, mirror: MirrorSettings) -> RealArray:
    """A copy in double precision."""
    shape = (mirror.actuators_across,) * 2
    try:
        surface = np.asarray(surface_m)
    except ValueError:
        raise LimitError(f"mirror command refused: it is not an array; send one of shape {shape}") from None
    if surface.dtype.kind not in "fiu" or np.ma.is_masked(surface_m):
        raise LimitError("mirror command refused: it does not hold real numbers; send heights in metres")
    if surface.shape != shape:
        raise LimitError(f"mirror command refused: its shape is {surface.shape}; send one of shape {shape}")
    if not np.isfinite(surface).all():
        where = _actuator(np.argmin(np.isfinite(surface)), shape)
        raise LimitError(f"mirror command refused: actuator {where} is NaN or infinite; send finite heights")
    return surface.astype(np.float64)


def _first_breach(surface: RealArray, mirror: MirrorSettings) -> str | None:
    height = np.abs(surface)
    if height.max() > mirror.max_stroke_m:
        return (
            f"actuator {_actuator(height.argmax(), height.shape)} is {height.max():.4g} m from flat, "
            f"and mirror.max_stroke_m is {mirror.max_stroke_m:.4g}"
        )
    for here, there in _neighbour_slices():
        difference = np.abs(surface[here] - surface[there])
        if difference.max() > mirror.max_neighbour_difference_m:
            index = np.arange(surface.size).reshape(surface.shape)
            pair = [_actuator(index[side].flat[difference.argmax()], surface.shape) for side in (here, there)]
            return (
                f"neighbours {pair[0]} and {pair[1]} differ by {difference.max():.4g} m, "
                f"and mirror.max_neighbour_difference_m is {mirror.max_neighbour_difference_m:.4g}"
            )
    for actuator in mirror.dead_actuators:
        if surface[actuator] != 0.0:
            return f"actuator {actuator} is dead and must stay at 0"
    for group in mirror.tied_actuators:
        if len({surface[actuator] for actuator in group}) > 1:
            return f"actuators {', '.join(map(str, group))} are tied and must share one height"
    return None


def _envelope_below(surface: RealArray, step_m: float, ties: list[tuple[list[int], list[int]]]) -> RealArray:
    """The highest surface, nowhere above the given one, that obeys the neighbour and tie rules."""
    envelope = surface.copy()
    while True:
        before = envelope.copy()
        for here, there in _neighbour_slices():
            envelope[here] = np.minimum(envelope[here], envelope[there] + step_m)
            envelope[there] = np.minimum(envelope[there], envelope[here] + step_m)
        for group in ties:
            envelope[group] = envelope[group].min()
        if np.array_equal(before, envelope):
            return envelope


def _neighbour_slices() -> Iterator[tuple[tuple[slice, slice], tuple[slice, slice]]]:
    """Views that pair each actuator with its neighbour along x, y and the two diagonals."""
    every, head, tail = slice(None), slice(None, -1), slice(1, None)
    yield (every, head), (every, tail)
    yield (head, every), (tail, every)
    yield (head, head), (tail, tail)
    yield (head, tail), (tail, head)


def _indices(actuators: tuple[Actuator, ...]) -> tuple[list[int], list[int]]:
    return [row for row, _ in actuators], [column for _, column in actuators]


def _actuator(flat_index: np.intp, shape: tuple[int, ...]) -> tuple[int, int]:
    return divmod(int(flat_index), shape[1])
