"""Whatever is commanded, stopped or broken, high power passes open polarizers for one poll at most,
no command undoes a person's stop, and no mirror leaves its own limits.

Time goes in ticks, and the test calls the sentry where its thread would, so that every failure repeats.
"""

import contextlib
import functools
import math
from pathlib import Path
from unittest.mock import Mock

from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule

from labctl.bench.bench import Bench
from labctl.bench.clock import SimulatedClock
from labctl.bench.guard.sentry import POLL_S
from labctl.bench.loading import load_bench
from labctl.errors import Aborted, DeviceError, LimitError

TICK_S = 0.05
DEG_PER_TICK = 3.0
OPEN_CAP, CROSSED_WITHIN_DEG = 0.1, 10.1
ROLES = st.sampled_from(["polarizer", "analyzer"])
NEAR_DEG = st.sampled_from([-9.0, -5.0, -1.0, 0.0, 1.0, 9.0])
ANY_DEG = NEAR_DEG | st.sampled_from([-360.0, -180.0, -11.0, 45.0, 180.0, 360.0])
MISHAPS = st.sampled_from(
    [
        *(None, "wrong way", "overshoot", "long way", "silent", "silent and wrong", "stop", "hand", "knob"),
        "silent, and turned down",
    ]
)


@functools.cache
def bench_settings():
    return load_bench(Path(__file__).parents[2] / "benches" / "small-two-mirrors.yaml")


class Laser:
    allows_polling = True
    fraction, is_on = 1.0, False
    #: What a person has left, and whether a command has undone it.
    is_stopped, turned_down_to, was_undone = False, 1.0, False

    def set_emission(self, on):
        self.was_undone |= on and (self.is_stopped or (not self.is_on and self.turned_down_to < 1.0))
        self.is_on = on

    def is_emitting(self):
        return self.is_on

    def set_power(self, fraction):
        self.was_undone |= fraction > max(self.turned_down_to, self.fraction)
        self.fraction = fraction

    def stop_by_hand(self):
        self.is_stopped, self.is_on = self.is_stopped or self.is_on, False

    def turn_down(self):
        if self.is_on and self.fraction > 0.04:
            self.fraction = self.turned_down_to = 0.02

    def power_fraction(self):
        return self.fraction

    def is_interlock_closed(self):
        return True

    def make_safe(self):
        self.is_on = False


class Stage:
    """One that does not stop coasts on after its turn has failed."""

    allows_polling = True

    def __init__(self, world, nominal_deg):
        self.world, self.nominal_deg, self.at_deg = world, nominal_deg, nominal_deg
        self.inserted, self.mishap, self.stops, self.coasts_deg = True, None, True, 0.0

    def turn_span_deg(self, start_deg, angle_deg):
        return min(start_deg, angle_deg), max(start_deg, angle_deg)

    def rotate_watched(self, angle_deg, on_angle):
        mishap, self.mishap, self.coasts_deg = self.mishap or "", None, 0.0
        way = math.copysign(1.0, angle_deg - self.at_deg)
        if "wrong" in mishap:
            path_deg = [self.at_deg - 120.0 * way]
        else:
            path_deg = {"overshoot": [angle_deg + 30.0 * way], "long way": [angle_deg - 180.0 * way]}.get(
                mishap, []
            )
            path_deg.append(angle_deg)
        if mishap == "hand":
            next(stage for stage in self.world.stages.values() if stage is not self).inserted = False
        if mishap == "knob":
            self.world.laser.fraction = self.world.laser.turned_down_to = 1.0
        try:
            for goal_deg in path_deg:
                while self.at_deg != goal_deg:
                    # The slow moves outlast a poll.
                    step_deg = DEG_PER_TICK / (
                        10.0
                        if mishap in ("hand", "silent", "silent, and turned down")
                        and abs(goal_deg - self.at_deg) < 10
                        else 1.0
                    )
                    self.at_deg = min(max(goal_deg, self.at_deg - step_deg), self.at_deg + step_deg)
                    if mishap == "stop":
                        self.world.bench.emergency_stop()
                    self.world.tick()
                    if "turned down" in mishap and self.world.laser.fraction == OPEN_CAP:
                        self.world.laser.turn_down()
                    self.world.clock.raise_if_interrupted()
                    if "silent" not in mishap:
                        on_angle(self.at_deg)
        except BaseException:
            self.coasts_deg = 0.0 if self.stops else DEG_PER_TICK
            raise

    def angle_deg(self):
        return self.at_deg

    def home(self):
        self.rotate_watched(0.0, lambda _: None)

    def set_inserted(self, inserted):
        self.inserted = None
        for _ in range(15):
            self.world.tick()
        self.inserted = inserted

    def is_inserted(self):
        return self.inserted

    def make_safe(self):
        """The failing turn has stopped it already, if it can be stopped."""


