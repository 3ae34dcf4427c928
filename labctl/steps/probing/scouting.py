"""A few seconds' look at the bench, from which the `offset` method is planned."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from labctl.arrays import RealArray
from labctl.engine import Lab, step
from labctl.instrument.calibrated import PARALLEL_DEG, Calibration
from labctl.instrument.reduction import Shot, stage_sense
from labctl.sensing.fields import intensity
from labctl.sensing.probes.planning import Conditions
from labctl.sensing.regression.cycles import Cycles
from labctl.sensing.regression.stops import Extinction
from labctl.steps.exposing import Request, expose
from labctl.steps.hole.efc_loop import Hole
from labctl.steps.hole.pairwise_probing import pair_of_surfaces, require_probe_light
from labctl.steps.probing.near_crossed import Station, look
from labctl.steps.turning import turn_from_crossed

#: The light of each of the two scouting cycles, unless the whole measurement is hardly more.
_SCOUT_PHOTONS, _SCOUT_SHARE = 1e14, 0.05
_PARALLEL_CONTRAST, _PARALLEL_ELECTRONS = 1e-6, 1e4
#: Between the means of two stretches, a random walk changes by this share of rate · their length.
_WALK_BETWEEN_MEANS = 2 / 3


@dataclass(frozen=True)
class Walk:
    """What the changes between cycles have shown of the dominant field's random walk."""

    #: The sum of their mean intensities, the variance of that sum, and the time in which they came about.
    contrast: float = 0.0
    variance: float = 0.0
    time_s: float = 0.0

    def after(self, station: Station, cycles: Cycles, made: RealArray | float, interval_s: float) -> "Walk":
        """With the change between the last two cycles, less what mending `made`."""
        change = cycles.dominant[-1] - cycles.dominant[-2] - made
        contrast, floor = station.coherent(change, float(cycles.dominant_noise[-2:].sum()))
        variance = floor**2 / station.instrument.model.basis.shape[1]
        return Walk(
            self.contrast + contrast, self.variance + variance, self.time_s + _WALK_BETWEEN_MEANS * interval_s
        )

    @property
    def per_s(self) -> float:
        """0 unless it stands clear of the noise."""
        return self.contrast / self.time_s if self.contrast > 3 * np.sqrt(self.variance) else 0.0

    @property
    def at_most_per_s(self) -> float:
        return float(max(self.contrast, 0) + np.sqrt(self.variance)) / self.time_s


@dataclass(frozen=True)
class Scouted:
    conditions: Conditions
    extinction: Extinction
    walk: Walk
    zero_deg: float
    #: The angles that the light shows, over those commanded.
    angle_scale: float
    #: What each frame takes beyond its exposure.
    frame_overhead_s: float


def duration_s(shots: list[Shot] | tuple[Shot, ...]) -> float:
    first, last = shots[0].exposure, shots[-1].exposure
    return last.started_s + last.exposure_s - first.started_s


@step
def scout(lab: Lab, station: Station, surface_m: RealArray, photons: float, exposures: int) -> Scouted:
    """Two cycles, there and back, for a measurement of this much light and this many exposures in a cycle."""
    unit_deg, each = min(1.5 * station.scout_deg, 4.0), min(_SCOUT_PHOTONS, _SCOUT_SHARE * photons)
    there = look(lab, station, surface_m, unit_deg * np.array([2, 1, 0, -1, -2]), each)
    back = look(lab, station, surface_m, unit_deg * np.array([-2, -1, 1, 2]), each, visit=1)
    linear = station.solved(surface_m, there + back)
    stops, cycles = linear.stops, linear.cycles
    scale, zero_rad = np.polyfit(stops.commanded_rad, stops.angle_rad, 1)
    misses_rad = stops.angle_rad - scale * stops.commanded_rad - zero_rad
    # The median, since a pause or a resume may lie between two of them.
    frame_overhead_s = float(
        np.median(
            [
                (later.exposure.started_s - shot.exposure.started_s - shot.exposure.exposure_s)
                / len(shot.exposure.frames)
                for shot, later in pairwise(back)
            ]
        )
    )
    frame_overhead_s = max(frame_overhead_s, 0.0)
    cycle_s = sum(shot.exposure.exposure_s + frame_overhead_s * len(shot.exposure.frames) for shot in back)
    walk = Walk().after(station, cycles, 0.0, cycle_s)
    # Two angles in the ratio 1 : 2 leave a quarter of the widest one's fourth power.
    fourth = 4 * np.sqrt(cycles.unseen_variance) / cycles.reach**4
    conditions = Conditions(
        cross_contrast=cycles.cross_contrast,
        leakage=linear.extinction.leakage,
        photons_per_s=station.photons_per_s,
        drift_per_s=walk.at_most_per_s,
        turning=(cycles.seen_bend / cycles.reach**2, float(fourth)),
        stage_scatter_rad=float(np.std(misses_rad, ddof=2) / scale),
        overhead_s=2 * exposures * frame_overhead_s,
    )
    zero_deg = station.calibration.zero_deg - stage_sense(lab.settings) * float(np.degrees(zero_rad / scale))
    return Scouted(
        conditions=conditions,
        extinction=linear.extinction,
        walk=walk,
        zero_deg=zero_deg,
        angle_scale=float(scale),
        frame_overhead_s=frame_overhead_s,
    )


@step
def probe_strength_error(lab: Lab, calibration: Calibration, hole: Hole) -> float:
    """How much stronger than modelled the probes' fields are, seen with the pair parallel.

    Near crossed a wrong flux scale looks like a wrong angle, and would scale the result unseen.
    """
    instrument = calibration.with_polarizers
    turn_from_crossed(lab, calibration.crossed_deg, PARALLEL_DEG)
    controller = instrument.controller(hole.surface_m)
    contrast = max(_PARALLEL_CONTRAST, 10 * hole.contrast)
    pairs = [pair_of_surfaces(instrument, controller, hole.surface_m, number, contrast) for number in (0, 3)]
    surfaces_m = np.array([hole.surface_m, *pairs[0], *pairs[1]])
    request = Request(_PARALLEL_ELECTRONS / contrast, 2 * contrast, "probe strength", min_frames=2)
    requests = [replace(request, is_steady=False)] + [request] * 4
    unprobed, *probed = (
        instrument.contrast(expose(lab, instrument, *each))[0].mean()
        for each in zip(surfaces_m, requests, strict=True)
    )
    fields = instrument.dominant_field(surfaces_m)
    modelled = float(intensity(fields[1:] - fields[0] + hole.field).mean() - intensity(hole.field).mean())
    excess = instrument.band_excess(surfaces_m).mean(axis=1)
    modelled += float(excess[1:].mean() - excess[0])
    measured = float(np.mean(probed) - unprobed)
    require_probe_light(measured, modelled)
    return float(np.sqrt(measured / modelled) - 1)
