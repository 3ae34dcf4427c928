"""Working near crossed: cycles of stops, what they say, and keeping the hole dark there."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from labctl.arrays import ComplexArray, RealArray
from labctl.engine import Lab, step
from labctl.instrument.calibrated import Calibration, Instrument
from labctl.instrument.reduction import Probing, Shot, measurement_as_taken, stage_sense
from labctl.sensing.control.efc import Controller
from labctl.sensing.fields import intensity
from labctl.sensing.photometry.flux import FluxReading
from labctl.sensing.regression.folding import Linear, solve_linear
from labctl.sensing.regression.stops import Extinction, Pairs
from labctl.steps.exposing import highest_power_w, tune
from labctl.steps.hole.efc_loop import Hole, correction
from labctl.steps.hole.pairwise_probing import pair_of_surfaces, pairs_needed
from labctl.steps.probing.analyzer_stop import Probe, as_probes, require_turning, take_shots
from labctl.steps.turning import turn_from_crossed, turning_stage

#: The probes with which the hole is found and mended near crossed.
SCOUT_CONTRAST = 4e-6
#: A darker hole than this adds nothing to the measurement.
_DARK_ENOUGH = 1e-10
_SETTLING_REGULARISATION = (-4.0, -4.0, -5.0, -5.0, -5.0, -5.0, -5.0, -5.0)
#: The longest that one look at the hole may take.
LOOK_S = 10.0
_ZERO_SEARCHES = 4


@dataclass(frozen=True)
class Station:
    """What stays the same while the hole is worked near crossed."""

    calibration: Calibration
    #: Its `near_crossed`, whose model is slow to build again.
    instrument: Instrument
    hole: Hole
    controller: Controller
    photons_per_s: float
    flux: tuple[FluxReading, ...] = ()

    @property
    def scout_deg(self) -> float:
        """An angle whose reference wave stands well above the leakage."""
        settings = self.instrument.settings
        leakage = settings.polarizer.leakage + settings.analyzer.leakage
        return round(float(np.clip(np.degrees(3 * np.sqrt(leakage)), 1.0, 4.0)), 2)

    def centred(self, zero_deg: float) -> "Station":
        return replace(self, calibration=replace(self.calibration, zero_deg=zero_deg))

    def probes(self, surface_m: RealArray, contrast: float, pairs: int = 0) -> list[Probe]:
        """Each pair in turn. There are at least as many as the hole needs."""
        surfaces = [
            (number, probed_m)
            for number in range(max(pairs, pairs_needed(self.instrument)))
            for probed_m in pair_of_surfaces(self.instrument, self.controller, surface_m, number, contrast)
        ]
        return as_probes(self.instrument, surface_m, self.hole.field, surfaces)

    def probing(self, surface_m: RealArray, shots: Sequence[Shot]) -> Probing:
        return Probing(
            method="offset",
            surface_m=surface_m,
            pixels=self.instrument.pixels,
            dominant=self.hole.field,
            shots=tuple(shots),
            camera=self.instrument.camera,
            response=self.instrument.response,
            fit_dominant=True,
            fit_angle=True,
            flux=self.flux,
        )

    def solved(
        self, surface_m: RealArray, shots: Sequence[Shot], extinction: Extinction | None = None
    ) -> Linear:
        return solve_linear(
            Pairs(measurement_as_taken(self.probing(surface_m, shots), self.instrument)), extinction
        )

    def coherent(self, field: ComplexArray, noise: float) -> tuple[float, float]:
        """A field's mean intensity, less that of its noise, and the noise that was taken off.

        Pixels oversample the hole, so most of their noise is no field that light can have.
        """
        basis = self.instrument.model.basis
        floor = noise * basis.shape[1] / len(basis)
        return float(intensity(field @ basis.conj()).sum()) / len(basis) - floor, floor

    def mended(
        self, surface_m: RealArray, field: ComplexArray, regularisation: float
    ) -> tuple[RealArray, ComplexArray]:
        """The surface that cancels this field, and the change that it makes."""
        return correction(self.instrument, self.controller, surface_m, field, regularisation)


def station_for(lab: Lab, calibration: Calibration, hole: Hole) -> Station:
    instrument = calibration.near_crossed
    tune(lab, instrument)
    photons_per_s = _crossed_power_w(lab, calibration.crossed_deg) * instrument.photons_per_joule
    return Station(calibration, instrument, hole, instrument.controller(hole.surface_m), photons_per_s)


@step
def _crossed_power_w(lab: Lab, crossed_deg: float) -> float:
    turn_from_crossed(lab, crossed_deg, lab.settings.analyzer.open_beyond_deg / 2)
    return highest_power_w(lab)


def look(
    lab: Lab,
    station: Station,
    surface_m: RealArray,
    angles_deg: Sequence[float],
    photons: float,
    visit: int = 0,
) -> list[Shot]:
    """A quick cycle with this much light in all, which does not enter the result."""
    probes = station.probes(surface_m, SCOUT_CONTRAST)
    each = min(photons, LOOK_S * station.photons_per_s) / (len(angles_deg) * len(probes))
    return [
        shot
        for angle_deg in angles_deg
        for shot in take_shots(
            lab, station.calibration, angle_deg, probes, photons=each, visit=visit, purpose="scouting"
        )
    ]


@step
def find_zero(lab: Lab, station: Station, surface_m: RealArray) -> float:
    """`Calibration.zero_deg`: the angle either side of which the probes are equally bright."""
    angle_deg, sense = min(3 * station.scout_deg, 8.0), stage_sense(lab.settings)
    for _ in range(_ZERO_SEARCHES):
        shots = look(lab, station, surface_m, (angle_deg, -angle_deg), 1e12)
        plus, minus = sense * np.degrees(station.solved(surface_m, shots).stops.angle_rad)
        # The flux scale may be off by a few times on a bench that was not calibrated.
        if not 1 / 2 < (plus - minus) / (2 * angle_deg) < 2:
            require_turning(lab, station.calibration, station.probes(surface_m, SCOUT_CONTRAST)[0])
        error_deg = float(angle_deg * (plus + minus) / max(plus - minus, 1e-9))
        station = station.centred(station.calibration.zero_deg - error_deg)
        if abs(error_deg) < angle_deg / 3:
            break
        lab.detail(f"The light puts crossed {-error_deg:+.2f}° from where the {turning_stage(lab)} had it.")
    return station.calibration.zero_deg


@dataclass(frozen=True)
class Settled:
    surface_m: RealArray
    #: The dominant field at crossed, and its mean intensity.
    field: ComplexArray
    contrast: float


@step
def settle(lab: Lab, station: Station, surface_m: RealArray) -> Settled:
    """Dig the dominant field at crossed. The difference between ±θ shows it, free of the cross field.

    A hole that is held is only looked at.
    """
    angle_deg, goal = station.scout_deg, max(station.hole.digging.target_contrast, _DARK_ENOUGH)
    rounds = min(len(_SETTLING_REGULARISATION), station.hole.digging.max_iterations)
    rounds *= not station.hole.is_held
    basis = station.instrument.model.basis
    # Enough light for the noise in the hole's modes to be a quarter of the goal.
    photons = 4 * basis.shape[1] / len(basis) / (goal * np.radians(angle_deg) ** 2)
    best: Settled | None = None
    for done in range(rounds + 1):
        lab.progress("Mending the hole near crossed", done, rounds + 1)
        shots = look(lab, station, surface_m, (angle_deg, -angle_deg), photons)
        cycles = station.solved(surface_m, shots).cycles
        contrast, floor = station.coherent(cycles.dominant[0], cycles.dominant_noise[0])
        now, before = (
            Settled(surface_m, basis @ (cycles.dominant[0] @ basis.conj()), max(contrast, floor / 10)),
            best,
        )
        best = now if before is None or contrast < before.contrast else before
        if contrast < max(goal, floor) or (before and contrast > 0.7 * before.contrast) or done == rounds:
            break
        surface_m, _ = station.mended(surface_m, now.field, _SETTLING_REGULARISATION[done])
    lab.progress("Mending the hole near crossed", rounds + 1, rounds + 1)
    assert best is not None
    lab.detail(f"Near crossed, the hole's dominant field has a contrast of {best.contrast:.1e}.")
    return best
