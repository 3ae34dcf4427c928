"""The guard and the real drivers, at full power, with stages that do not do as they are told."""

import math
import time

import pytest

from labctl.errors import DeviceError, UnsafeError
from labctl_simulators.emulators.wire import Fault
from tests.drivers.rigs import wait_until


@pytest.fixture
def crossed(lit):
    def open_crossed(analyzer, crossed_deg=90.0):
        rack, bench = lit(analyzer=f"{analyzer}+ell9", overrides={"analyzer.crossed_deg": crossed_deg})
        bench.analyzer.rotate(crossed_deg)
        bench.polarizer.set_inserted(True)
        bench.analyzer.set_inserted(True)
        bench.laser.set_power(1.0)
        return rack, bench

    return open_crossed


def power(rack):
    return rack.path.bench.laser.power_fraction() * rack.laser.is_emitting


def powers_at_moves(rack):
    powers, motor = [], rack.motors["analyzer rotator"]
    start = motor.start
    motor.start = lambda *arguments: (powers.append(power(rack)), start(*arguments))
    return powers


@pytest.mark.parametrize("model", ["k10cr1", "esp301"])
def test_a_rotator_that_runs_the_wrong_way_is_stopped_after_the_light_goes_off(crossed, model):
    rack, bench = crossed(model)
    motor, powers = rack.motors["analyzer rotator"], []
    motor.runs_away_per_s, stop = 10.0, motor.stop
    motor.stop = lambda: (powers.append(power(rack)), stop())
    with pytest.raises(DeviceError, match=r"analyzer: it reached 9\d\.\d+° in a turn.*in its safe state"):
        bench.analyzer.rotate(89.0)
    assert not motor.is_moving
    assert set(powers) == {0.0}


def test_a_rotator_that_gives_no_positions_is_dimmed_while_it_lasts(crossed):
    rack, bench = crossed("ell14")
    motor, powers = rack.motors["analyzer rotator"], []
    motor.extra_time_s = 1.5
    rack.controllers["analyzer rotator"].wire.later(1.4, lambda: powers.append(power(rack)))
    bench.analyzer.rotate(91.0)
    assert [*powers, power(rack)] == [0.1, 1.0]


@pytest.mark.parametrize("model", ["kdc101", "esp301"])
def test_a_whole_turn_by_hand_is_unwound_in_low_light(crossed, model):
    rack, bench = crossed(model)
    with bench._supervisor.light_lock:
        rack.motors["analyzer rotator"].move_by_hand(450.0)
    powers = powers_at_moves(rack)
    bench.analyzer.rotate(91.0)
    assert powers == [0.1]


def test_the_overshoot_that_takes_up_backlash_is_part_of_the_path(crossed):
    rack, bench = crossed("kdc101")
    powers = powers_at_moves(rack)
    for angle_deg in (81.5, 99.5, 80.5):
        bench.analyzer.rotate(angle_deg)
    assert powers == [1.0, 1.0, 0.1]


def test_an_ell14_stays_within_one_turn_and_goes_round_only_once_in_low_light(crossed):
    rack, bench = crossed("ell14", crossed_deg=358.0)
    powers = powers_at_moves(rack)
    for angle_deg in (363.0, 353.0, 363.0, 448.0):
        bench.laser.set_power(1.0)
        bench.analyzer.rotate(angle_deg)
        assert bench.analyzer.angle_deg() == pytest.approx(angle_deg, abs=0.01)
        assert rack.motors["analyzer rotator"].position == pytest.approx(angle_deg - 360.0, abs=0.01)
    assert powers == [0.1, 1.0, 1.0, 0.1]


def test_a_stage_or_a_knob_moved_between_commands_is_noticed(crossed):
    rack, bench = crossed("esp301")
    rack.motors["polarizer inserter"].move_by_hand(0.0)
    wait_until(lambda: power(rack) == 0.1)
    time.sleep(0.05)
    rack.laser.turn_knob(0.8)
    wait_until(lambda: power(rack) == 0.1)
    assert bench.state().polarizer.inserted is False


def test_a_stage_that_falls_silent_between_commands_ends_the_light_and_the_next_command(crossed):
    rack, bench = crossed("esp301")
    wire = rack.controllers["analyzer rotator"].wire
    wire.faults = [Fault("drop", times=math.inf)]
    wait_until(lambda: not rack.laser.is_emitting)
    wire.faults = []
    with pytest.raises(UnsafeError, match="analyzer: no ESP301"):
        bench.camera.expose(1e-3, (0, 0, 4, 4))
