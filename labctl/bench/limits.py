"""A mirror's limits: the guard's test, and the projection that controllers use to pass it."""

import itertools

import numpy as np

from labctl.arrays import BooleanArray, RealArray
from labctl.bench.backend import mirror_drive
from labctl.bench.file.device_sections import Actuator, MirrorSettings
from labctl.bench.layout.drive import MirrorDrive, largest_step, neighbour_slices
from labctl.errors import LimitError

_CURE = "pass it through project_onto_limits first"
# Projections stay this far inside the neighbour limit, so that rounding cannot carry them over it.
_MARGIN = 1e-9

Indices = tuple[list[int], list[int]]


def check_limits(surface_m: RealArray, mirror: MirrorSettings) -> RealArray:
    """Raise LimitError unless the mirror may take this surface. Returns the copy that was checked."""
    surface = _as_surface(surface_m, mirror)
    if breach := _first_breach(surface, mirror, mirror_drive(mirror)):
        raise _refusal(mirror, f"{breach}; {_CURE}")
    return surface


def check_total(total_m: RealArray, mirror: MirrorSettings) -> None:
    """Raise LimitError unless the mirror may take this sum of labctl's surface and other programs'."""
    if breach := _height_breach(_as_surface(total_m, mirror), mirror):
        raise _refusal(mirror, f"with the other channels, {breach}; clear them")


def project_onto_limits(surface_m: RealArray, mirror: MirrorSettings) -> RealArray:
    """A surface near the given one that the guard accepts: the same one if it already does.

    NaN and a wrong shape have no nearby surface, and raise LimitError.
    """
    surface = _as_surface(surface_m, mirror)
    drive = mirror_drive(mirror)
    if not _first_breach(surface, mirror, drive):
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
    # The same holds for the highest surface that the actuators can reach, and for the lowest.
    lowest_m, highest_m = (-np.inf, np.inf) if drive is None else drive.range_m
    stroke_m = np.full_like(surface, mirror.max_stroke_m)
    stroke_m[dead] = 0.0
    down_m, up_m = (
        _envelope_below(np.minimum(stroke_m, end_m), step_m, ties) for end_m in (-lowest_m, highest_m)
    )
    surface = np.clip(surface, -down_m, up_m)
    if drive is None or drive.max_step is None:
        return np.asarray(surface)
    return _eased_to_volts(surface, mirror.max_neighbour_difference_m, ties, drive)


def _refusal(mirror: MirrorSettings, cause: str) -> LimitError:
    return LimitError(f"{mirror.role} command refused: {cause}")


def _as_surface(surface_m: RealArray, mirror: MirrorSettings) -> RealArray:
    """A copy in double precision."""
    shape = (mirror.actuators_across,) * 2
    try:
        surface = np.asarray(surface_m)
    except ValueError:
        raise _refusal(mirror, f"it is not an array; send one of shape {shape}") from None
    if surface.dtype.kind not in "fiu" or np.ma.is_masked(surface_m):
        raise _refusal(mirror, "it does not hold real numbers; send heights in metres")
    if surface.shape != shape:
        raise _refusal(mirror, f"its shape is {surface.shape}; send one of shape {shape}")
    if not np.isfinite(surface).all():
        where = _actuator(np.argmin(np.isfinite(surface)), shape)
        raise _refusal(mirror, f"actuator {where} is NaN or infinite; send finite heights")
    return surface.astype(np.float64)


def _height_breach(surface: RealArray, mirror: MirrorSettings) -> str | None:
    height = np.abs(surface)
    if height.max() > mirror.max_stroke_m:
        return (
            f"actuator {_actuator(height.argmax(), height.shape)} is {height.max():.4g} m from flat, "
            f"and {mirror.role}.max_stroke_m is {mirror.max_stroke_m:.4g}"
        )
    step_m, one, other = largest_step(surface)
    if step_m > mirror.max_neighbour_difference_m:
        return (
            f"neighbours {one} and {other} differ by {step_m:.4g} m, "
            f"and {mirror.role}.max_neighbour_difference_m is {mirror.max_neighbour_difference_m:.4g}"
        )
    return None


