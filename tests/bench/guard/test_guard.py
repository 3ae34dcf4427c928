"""The guard, in front of simulated devices that the tests look at and tamper with directly."""

import contextlib
import dataclasses
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from labctl.bench.assembly import open_bench
from labctl.bench.devices import Region
from labctl.bench.loading import load_bench
from labctl.errors import Aborted, DeviceError, LimitError, UnsafeError

REGION = Region(0, 0, 4, 4)
BENT_M = np.full((16, 16), 1e-8)


@pytest.fixture(scope="module")
def settings(small_bench):
    return load_bench(small_bench, {"mirror.settle_s": 0.5})


def cross_and_light(bench):
    bench.analyzer.rotate(90.0)
    bench.polarizer.set_inserted(True)
    bench.analyzer.set_inserted(True)
    bench.laser.set_power(1.0)
    bench.laser.set_emission(True)
    bench.mirror.apply(BENT_M)
    return bench.shared["simulation"]


@pytest.fixture
def bench(settings):
    with contextlib.suppress(UnsafeError), open_bench(settings) as bench:
        cross_and_light(bench)
        yield bench


@pytest.fixture
def inner(bench):
    return bench.shared["simulation"]


def is_safe(inner):
    return not inner.laser.is_emitting() and not inner.mirror.true_phases_rad.any()


def failing(error):
    def fail(*_):
        raise error

    return fail


@pytest.mark.parametrize(
    "command",
    [
        lambda bench: bench.mirror.apply(BENT_M * 1e3),
        lambda bench: bench.laser.set_power(1.01),
        lambda bench: bench.laser.set_power(-0.1),
        lambda bench: bench.laser.set_power(math.nan),
        lambda bench: bench.laser.set_power("0.1"),
        lambda bench: bench.laser.set_emission("false"),
        lambda bench: bench.analyzer.rotate(math.inf),
        lambda bench: bench.analyzer.rotate(1e4),
        lambda bench: bench.analyzer.set_inserted(None),
        lambda bench: bench.camera.expose(0.0, REGION),
        lambda bench: bench.camera.expose(11.0, REGION),
        lambda bench: bench.camera.expose(1.0, Region(-1, 0, 4, 4)),
        lambda bench: bench.camera.expose(1.0, Region(0, 53, 4, 4)),
        lambda bench: bench.camera.expose(1.0, Region(0, 0, 0, 4)),
        lambda bench: bench.camera.expose(1.0, (0, 0, 4.5, 4)),
    ],
)
def test_a_refused_command_changes_nothing(bench, inner, command):
    heard, phases_rad = [], inner.mirror.true_phases_rad
    bench.listener = lambda *event: heard.append(event)
    with pytest.raises(LimitError):
        command(bench)
    assert not heard
    assert inner.mirror.true_phases_rad is phases_rad
    assert (inner.laser.is_emitting(), inner.laser.power_fraction(), inner.analyzer.angle_deg()) == (
        True,
        1.0,
        90.0,
    )


@pytest.mark.parametrize(
    ("role", "action", "arguments", "power"),
    [
        ("analyzer", "rotate", (99.0,), 1.0),
        ("analyzer", "rotate", (101.0,), 0.1),
        ("analyzer", "rotate", (270.0,), 0.1),
        ("analyzer", "home", (), 0.1),
        ("analyzer", "set_inserted", (False,), 0.1),
        ("polarizer", "set_inserted", (False,), 0.1),
        ("polarizer", "rotate", (45.0,), 0.1),
    ],
)
def test_the_light_is_lowered_before_a_move_that_opens(bench, inner, role, action, arguments, power):
    powers = []
    move = getattr(getattr(inner, role), action)
    setattr(
        getattr(inner, role),
        action,
        lambda *given: (powers.append(inner.laser.power_fraction()), move(*given)),
    )
    getattr(getattr(bench, role), action)(*arguments)
    assert powers == [power]


ROLES = st.sampled_from(["polarizer", "analyzer"])
ANGLES = st.sampled_from([0.0, 9.0, -9.0, 81.0, 90.0, 99.0, 180.0, 270.0, -90.0]) | st.floats(-720, 720)
COMMANDS = st.one_of(
    st.tuples(ROLES, st.just("rotate"), ANGLES),
    st.tuples(ROLES, st.just("set_inserted"), st.booleans()),
    st.tuples(ROLES, st.just("home")),
    st.tuples(st.just("laser"), st.just("set_power"), st.sampled_from([0.05, 0.5, 1.0])),
    st.tuples(st.just("laser"), st.just("set_emission"), st.booleans()),
)


@pytest.fixture(scope="module")
def shared_bench(settings):
    with open_bench(settings) as bench:
        yield bench


@given(commands=st.lists(COMMANDS, max_size=12))
def test_no_order_of_commands_sends_high_power_through_open_polarizers(shared_bench, commands):
    shared_bench.polarizer.rotate(0.0)
    inner = cross_and_light(shared_bench)
    for role, action, *arguments in commands:
        for command in ((role, action, *arguments), ("laser", "set_power", 1.0)):
            with contextlib.suppress(LimitError):
                getattr(getattr(shared_bench, command[0]), command[1])(*command[2:])
            malus = math.cos(math.radians(inner.analyzer.true_axis_deg - inner.polarizer.true_axis_deg)) ** 2
            are_in = inner.polarizer.is_inserted() and inner.analyzer.is_inserted()
            assert inner.laser.power_fraction() <= 0.1 or (
                are_in and malus <= math.sin(math.radians(10.11)) ** 2
            )


