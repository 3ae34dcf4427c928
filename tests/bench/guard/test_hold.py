"""What a person has done at a device stands until a person says otherwise."""

import threading

import pytest
from astropy.io import fits

from labctl.bench.assembly import open_bench
from labctl.bench.loading import load_bench
from labctl.engine import Lab, step
from labctl.engine.control import Control
from labctl.engine.runner import resume_run, run_procedure
from labctl.errors import LimitError
from labctl.records.folder import RunFolder
from labctl.remote import Client
from labctl.steps.exposing import steady_frame
from tests.drivers.rigs import FILTERED, SMALL, emulated, served, wait_until
from tests.engine.support import write_script


def open_door_and_reset(laser):
    laser.open_door()
    laser.close_door()
    laser.store(0x32, b"\1")


ACTS = {
    "off": lambda laser: laser.press_off(),
    "door": open_door_and_reset,
    "knob": lambda laser: laser.turn_knob(0.02),
}


@pytest.fixture
def rig(tmp_path):
    with emulated(tmp_path) as rig:
        yield rig


def power(rack):
    return rack.path.bench.laser.power_fraction() * rack.laser.is_emitting


@step
def shoot(lab: Lab, fraction: float) -> str:
    return steady_frame(lab, lambda full_w: (fraction, 1e-3), (0, 0, 8, 8), "a shot").name


def night(lab: Lab) -> None:
    names = [shoot(lab, 0.05), shoot(lab, 0.08)]
    lab.laser.set_emission(False)
    lab.take_frame(1e-3, (0, 0, 8, 8))
    lab.keep("names", [*names, shoot(lab, 0.1)])


def run_night(rig, out, act, at_frame, answer=None):
    """Also returns the power at each event after the act, until a person has answered."""
    rack, settings = rig
    control, powers, kinds = Control(), [], []
    control.has_operator = answer is not None

    def on_event(kind, data):
        kinds.append(kind)
        if kind == "frame" and kinds.count("frame") == at_frame:
            act(rack.laser)
        if kinds.count("frame") >= at_frame and "prompt" not in kinds[:-1]:
            powers.append(power(rack))
        if kind == "prompt":
            control.answer(answer)

    return run_procedure(night, settings, out=out, control=control, on_event=on_event, report=False), powers


def assert_night_is_right(outcome):
    assert outcome.status == "completed", outcome.error
    assert ["without a command from labctl" in text for text in outcome.summary["warnings"]] == [True]
    run = RunFolder(outcome.folder)
    headers = [fits.getheader(run.frames_path / name) for name in run.load("names")]
    assert [(each["LASERON"], each["LASERPWR"]) for each in headers] == [(1, 0.05), (1, 0.08), (1, 0.1)]


@pytest.mark.parametrize(
    ("act", "at_frame"), [*((act, frame) for act in ACTS for frame in (1, 2)), ("knob", 3)]
)
def test_with_nobody_to_ask_a_run_stops_and_can_be_resumed(rig, tmp_path, act, at_frame):
    outcome, powers = run_night(rig, tmp_path / "run", ACTS[act], at_frame)
    assert outcome.status == "failed" and "without a command from labctl" in outcome.error
    assert max(powers) <= 0.02 * (act == "knob")
    assert_night_is_right(resume_run(outcome.folder, settings=rig[1], procedure=night, report=False))


@pytest.mark.parametrize("act", ACTS)
def test_a_person_s_yes_brings_the_light_back(rig, tmp_path, act):
    outcome, powers = run_night(rig, tmp_path / "run", ACTS[act], 1, answer="yes")
    assert max(powers) <= 0.02 * (act == "knob") and powers[-1] == 0.0
    assert_night_is_right(outcome)


@pytest.mark.parametrize("answer", ["", "no"])
def test_no_other_answer_does(rig, tmp_path, answer):
    outcome, _ = run_night(rig, tmp_path / "run", ACTS["off"], 1, answer)
    assert (outcome.status, outcome.summary["run"]["frames"]) == ("failed", 1)