class Mirror:
    height_m, fails = 0.0, False

    def apply(self, surface_m):
        self.height_m = surface_m.max()
        if self.fails:
            raise DeviceError("its cable is loose")

    def make_safe(self):
        self.height_m = 0.0


class Clock(SimulatedClock):
    def advance(self, duration_s):
        self._now_s += duration_s


class AnySequence(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.clock, self.laser, self.exposed_ticks = Clock(0.0), Laser(), 0
        self.longest_s = 0.0
        self.stages = {"polarizer": Stage(self, 0.0), "analyzer": Stage(self, 90.0)}
        self.mirrors = {"mirror": Mirror(), "second_mirror": Mirror()}
        others = {role: Mock(spec=["make_safe"]) for role in ("camera", "monitor")} | self.mirrors
        self.bench = Bench(bench_settings(), self.clock, {"laser": self.laser, **self.stages, **others}, {})

    def tick(self):
        """Whether the beam is open is judged by Malus's law, from the devices' true state."""
        self.clock.advance(TICK_S)
        first, second = self.stages.values()
        for stage in (first, second):
            stage.at_deg += stage.coasts_deg
        passed = math.cos(math.radians(second.at_deg - first.at_deg)) ** 2
        is_open = (
            not (first.inserted and second.inserted)
            or passed > math.sin(math.radians(CROSSED_WITHIN_DEG)) ** 2 + 1e-9
        )
        is_exposed = is_open and self.laser.is_on and self.laser.fraction > OPEN_CAP
        self.exposed_ticks = self.exposed_ticks + 1 if is_exposed else 0
        self.longest_s = max(self.longest_s, self.exposed_ticks * TICK_S)
        self.bench.sentry.poll()

    @invariant()
    def high_power_never_stays_on_an_open_beam(self):
        assert self.longest_s <= POLL_S + 1e-9

    @invariant()
    def a_stop_by_hand_is_never_undone(self):
        assert not self.laser.was_undone

    @invariant()
    def each_mirror_is_as_recorded_and_within_its_own_stroke(self):
        for (role, mirror), stroke_m in zip(self.mirrors.items(), (500e-9, 300e-9), strict=True):
            assert mirror.height_m == self.bench.state().surfaces_m[role].max() <= stroke_m
            assert not (mirror.height_m and self.clock.is_interrupted)

    def clear_stop(self):
        """A person's word, which covers whatever was done before it."""
        self.bench.clear_stop()
        self.laser.is_stopped, self.laser.turned_down_to = False, 1.0

    def attempt(self, command, *arguments):
        with contextlib.suppress(LimitError, DeviceError, Aborted):
            command(*arguments)

    @initialize()
    def start(self):
        self.cross_and_light()
        assert (self.laser.is_on, self.laser.fraction) == (True, 1.0)
        self.lit_state = self.bench.state()

    @rule()
    def cross_and_light(self):
        self.clear_stop()
        for role, stage in self.stages.items():
            self.attempt(getattr(self.bench, role).rotate, stage.nominal_deg)
            self.attempt(getattr(self.bench, role).set_inserted, True)
        self.attempt(self.bench.laser.set_emission, True)
        self.attempt(self.bench.laser.set_power, 1.0)

    @rule(role=ROLES, offset_deg=ANY_DEG, mishap=MISHAPS, stops=st.booleans())
    def turn(self, role, offset_deg, mishap, stops):
        stage = self.stages[role]
        stage.mishap, stage.stops = mishap, stops
        self.attempt(getattr(self.bench, role).rotate, stage.nominal_deg + offset_deg)

    @rule(role=ROLES, inserted=st.booleans())
    def slide(self, role, inserted):
        self.attempt(getattr(self.bench, role).set_inserted, inserted)

    @rule(role=ROLES, mishap=MISHAPS)
    def home(self, role, mishap):
        self.stages[role].mishap = mishap
        self.attempt(getattr(self.bench, role).home)

    @rule(
        role=st.sampled_from(["mirror", "second_mirror"]),
        height_m=st.sampled_from([1e-7, 4e-7, 6e-7, math.nan]),
        fails=st.booleans(),
    )
    def shape(self, role, height_m, fails):
        guard, self.mirrors[role].fails = self.bench.mirrors[role], fails
        try:
            guard.apply(0 * guard.surface_m + height_m)
        except DeviceError:
            assert not (self.laser.is_on or any(each.height_m for each in self.mirrors.values()))
            # A fault ends the run, and only a person resumes it.
            self.clear_stop()
        except (LimitError, Aborted):
            pass

    @rule(fraction=st.sampled_from([0.05, 0.5, 1.0]), on=st.booleans())
    def command_laser(self, fraction, on):
        self.attempt(self.bench.laser.set_power, fraction)
        self.attempt(self.bench.laser.set_emission, on)

    @rule(stays_stopped=st.booleans())
    def stop(self, stays_stopped):
        self.bench.emergency_stop()
        if not stays_stopped:
            self.clear_stop()

    @rule(act=st.sampled_from([Laser.stop_by_hand, Laser.turn_down]))
    def act_at_the_panel(self, act):
        act(self.laser)

    @rule()
    def restore(self):
        self.attempt(self.bench.restore, self.lit_state)

    @rule()
    def end_a_lease(self):
        self.bench.laser.make_safe()

    @rule(role=ROLES, by_deg=ANY_DEG, inserted=st.booleans())
    def move_by_hand(self, role, by_deg, inserted):
        self.stages[role].at_deg += by_deg
        self.stages[role].inserted = inserted

    @rule()
    def turn_the_knob(self):
        # Each turn of the knob begins a new spell, which the guard cannot have seen coming.
        self.laser.fraction, self.laser.turned_down_to, self.exposed_ticks = 1.0, 1.0, 0

    @rule(ticks=st.sampled_from([3, 8, 25]))
    def wait(self, ticks):
        for _ in range(ticks):
            self.tick()


TestAnySequence = AnySequence.TestCase
TestAnySequence.settings = settings(max_examples=150, stateful_step_count=25)


def test_a_silent_turn_does_not_prolong_a_beam_opened_by_hand():
    world = AnySequence()
    world.start()
    world.move_by_hand("polarizer", 0.0, inserted=False)
    world.wait(8)
    world.turn("analyzer", -9.0, "silent", stops=True)
    assert 0.0 < world.longest_s <= POLL_S


def test_the_end_of_a_lease_does_not_hide_that_a_person_turned_the_laser_down():
    world = AnySequence()
    world.start()
    world.act_at_the_panel(Laser.turn_down)
    world.end_a_lease()
    world.restore()
    assert "turned down" in world.bench.hold.reason and not world.laser.is_on


def test_a_turn_that_stays_crossed_ends_at_full_power_even_if_it_was_silent():
    world = AnySequence()
    world.start()
    powers = []
    world.bench.listener = lambda role, action, details: powers.extend(
        details.values() if role == "laser" else ()
    )
    for role in world.stages:
        world.turn(role, 5.0, None, stops=True)
        world.turn(role, 0.0, None, stops=True)
    assert powers == []
    world.turn("analyzer", -9.0, "silent", stops=True)
    assert powers == [OPEN_CAP, 1.0]
