"""Keeping a hole dark for hours. Each look steers the star, and probes only if the hole has grown."""

import math
from dataclasses import dataclass, replace

import numpy as np

from labctl.arrays import RealArray
from labctl.engine import Lab, step
from labctl.errors import SaturationError
from labctl.instrument.calibrated import Calibration, Instrument
from labctl.sensing.control.pairwise import FieldBelief
from labctl.steps.exposing import shape_mirrors
from labctl.steps.hole.efc_loop import Digger, Hole, Position
from labctl.steps.hole.steering import Guide, Steered, find_guide, tilt_for
from labctl.steps.parameters import Holding

#: The hole is mended once it has used this share of the tolerance. The rest is for the next interval.
_TRIGGER = 0.5
#: A hole that mending left brighter than that is not probed again until it has grown by this factor.
_REGROWN = 1.2
#: Of steering, and of mending, in one look.
_MOST_STEPS = 6
#: The star is followed by a straight line through about this many looks, which averages the jitter.
_MEMORY = 9
#: A larger offset than this, in λ/D, is a jump: it is taken out whole, and the star is looked at again.
_JUMP_LAMBDA_OVER_D = 0.05
#: A stop or a pause is heeded this often between looks.
_NAP_S = 2.0


@dataclass(frozen=True)
class Look:
    """One row of the record."""

    #: From the start of the hold.
    time_s: float
    #: As the hole was found, before anything was corrected.
    contrast: float
    #: How far the star has drifted, (y, x); None if it is not steered.
    star_lambda_over_d: tuple[float, float] | None
    #: Exposures with a probe on the mirror.
    probes: int


@dataclass(frozen=True)
class _State:
    #: The mirror is at the sum of these two, as far as its limits allow.
    hole_m: RealArray
    tilt_m: RealArray
    #: The drift that the tilt cancels, and its growth from look to look, in λ/D along the mirror's axes.
    drift: RealArray
    rate: RealArray
    #: The darkest that the hole has been since it was last mended.
    floor: float


@dataclass(frozen=True)
class _Keeper:
    lab: Lab
    instruments: list[Instrument]
    hole: Hole
    guide: Guide | None
    #: The contrast beyond which the hole is mended.
    trigger: float

    def allowed(self, surface_m: RealArray) -> RealArray:
        return self.instruments[0].moved(surface_m, self.instruments[0].radians(0 * surface_m))

    def surface_m(self, state: _State) -> RealArray:
        return self.allowed(state.hole_m + state.tilt_m)

    def is_at_limits(self, state: _State) -> bool:
        more_m = 1.05 * self.surface_m(state)
        return not np.allclose(self.allowed(more_m), more_m, rtol=0, atol=0.01 * np.abs(more_m).max())

    def seen(self, state: _State) -> tuple[Digger, Position]:
        steered = [Steered.of(each, state.tilt_m) for each in self.instruments]
        digger, surface_m = Digger(self.lab, steered, self.hole.digging), self.surface_m(state)
        unknown = FieldBelief.around(0 * self.hole.field, 0.0)
        return digger, Position(tuple(each.visit(surface_m, unknown, state.floor) for each in digger.watches))

    def tilted(self, state: _State, drift: RealArray) -> _State:
        tilt_m = state.tilt_m + tilt_for(self.instruments[0], self.surface_m(state), -drift)
        return replace(state, tilt_m=tilt_m, drift=state.drift + drift)

    def centred(self, state: _State, number: int) -> _State:
        if self.guide is None:
            return state
        # What a least-squares line through this many even steps takes from the newest.
        count = min(number + 3, _MEMORY)
        tilt_gain, rate_gain = np.array([4 * count - 2, 6]) / (count * (count + 1))
        # The last look left the tilt half an interval ahead, and so it is now as far behind.
        state = self.tilted(state, state.rate / 2)
        for _ in range(_MOST_STEPS):
            offset = self.guide.offset(self.lab, self.instruments[0], self.surface_m(state))
            if np.hypot(*offset) < _JUMP_LAMBDA_OVER_D:
                return self.tilted(replace(state, rate=state.rate + rate_gain * offset), tilt_gain * offset)
            state = self.tilted(state, offset)
        return state

    def mended(self, state: _State) -> tuple[_State, int]:
        """Well under the trigger, unless a step makes the hole worse; and how many probes that took."""
        digger, best = self.seen(state)
        schedule, probes = self.hole.digging.regularisation, 0
        for regularisation in (*schedule, *schedule[-1:] * _MOST_STEPS)[:_MOST_STEPS]:
            if best.contrast <= (self.hole.contrast + self.trigger) / 2:
                break
            taken = sum(len(watch.exposures) for watch in digger.watches)
            best = digger.sensed(best, always=False)
            probes += sum(len(watch.exposures) for watch in digger.watches) - taken
            try:
                trial = digger.corrected(best, regularisation, is_stalled=True)
            except SaturationError:
                break
            if not trial.contrast < best.contrast:
                break
            best, state = trial, replace(state, hole_m=trial.surface_m - state.tilt_m)
        return replace(state, floor=best.contrast), probes