def _first_breach(surface: RealArray, mirror: MirrorSettings, drive: MirrorDrive | None) -> str | None:
    if breach := _height_breach(surface, mirror):
        return breach
    for actuator in mirror.dead_actuators:
        if surface[actuator] != 0.0:
            return f"actuator {actuator} is dead and must stay at 0"
    for group in mirror.tied_actuators:
        if len({surface[actuator] for actuator in group}) > 1:
            return f"actuators {', '.join(map(str, group))} are tied and must share one height"
    if drive is None:
        return None
    lowest_m, highest_m = drive.range_m
    if (outside := (surface < lowest_m) | (surface > highest_m)).any():
        at = _actuator(outside.argmax(), surface.shape)
        return (
            f"actuator {at} is {surface[at]:.4g} m from flat, "
            f"and its maps give it a range of {lowest_m[at]:.4g} to {highest_m[at]:.4g} m"
        )
    return None if drive.max_step is None else drive.step_breach(drive.command(surface))


def _eased_to_volts(surface: RealArray, step_m: float, ties: list[Indices], drive: MirrorDrive) -> RealArray:
    """Draws the actuators of each step that is too large towards the flat, which obeys every rule."""
    assert drive.max_step is not None
    for round_number in itertools.count():
        cuts = np.maximum(
            _cuts(drive.command(surface), drive.flat, drive.max_step, drive.present),
            _cuts(surface, np.zeros_like(surface), step_m, np.ones_like(drive.present)),
        )
        if not cuts.any():
            break
        # One cut can open another step. The least cut grows to the whole height, so this ends.
        cuts[cuts > 0.0] = np.clip(cuts[cuts > 0.0], 1e-4 * 1.2 ** min(round_number, 60), 1.0)
        # With no limit on steps, an envelope only makes tied actuators alike.
        cuts = -_envelope_below(-cuts, np.inf, ties)
        surface = surface * (1.0 - cuts)
    return surface


def _cuts(values: RealArray, flat: RealArray, limit: float, present: BooleanArray) -> RealArray:
    """The share of its height that each actuator must give up for no step to exceed the limit."""
    cuts = np.zeros_like(values)
    raised, lowered = np.maximum(values - flat, 0.0), np.maximum(flat - values, 0.0)
    for pair in neighbour_slices():
        for high, low in (pair, pair[::-1]):
            excess = (values[high] - values[low] - limit) * (present[high] & present[low])
            if (is_over := excess > 0.0).any():
                cut = np.divide(excess, raised[high] + lowered[low], out=np.zeros_like(excess), where=is_over)
                cuts[high] = np.maximum(cuts[high], cut * (raised[high] > 0.0))
                cuts[low] = np.maximum(cuts[low], cut * (lowered[low] > 0.0))
    return cuts


def _envelope_below(surface: RealArray, step_m: float, ties: list[Indices]) -> RealArray:
    """The highest surface, nowhere above the given one, that obeys the neighbour and tie rules."""
    envelope = surface.copy()
    while True:
        before = envelope.copy()
        for here, there in neighbour_slices():
            envelope[here] = np.minimum(envelope[here], envelope[there] + step_m)
            envelope[there] = np.minimum(envelope[there], envelope[here] + step_m)
        for group in ties:
            envelope[group] = envelope[group].min()
        if np.array_equal(before, envelope):
            return envelope


def _indices(actuators: tuple[Actuator, ...]) -> Indices:
    return [row for row, _ in actuators], [column for _, column in actuators]


def _actuator(flat_index: np.intp, shape: tuple[int, ...]) -> tuple[int, int]:
    return divmod(int(flat_index), shape[1])
