"""The `crossed` method, the paper's: large probes that stir the cross field behind a crossed analyzer."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from labctl.arrays import ComplexArray, RealArray
from labctl.bench.layout.geometry import live_actuators
from labctl.engine import Lab, step
from labctl.instrument.calibrated import PARALLEL_DEG, Calibration, Instrument
from labctl.instrument.reduction import Shot
from labctl.optics.mirror import phasor, radians_per_metre
from labctl.sensing.fields import intensity
from labctl.sensing.probes.choice import allowed_fields, choose_probes, fisher_terms
from labctl.sensing.probes.design import ProbeCost, design_probes
from labctl.sensing.regression.estimate import Estimate, Flag
from labctl.steps.hole.efc_loop import Hole
from labctl.steps.parameters import Probes
from labctl.steps.probing.analyzer_stop import (
    CROSS_GUESS,
    as_probes,
    passed_share,
    require_turning,
    take_shots,
)

MAX_PROBE_RAD = np.pi / 4
_START_RMS_RAD = 0.2
#: Probes added, one at a time, while any pixel has two solutions.
MAX_EXTRA_PROBES = 3
#: Mean photoelectrons in a pixel when a probe's dominant intensity is measured.
_PARALLEL_ELECTRONS = 3e4
#: An analyzer that passes this much, as at 2° from crossed, has its stage tested.
_OPEN_SHARE = 1.2e-3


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
    first_rad, second_rad = np.split(hole_rad, [instrument.flat_m.size])
    room_rad = mirror.max_stroke_m * radians_per_metre(lab.settings.optics.wavelength_m) - np.abs(first_rad)
    bounds_rad = np.clip(room_rad, 0, MAX_PROBE_RAD) * live_actuators(mirror)
    starts_rad = _START_RMS_RAD * np.random.default_rng(0).standard_normal((count, first_rad.size))
    probes_rad = design_probes(cost, starts_rad, bounds_rad)

    here = np.array(model.fields(hole_rad))[:, None]
    if mirror.surface == "face-sheet" and lab.settings.model is None:
        # The design assumes the paper's mirror. This cancels a face sheet's second-order difference.
        designed = cost.fields(phasor(probes_rad))[0] - hole.field
        controller = instrument.controller(hole.surface_m).first
        for _ in range(2):
            probed_rad = hole_rad + np.pad(probes_rad, ((0, 0), (0, second_rad.size)))
            excess = model.fields(probed_rad)[0] - here[0] - designed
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
    probes: Probes,
    *,
    measure_dominant: bool,
    estimate: Callable[[tuple[Shot, ...]], Estimate],
) -> tuple[Shot, ...]:
    instrument, photons = calibration.near_crossed, probes.photons
    candidates = design_candidates(lab, instrument, hole, probes.candidates)
    unprobed = as_probes(instrument, hole.surface_m, hole.field, [(-1, hole.surface_m)])
    shots = take_shots(lab, calibration, 0.0, unprobed, photons=photons)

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
        lab.progress("Probing", 0, 1)
        surfaces = [(number, candidates.surfaces_m[number]) for number in numbers]
        chosen = as_probes(instrument, hole.surface_m, hole.field, surfaces)
        taken = take_shots(lab, calibration, 0.0, chosen, photons=photons, visit=visit * measure_dominant)
        # The cross field can be no brighter than the whole of the hole's light.
        expected = _OPEN_SHARE + 2 * leakage + 2 * max(hole.contrast, CROSS_GUESS) / chosen[0].mean
        is_open = passed_share(calibration, taken[0], chosen[0]) > expected
        if measure_dominant:
            parallel_photons = _PARALLEL_ELECTRONS / float(intensity(candidates.dominant[numbers]).mean())
            taken += take_shots(lab, calibration, PARALLEL_DEG, chosen, photons=parallel_photons, visit=visit)
        if is_open:
            require_turning(lab, calibration, chosen[0])
        lab.progress("Probing", 1, 1)
        return taken

    chosen = choose_probes(terms, given, probes.count)
    shots += take(chosen, 0)
    for visit in range(1, min(MAX_EXTRA_PROBES, probes.candidates - probes.count) + 1):
        ambiguous = (estimate(tuple(shots)).flags & Flag.AMBIGUOUS) > 0
        if not ambiguous.any():
            break
        lab.detail(f"{ambiguous.sum()} pixels have two solutions: taking one more probe.")
        cases = np.repeat(ambiguous, fields.shape[1])
        others = [number for number in range(probes.candidates) if number not in chosen]
        so_far = (given + terms[:, chosen].sum(axis=1))[:, cases]
        chosen.append(others[choose_probes(terms[:, others][..., cases], so_far, 1)[0]])
        shots += take(chosen[-1:], visit)
    return tuple(shots)