@step
def _look(lab: Lab, keeper: _Keeper, state: _State, number: int, start_s: float) -> tuple[_State, Look]:
    time_s, found = lab.bench_time_s() - start_s, keeper.seen(state)[1].contrast
    state, probes = keeper.centred(replace(state, floor=min(state.floor, found)), number), 0
    if found > (keeper.trigger if state.floor <= keeper.trigger else _REGROWN * state.floor):
        state, probes = keeper.mended(state)
    star = tuple(keeper.guide.on_camera(state.drift).tolist()) if keeper.guide else None
    state = keeper.tilted(state, state.rate / 2)
    shape_mirrors(lab, keeper.surface_m(state))
    return state, Look(time_s, found, star, probes)


def hold(lab: Lab, calibration: Calibration, hole: Hole, holding: Holding | None = None) -> list[Look]:
    """Keep the hole dark, with the polarizers as they were for it. Each look is kept, as `hold_look`."""
    holding = holding or Holding()
    instruments = [band.instrument(hole.polarizers_in) for band in calibration.each_band]
    guide = find_guide(lab, instruments[0], hole.surface_m)
    if guide is None:
        lab.warn(
            "The speckles around the star do not follow a tilt of the mirror, so the star is not steered, "
            "and only probes hold the hole. Look for a field stop, stray light or a mirror at its limits."
        )
    # The star may have gone anywhere by the time of a resume, and the next look finds it.
    lab.check_on_resume(None)
    limit, total_s = holding.tolerance * hole.contrast, 3600 * holding.hours
    keeper = _Keeper(lab, instruments, hole, guide, hole.contrast + _TRIGGER * (limit - hole.contrast))
    first = state = _State(hole.surface_m, 0 * hole.surface_m, np.zeros(2), np.zeros(2), hole.contrast)
    start_s, naps = lab.bench_time_s(), math.ceil(holding.interval_s / _NAP_S)
    looks: list[Look] = []
    shape_mirrors(lab, hole.surface_m)
    while True:
        for _ in range(naps):
            lab.clock.sleep(holding.interval_s / naps)
        state, look = _look(lab, keeper, state, len(looks), start_s)
        looks.append(look)
        lab.keep("hold_look", look)
        lab.report_contrast(len(hole.history) + len(looks) - 1, look.contrast)
        lab.progress("Holding the hole", int(min(look.time_s, total_s)), math.ceil(total_s))
        worst = max(each.contrast for each in looks)
        lab.summarize(
            hold_kept=worst <= limit and look.time_s >= total_s,
            hold_hours=look.time_s / 3600,
            hold_limit=limit,
            hold_worst_contrast=worst,
            hold_probes=sum(each.probes for each in looks),
            star_drift_lambda_over_d=look.star_lambda_over_d and math.hypot(*look.star_lambda_over_d),
        )
        is_spent = state.floor > limit and keeper.is_at_limits(state)
        if is_spent or look.time_s >= total_s:
            break
    lab.summarize(unheld_contrast=keeper.seen(first)[1].contrast)
    shape_mirrors(lab, keeper.surface_m(state))
    if is_spent:
        lab.warn(
            f"The hold ended after {look.time_s / 3600:.2g} of {holding.hours:g} hours: the mirror is at its "
            f"limits, with a tilt of {np.hypot(*state.drift):.2g} λ/D, and the hole is at {state.floor:.2e}. "
            "Centre the star with the bench's own optics, and start a new run."
        )
    elif over := sum(each.contrast > limit for each in looks):
        lab.warn(
            f"The hole was brighter than {limit:.2e} at {over} of {len(looks)} looks, and reached "
            f"{worst:.2e}. Unless a pause explains that, shorten interval_s or raise tolerance."
        )
    return looks
