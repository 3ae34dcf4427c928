"""The `crossed` method, the paper's: large probes that stir the cross field behind a crossed analyzer."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from labctl.arrays import ComplexArray, RealArray
from labctl.bench.geometry import live_actuators
from labctl.engine import Lab, step
from labctl.instrument.calibrated import Calibration, Instrument
from labctl.instrument.reduction import Shot
from labctl.optics.mirror import phasor, radians_per_metre
from labctl.sensing.fields import intensity
from labctl.sensing.probes.choice import allowed_fields, choose_probes, fisher_terms
from labctl.sensing.probes.design import ProbeCost, design_probes
from labctl.sensing.regression.estimate import Estimate, Flag
from labctl.steps.hole.efc_loop import Hole
from labctl.steps.probing.analyzer_stop import take_shots
from labctl.steps.turning import PARALLEL_DEG

MAX_PROBE_RAD = np.pi / 4
_START_RMS_RAD = 0.2
#: Probes added, one at a time, while any pixel has two solutions.
MAX_EXTRA_PROBES = 3
#: Mean photoelectrons in a pixel when a probe's dominant intensity is measured.
_PARALLEL_ELECTRONS = 3e4


@dataclass(frozen=True)
class Candidates:
    #: K × y × x: the hole's surface plus each probe.
    surfaces_m: RealArray
    #: K × M.
    dominant: ComplexArray
    cross: ComplexArray


@step
def design_candidates(lab: Lab, instrument: Instrument, hole: Hole, count: int) -> Candidates:
    lab.progress("Designing probes", 0, 1)
    model, mirror, hole_rad = instrument.model, lab.settings.mirror, instrument.radians(hole.surface_m)
    cost = ProbeCost(
        model.basis, model.jacobian(hole_rad) / 1j, model.cross_jacobian(hole_rad) / 1j, hole.field
    )
    room_rad = mirror.max_stroke_m * radians_per_metre(lab.settings.optics.wavelength_m) - np.abs(hole_rad)
    bounds_rad = np.clip(room_rad, 0, MAX_PROBE_RAD) * live_actuators(mirror)
    starts_rad = _START_RMS_RAD * np.random.default_rng(0).standard_normal((count, hole_rad.size))
    probes_rad = design_probes(cost, starts_rad, bounds_rad)

    here = np.array(model.fields(hole_rad))[:, None]
    if mirror.surface == "face-sheet" and lab.settings.model is None:
        # The design assumes the paper's mirror. This cancels a face sheet's second-order difference.
        designed = cost.fields(phasor(probes_rad))[0] - hole.field
        controller = instrument.controller(hole.surface_m)
        for _ in range(2):
            excess = model.fields(hole_rad + probes_rad)[0] - here[0] - designed
            probes_rad = np.clip(probes_rad - controller.solve(excess, -4.0), -bounds_rad, bounds_rad)
    surfaces_m = np.array([instrument.moved(hole.surface_m, probe_rad) for probe_rad in probes_rad])
    dominant, cross = np.array(model.fields(instrument.radians(surfaces_m))) - here
    lab.progress("Designing probes", 1, 1)
    return Candidates(surfaces_m, dominant, cross)


@step
def probe_crossed(
    lab: Lab,
    calibration: Calibration,
    hole: Hole,
    photons: float,
    candidate_count: int,
    probe_count: int,
    measure_dominant: bool,
    estimate: Callable[[tuple[Shot, ...]], Estimate],
) -> tuple[Shot, ...]:
    instrument = calibration.with_polarizers
    candidates = design_candidates(lab, instrument, hole, candidate_count)
    shots = take_shots(lab, calibration, hole, 0.0, [(-1, hole.surface_m)], photons)

    # The unprobed image is all that is known of the cross field: its size, but not its phase.
    image, variance = instrument.contrast(shots[0].exposure)
    floor = np.median(variance) * photons - np.median(image)
    other_light = max(float(floor), 1 / photons)
    leakage = lab.settings.polarizer.leakage + lab.settings.analyzer.leakage
    fields = allowed_fields(np.maximum(image, 1 / photons))
    terms = fisher_terms(
        fields, candidates.cross, leakage * intensity(hole.field + candidates.dominant) + other_light
    )
    given = fisher_terms(fields, np.zeros((1, image.size)), np.full((1, image.size), other_light))[:, 0]

    def take(numbers: list[int], visit: int) -> list[Shot]:
        probes = [(number, candidates.surfaces_m[number]) for number in numbers]
        taken = take_shots(lab, calibration, hole, 0.0, probes, photons, visit * measure_dominant)
        if measure_dominant:
            parallel_photons = _PARALLEL_ELECTRONS / float(intensity(candidates.dominant[numbers]).mean())
            taken += take_shots(lab, calibration, hole, PARALLEL_DEG, probes, parallel_photons, visit)
        return taken

    chosen = choose_probes(terms, given, probe_count)
    shots += take(chosen, 0)
    for visit in range(1, min(MAX_EXTRA_PROBES, candidate_count - probe_count) + 1):
        ambiguous = (estimate(tuple(shots)).flags & Flag.AMBIGUOUS) > 0
        if not ambiguous.any():
            break
        lab.log(f"{ambiguous.sum()} pixels have two solutions: taking one more probe.")
        cases = np.repeat(ambiguous, fields.shape[1])
        others = [number for number in range(candidate_count) if number not in chosen]
        so_far = (given + terms[:, chosen].sum(axis=1))[:, cases]
        chosen.append(others[choose_probes(terms[:, others][..., cases], so_far, 1)[0]])
        shots += take(chosen[-1:], visit)
    return tuple(shots)
