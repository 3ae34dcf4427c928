"""The `offset` method: probes let through a slightly open pair of polarizers are the reference wave.

The angle goes through a cycle of stops on both sides of crossed, and then back. Between cycles the hole is
mended.
"""

import math
from dataclasses import replace

import numpy as np

from labctl.engine import Lab, step
from labctl.instrument.calibrated import Calibration
from labctl.instrument.reduction import Probing, estimate_of, measurement_of
from labctl.sensing.photometry.flux import is_reading_due
from labctl.sensing.probes.planning import MIN_CYCLES, Conditions, Plan, cycle_photons, plan_probing
from labctl.sensing.regression.cycles import fit_cycles
from labctl.sensing.regression.stops import Stops
from labctl.steps.calibration.stored import predates_checks
from labctl.steps.hole.efc_loop import Hole
from labctl.steps.hole.pairwise_probing import pairs_needed
from labctl.steps.parameters import Probes
from labctl.steps.probing.analyzer_stop import require_turning
from labctl.steps.probing.budget import Budget, ErrorBar
from labctl.steps.probing.cycle import Cycle, fresh_start, take_cycle
from labctl.steps.probing.flux import read_flux
from labctl.steps.probing.ghost import ghost_in_hole
from labctl.steps.probing.near_crossed import Station, find_zero, settle, station_for
from labctl.steps.probing.scouting import probe_strength_error, scout

#: After this many spoilt cycles in a row, the next is kept whatever happens.
_MAX_SPOILT = 3
#: The terms of the error budget that more cycles bring down.
_FALLING = ("noise", "misfit", "drift", "flux")


@step
def probe_offset(lab: Lab, calibration: Calibration, hole: Hole, probes: Probes) -> Probing:
    reads_flux = calibration.with_polarizers.response.optics is not None and not predates_checks(lab)
    scale_error = probe_strength_error(lab, calibration, hole)
    flux, reading_s = read_flux(lab, calibration, hole.surface_m) if reads_flux else ((), 0.0)
    station = replace(station_for(lab, calibration, hole), flux=flux)
    ghost = ghost_in_hole(lab, calibration, hole.surface_m) if reads_flux else None
    station = station.centred(find_zero(lab, station, hole.surface_m))
    settled = settle(lab, station, hole.surface_m)
    station = replace(station, hole=replace(hole, field=settled.field))
    pairs = max(probes.pairs, pairs_needed(station.instrument))
    budget = Budget(probes, 4 * pairs * probes.photons, station.photons_per_s, reading_s)
    scouted = scout(lab, station, settled.surface_m, budget.fixed_photons or np.inf, 8 * pairs)
    seen = scouted.conditions
    all_photons = budget.first_guess(seen, lab.bench_time_s())
    offsets_deg = None if probes.offset_deg is None else tuple(np.ravel(probes.offset_deg).tolist())
    plan = plan_probing(seen, all_photons, offsets_deg, probes.pair_contrast)
    angles = ", ".join(f"±{angle:g}°" for angle in plan.angles_deg if angle > 0)
    lab.detail(f"Probing at {angles}, with probes of contrast {plan.pair_contrast:.1e}.")

    probing = replace(
        station.probing(settled.surface_m, ()),
        # Once the flux is read, the probes' strength only stands in for the angle.
        scale_error=0.0 if flux else scale_error,
        turning_per_deg=float(np.radians(seen.turning[0])),
        ghost=ghost,
    )
    cycle = fresh_start(lab, scouted.zero_deg, settled.surface_m, scouted.walk)
    stops: Stops | None = None
    history: list[ErrorBar] = []
    spoilt = 0
    photons = cycle_photons(seen, plan, all_photons)
    while photons:
        cycle = take_cycle(
            lab,
            station.centred(cycle.zero_deg),
            plan,
            scouted,
            last=cycle,
            earlier=stops,
            pairs=pairs,
            photons=photons,
            number=len(history),
            may_spoil=spoilt < _MAX_SPOILT,
        )
        spoilt = 0 if cycle.shots else spoilt + 1
        if cycle.stops is None:
            continue
        stops = stops.joined(cycle.stops) if stops else cycle.stops
        if station.flux and is_reading_due(station.flux, cycle.ended_s, reading_s):
            station, cycle = _with_reading(lab, station, cycle)
        shots = tuple(replace(shot, hole=len(history)) for shot in cycle.shots)
        probing = replace(
            probing,
            shots=probing.shots + shots,
            holes_m=(*probing.holes_m, cycle.unprobed_m),
            surface_m=cycle.surface_m,
            ended_s=cycle.ended_s,
            flux=station.flux,
        )
        bar = _error_bar(
            lab, station, probing, stops=stops, budget=budget, last=history[-1] if history else None
        )
        history.append(bar)
        seen = replace(seen, drift_per_s=cycle.walk.at_most_per_s)
        photons = _next_photons(lab, budget, seen, plan, history)

    if station.flux and station.flux[-1].time_s < probing.times_s[-1]:
        # The last cycles too must lie between two readings.
        probing = replace(probing, flux=_with_reading(lab, station, cycle)[0].flux)
    if len(plan.angles_deg) == 2:
        # With one angle either side, a stage that has stuck passes the very light that is expected.
        require_turning(lab, station.calibration, station.probes(cycle.surface_m, plan.pair_contrast)[0])
    budget.conclude(lab, history[-1])
    lab.keep("error_bars", tuple(history))
    lab.summarize(
        offset_angles_deg=sorted(angle for angle in plan.angles_deg if angle > 0),
        pair_contrast=plan.pair_contrast,
        cycles=len(history),
        drift_per_hour=3600 * cycle.walk.per_s,
        contrast_near_crossed=settled.contrast,
    )
    assert stops is not None
    cycles = fit_cycles(stops)
    return replace(probing, dominant=cycles.shares @ cycles.dominant)


