"""One cycle of the `offset` method: a stop at each angle, and then mending the hole."""

from dataclasses import dataclass

import numpy as np

from labctl.arrays import ComplexArray, RealArray
from labctl.engine import Lab, step
from labctl.instrument.reduction import Shot
from labctl.sensing.probes.planning import Plan
from labctl.sensing.regression.cycles import fit_cycles
from labctl.sensing.regression.stops import Stops
from labctl.steps.probing.analyzer_stop import Probe, require_turning, take_shots
from labctl.steps.probing.near_crossed import Station, find_zero, settle
from labctl.steps.probing.scouting import Scouted, Walk, duration_s

#: The share of the first cycle's light that is taken at crossed, to measure the leakage.
_LEAKAGE_SHARE = 0.15
#: Mending leaves the weak modes alone: they hardly drift, and moving them would change the cross field.
_MENDING_REGULARISATION = -3.0
_WORTH_MENDING = 1e-11
#: A wait this much longer than the devices need is a pause.
_PAUSE_S = 20.0
#: A stop that the light puts this far off, in units of the smallest angle, is not where it was sent.
_ASTRAY = 0.6


@dataclass(frozen=True)
class Cycle:
    """A cycle's shots, and the state in which it leaves the measurement."""

    #: Empty if a pause, a resume or a slip of the stage spoilt it.
    shots: tuple[Shot, ...]
    stops: Stops | None
    zero_deg: float
    unprobed_m: RealArray
    #: The hole after mending, and the change of field that mending made.
    surface_m: RealArray
    mending: ComplexArray | None
    walk: Walk
    ended_s: float
    attempt: int


@step
def take_cycle(
    lab: Lab,
    station: Station,
    plan: Plan,
    scouted: Scouted,
    *,
    last: Cycle,
    earlier: Stops | None,
    pairs: int,
    photons: float,
    number: int,
    may_spoil: bool,
) -> Cycle:
    """Odd cycles run backwards, so that a steady drift cancels between neighbours."""
    surface_m, order = last.surface_m, -1 if number % 2 else 1
    probes = station.probes(surface_m, plan.pair_contrast, pairs)[::order]
    visits = [(angle, share, probes) for angle, share in zip(plan.angles_deg, plan.shares, strict=True)][
        ::order
    ]
    # Unprobed exposures show the light that the probes do not stir: with the pair open, and crossed.
    unprobed = Probe(-1, surface_m, 0.0, 0.0)
    visits[0] = (*visits[0][:2], [unprobed, *probes])
    if number == 0:
        visits.insert(len(visits) // 2, (0.0, _LEAKAGE_SHARE, [unprobed, *probes]))
    shots: list[Shot] = []
    for angle_deg, share, chosen in visits:
        shots += take_shots(
            lab, station.calibration, angle_deg, chosen, photons=photons * share / len(probes), visit=number
        )
        if may_spoil and _was_paused(shots, last, scouted, photons / station.photons_per_s):
            lab.detail("The cycle was interrupted: mending the hole, and taking it again.")
            return _recovered(lab, station, last)

    stops = station.solved(surface_m, shots, scouted.extinction).stops
    astray_rad = np.abs(stops.angle_rad / scouted.angle_scale - stops.commanded_rad).max()
    if not astray_rad < _ASTRAY * np.abs(stops.commanded_rad).min():
        require_turning(lab, station.calibration, probes[0])
        if may_spoil:
            lab.log(
                f"A stop was {np.degrees(astray_rad):.2g}° from its angle: finding crossed, and taking the "
                "cycle again."
            )
            return _recovered(lab, station, last)

    cycles, walk = fit_cycles(earlier.joined(stops) if earlier else stops), last.walk
    if last.mending is not None:
        walk = walk.after(station, cycles, last.mending, (duration_s(shots) + duration_s(last.shots)) / 2)
    # Back to the mean of all cycles: the hole that the result describes.
    strayed = cycles.dominant[-1] - cycles.shares @ cycles.dominant
    contrast, floor = station.coherent(strayed, cycles.dominant_noise[-1])
    mended_m, mending = surface_m, 0 * strayed
    if contrast > max(floor, _WORTH_MENDING) and not station.hole.is_held:
        mended_m, mending = station.mended(surface_m, strayed, _MENDING_REGULARISATION)
    return Cycle(
        shots=tuple(shots),
        stops=stops,
        zero_deg=last.zero_deg,
        unprobed_m=surface_m,
        surface_m=mended_m,
        mending=mending,
        walk=walk,
        ended_s=lab.clock.now_s(),
        attempt=shots[-1].exposure.attempt,
    )


def _was_paused(shots: list[Shot], last: Cycle, scouted: Scouted, cycle_s: float) -> bool:
    exposures = [shot.exposure for shot in shots]
    ends_s = [last.ended_s] + [
        each.started_s + each.exposure_s + 3 * scouted.frame_overhead_s * len(each.frames)
        for each in exposures
    ]
    return any(
        each.attempt != last.attempt or each.started_s - end_s > _PAUSE_S + cycle_s / 4
        for each, end_s in zip(exposures, ends_s, strict=False)
    )


def _recovered(lab: Lab, station: Station, last: Cycle) -> Cycle:
    station = station.centred(find_zero(lab, station, last.surface_m))
    surface_m = settle(lab, station, last.surface_m).surface_m
    return fresh_start(lab, station.calibration.zero_deg, surface_m, last.walk)


@step
def fresh_start(lab: Lab, zero_deg: float, surface_m: RealArray, walk: Walk) -> Cycle:
    """The state from which a cycle starts afresh."""
    return Cycle(
        shots=(),
        stops=None,
        zero_deg=zero_deg,
        unprobed_m=surface_m,
        surface_m=surface_m,
        mending=None,
        walk=walk,
        ended_s=lab.clock.now_s(),
        attempt=lab.attempt,
    )