def test_a_command_that_is_the_first_to_find_the_stop_waits_too(rig, tmp_path):
    rack, settings = rig
    control, asked_at = Control(), []
    control.has_operator = True

    def brighten(lab):
        shoot(lab, 0.05)
        rack.laser.turn_knob(0.02)
        lab.laser.set_power(0.08)
        lab.summarize(fraction=power(rack))

    def on_event(kind, data):
        if kind == "prompt":
            asked_at.append(power(rack))
            control.answer("yes")

    out = tmp_path / "run"
    outcome = run_procedure(brighten, settings, out=out, control=control, on_event=on_event, report=False)
    assert (asked_at, outcome.summary["fraction"]) == ([0.0], 0.08)


def test_a_stop_seen_between_frames_is_not_the_state_that_a_resume_restores(rig, tmp_path):
    rack, settings = rig

    @step
    def think(lab: Lab) -> None:
        rack.laser.press_off()
        wait_until(lambda: benches[0].hold.reason)

    def trusting(lab):
        shoot(lab, 0.05)
        think(lab)
        lab.summarize(power_w=lab.take_frame(1e-3, (0, 0, 8, 8)).power_w)

    benches = []
    outcome = run_procedure(trusting, settings, out=tmp_path / "run", on_bench=benches.append, report=False)
    assert outcome.status == "failed"
    resumed = resume_run(outcome.folder, settings=settings, procedure=trusting, report=False)
    assert resumed.summary["power_w"] > settings.monitor.min_power_w


def test_a_run_that_was_cut_off_while_it_asked_is_not_lit_by_a_resume(rig, tmp_path):
    """A server resumes such a run by itself after a restart."""
    rack, settings = rig
    control = Control()
    control.has_operator = True
    acts = {"frame": rack.laser.press_off, "prompt": control.abort}
    outcome = run_procedure(
        night,
        settings,
        out=tmp_path / "run",
        control=control,
        on_event=lambda kind, data: acts.get(kind, bool)(),
        report=False,
    )
    resumed = resume_run(outcome.folder, settings=settings, procedure=night, report=False)
    assert (outcome.status, resumed.status, resumed.summary["run"]["frames"]) == ("aborted", "failed", 1)


def test_a_stop_at_the_end_of_one_run_holds_the_next(rig, tmp_path):
    rack, settings = rig

    def lit_to_the_end(lab):
        shoot(lab, 0.05)
        rack.laser.press_off()

    first = run_procedure(lit_to_the_end, settings, out=tmp_path / "first", report=False)
    assert first.status == "completed" and "the laser went off" in first.summary["warnings"][0]
    second = run_procedure(night, settings, out=tmp_path / "second", report=False)
    assert (second.status, second.summary["run"]["frames"]) == ("failed", 0)
    with open_bench(settings) as bench:
        with pytest.raises(LimitError, match="clear_stop"):
            bench.laser.set_emission(True)
        bench.clear_stop()
    assert run_procedure(night, settings, out=tmp_path / "third", report=False).summary["warnings"] == []


def test_a_script_that_swallows_errors_cannot_light_it_again(rig, tmp_path):
    rack, settings = rig
    powers = []

    def stubborn(lab):
        shoot(lab, 0.05)
        rack.laser.open_door()
        for call in (lambda: lab.take_frame(1e-3), *[lambda: lab.laser.set_emission(True)] * 2):
            with pytest.raises(Exception, match="laser"):
                call()
            open_door_and_reset(rack.laser)
        powers.append(power(rack))

    assert run_procedure(stubborn, settings, out=tmp_path / "run", report=False).status == "failed"
    assert powers == [0.0]