def _with_reading(lab: Lab, station: Station, cycle: Cycle) -> tuple[Station, Cycle]:
    """The time that it takes joins the cycle, or the next one would take it for a pause."""
    readings, duration_s = read_flux(lab, station.centred(cycle.zero_deg).calibration, cycle.surface_m)
    return replace(station, flux=station.flux + readings), replace(cycle, ended_s=cycle.ended_s + duration_s)


@step
def _error_bar(
    lab: Lab, station: Station, probing: Probing, stops: Stops, budget: Budget, last: ErrorBar | None
) -> ErrorBar:
    """From the linear fit. Before it is taken for good enough, the whole regression has its say."""
    cycles = fit_cycles(stops, pixels=probing.pixels)
    power = max(cycles.cross_contrast, cycles.noise_variance)
    noise, drift = cycles.noise_variance / power, cycles.drift_variance / power
    floor, inflation = (last.floor, last.inflation) if last else (0.0, 1.0)
    # By the monitor, as cycles are asked for. In a light that fades unseen, the true sum is never reached.
    probed = [shot for shot in probing.shots if shot.probe >= 0 and shot.analyzer_angle_deg]
    bar = ErrorBar(
        cycles=len(cycles.shares),
        photons=sum(shot.exposure.energy_j for shot in probed) * station.instrument.photons_per_joule,
        bench_time_s=lab.bench_time_s(),
        falling=float(np.sqrt(inflation * noise + drift)),
        floor=floor,
        inflation=inflation,
    )
    if not budget.needs_regression(bar):
        return bar
    terms = estimate_of(probing, measurement_of(probing, station.instrument)).summary()["error_budget"]
    falling = math.hypot(*(size for name, size in terms.items() if name in _FALLING))
    floor = math.hypot(*(size for name, size in terms.items() if name not in _FALLING))
    return replace(bar, falling=falling, floor=floor, inflation=max((falling**2 - drift) / noise, 1.0))


def _next_photons(lab: Lab, budget: Budget, seen: Conditions, plan: Plan, history: list[ErrorBar]) -> float:
    """The light of the next cycle; 0 to stop."""
    bar = history[-1]
    left = budget.photons_left(history, seen.overhead_s)
    photons = cycle_photons(seen, plan, bar.photons + left)
    # Cycles of equal length, rather than a scrap at the end.
    count = max(round(left / photons), MIN_CYCLES - bar.cycles if budget.fixed_photons else 1, 1)
    left_s = left / seen.photons_per_s + count * budget.overhead_s(history, seen.overhead_s)
    lab.progress("Probing", bar.cycles, bar.cycles + count * (left > 0))
    how = "at least" if budget.is_guessing(bar) else "about"
    ending = f"{how} {left_s / 60:.1f} min of probing left" if left else "done"
    lab.log(f"Cycle {bar.cycles}: the error bar is {100 * bar.total:.2g} %{bar.caveat}; {ending}.")
    return left / count