def test_a_stage_or_knob_moved_by_hand_is_noticed(bench, inner):
    inner.analyzer.rotate(0.0)
    assert bench.analyzer.angle_deg() == 0.0
    assert (inner.laser.power_fraction(), bench.analyzer.commanded_deg) == (0.1, None)
    bench.laser.set_emission(False)
    inner.laser.set_power(0.9)
    bench.laser.set_emission(True)
    assert inner.laser.power_fraction() == 0.1


def test_a_stage_moved_by_hand_is_noticed_before_the_power_rises(bench, inner):
    bench.laser.set_power(0.05)
    inner.analyzer.set_inserted(False)
    with pytest.raises(LimitError, match="insert and cross"):
        bench.laser.set_power(1.0)
    assert inner.laser.power_fraction() == 0.05


@pytest.mark.parametrize(
    ("role", "method", "replacement", "command", "error"),
    [
        (
            "monitor",
            "read_power_w",
            failing(DeviceError("silent")),
            lambda b: b.monitor.read_power_w(),
            UnsafeError,
        ),
        ("monitor", "read_power_w", lambda: math.nan, lambda b: b.monitor.read_power_w(), UnsafeError),
        ("laser", "is_interlock_closed", lambda: False, lambda b: b.camera.expose(1.0, REGION), UnsafeError),
        ("laser", "set_power", lambda _: None, lambda b: b.analyzer.rotate(0.0), DeviceError),
        ("analyzer", "rotate", lambda _: None, lambda b: b.analyzer.rotate(91.0), DeviceError),
        ("analyzer", "set_inserted", lambda _: None, lambda b: b.analyzer.set_inserted(False), DeviceError),
        (
            "camera",
            "expose",
            failing(KeyError("a driver's bug")),
            lambda b: b.camera.expose(1.0, REGION),
            DeviceError,
        ),
    ],
)
def test_a_failure_ends_in_the_safe_state_and_names_its_device(
    bench, inner, role, method, replacement, command, error
):
    setattr(getattr(inner, role), method, replacement)
    with pytest.raises(error, match=f"^{role}: .*The bench is in its safe state"):
        command(bench)
    assert is_safe(inner)
    assert inner.analyzer.angle_deg() == 90.0


def test_an_exposure_waits_for_the_mirror_to_settle(bench):
    moved_s = bench.clock.now_s()
    bench.mirror.apply(BENT_M)
    assert bench.camera.expose(1e-3, REGION).started_s == pytest.approx(moved_s + 0.5, abs=1e-5)


def test_stale_frames_are_retaken_but_not_for_ever(bench, inner):
    expose, ages_s = inner.camera.expose, [1.0, 1.0, 0.0, *[100.0] * 10]

    def aged(*arguments):
        frame = expose(*arguments)
        return dataclasses.replace(frame, started_s=frame.started_s - ages_s.pop(0))

    inner.camera.expose = aged
    settled_s = bench.clock.now_s() + 0.5
    assert bench.camera.expose(1e-3, REGION).started_s >= settled_s
    with pytest.raises(DeviceError, match="4 frames in a row"):
        bench.camera.expose(1e-3, REGION)


def test_the_safe_state_tries_every_device_and_outlasts_a_failing_listener(bench, inner):
    inner.laser.make_safe = failing(DeviceError("unplugged"))
    bench.listener = failing(OSError("disk full"))
    assert bench.make_safe() == ["laser: unplugged"]
    assert not inner.mirror.true_phases_rad.any()


def test_a_stop_that_overtakes_a_command_wins_and_holds(bench, inner):
    bench.laser.set_emission(False)
    switch = inner.laser.set_emission
    inner.laser.set_emission = lambda on: (bench.emergency_stop(), switch(on))
    with pytest.raises(Aborted):
        bench.laser.set_emission(True)
    assert is_safe(inner)
    with pytest.raises(Aborted):
        bench.mirror.apply(BENT_M)
    bench.clear_stop()
    bench.mirror.apply(BENT_M)
    assert inner.mirror.true_phases_rad.all()


@pytest.mark.parametrize("error", [None, ValueError, KeyboardInterrupt, Aborted])
def test_every_way_out_is_safe(settings, error):
    with pytest.raises(error) if error else contextlib.nullcontext(), open_bench(settings) as bench:
        inner = cross_and_light(bench)
        if error:
            raise error
    assert is_safe(inner)


def test_a_bench_that_cannot_be_made_safe_says_so_on_the_way_out(settings):
    with pytest.raises(UnsafeError, match="NOT confirmed for: laser"), open_bench(settings) as bench:
        cross_and_light(bench).laser.make_safe = failing(DeviceError("unplugged"))


def test_restoring_brings_the_light_last_and_spares_a_stage_that_is_there(settings, bench, inner):
    state, actions = bench.state(), []
    with open_bench(settings) as fresh:
        fresh.listener = lambda role, action, _: actions.append(action)
        fresh.restore(state)
        assert actions[-2:] == ["set_power", "set_emission"]
        assert (fresh.state().analyzer, fresh.state().laser_power_fraction) == (state.analyzer, 1.0)
        np.testing.assert_array_equal(fresh.mirror.surface_m, BENT_M)
    bench.make_safe()
    inner.analyzer.rotate = inner.analyzer.set_inserted = failing(AssertionError("it moved"))
    bench.restore(state)
    assert inner.laser.is_emitting()