@pytest.mark.parametrize(
    "stop", [lambda laser: laser.make_safe(), lambda laser: laser.set_emission(False)], ids=["safe", "off"]
)
def test_a_stop_from_another_thread_ends_the_run(tmp_path, stop):
    benches = []

    def stopped(lab):
        shoot(lab, 0.05)
        (thread := threading.Thread(target=stop, args=(benches[0].laser,))).start()
        thread.join()
        shoot(lab, 0.05)

    outcome = run_procedure(stopped, SMALL, out=tmp_path / "run", on_bench=benches.append, report=False)
    assert (outcome.status, outcome.summary["run"]["frames"]) == ("aborted", 1)


def test_a_server_lights_nothing_until_a_person_answers_or_resets(rig, tmp_path):
    rack, settings = rig
    (path := tmp_path / "bench.yaml").write_text(settings.model_dump_json(exclude_none=True))
    with served(tmp_path, path) as borrowed, Client(borrowed.laser.device.address, timeout_s=60.0) as client:
        client.laser.set_emission(True)
        rack.laser.press_off()
        client.laser.set_emission(False)
        with pytest.raises(LimitError, match="the laser went off"):
            client.laser.set_emission(True)
        job = client.submit("dark-hole")
        wait_until(lambda: client.status()["state"] == "waiting")
        assert not rack.laser.is_emitting
        client.answer("no")
        client.wait(job)
        client.reset()
        client.laser.set_emission(True)
        assert rack.laser.is_emitting


SHUTTER = """
class Shutter:
    is_open = False
    def describe(self): return "a shutter"
    def on_emission(self, on): self.is_open = on
    def get_state(self): return self.is_open
    def set_state(self, state): self.is_open = state
    def make_safe(self): self.is_open = False
    def close(self): pass
"""


@pytest.mark.parametrize(
    "undo",
    [
        lambda bench, lit: [bench.laser.set_emission(on) for on in (False, True)],
        lambda bench, lit: bench.restore(lit),
        lambda bench, lit: bench.devices["shutter"].set_state(True),
    ],
    ids=["follow", "restore", "call"],
)
def test_a_shutter_closed_by_hand_is_not_opened(tmp_path, undo):
    section = {"backend": "python", "file": str(write_script(tmp_path, SHUTTER)), "class": "Shutter"}
    with open_bench(load_bench(SMALL, {"devices.shutter": section})) as bench:
        shutter = bench.devices["shutter"]
        for on in (True, False, True):
            bench.laser.set_emission(on)
        lit = bench.state()
        shutter._device.set_state(False)
        with pytest.raises(LimitError, match="the shutter changed"):
            undo(bench, lit)
        assert shutter._device.get_state() is False


def test_a_filter_switched_off_by_hand_is_not_tuned_back(tmp_path):
    with emulated(tmp_path, FILTERED, filter="select") as (rack, settings), open_bench(settings) as bench:
        bench.filter.return_to(settings.band)
        rack.filter.store(0x30, b"\0")
        with pytest.raises(LimitError, match="the filter left its band"):
            bench.filter.return_to(settings.band)
        assert rack.filter.registers[0x30] == 0
        bench.clear_stop()
        bench.filter.return_to(settings.band)
        assert rack.filter.registers[0x30] == 1


@pytest.mark.parametrize("edges_nm", [(400, 840), (630, 652), (480, 500), (790, 810)])
def test_a_filter_left_beyond_the_limits_gets_no_light(tmp_path, edges_nm):
    limits = {"filter.max_width_m": 20e-9, "filter.min_wavelength_m": 5e-7, "filter.max_wavelength_m": 8e-7}
    with emulated(tmp_path, FILTERED | limits) as (rack, settings):
        for register, edge_nm in zip((0x34, 0x33), edges_nm, strict=True):
            rack.filter.store(register, (10 * edge_nm).to_bytes(2, "little"))
        with open_bench(settings) as bench:
            with pytest.raises(LimitError, match="set its band first"):
                bench.laser.set_emission(True)
            assert not rack.laser.is_emitting
            bench.filter.set_band(510e-9, 20e-9)
            bench.laser.set_emission(True)
            assert rack.laser.is_emitting
