"""Pause, abort, prompts and the emergency stop, from another thread."""

import queue
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from labctl.engine.control import Control
from labctl.engine.runner import resume_run, run_procedure
from labctl.errors import InputError, RecordError
from tests.engine.support import SURVEY, assert_survey_is_right, journal, write_script


@pytest.fixture
def start(small_bench, tmp_path):
    """Starts a run in a thread. Gives its future, and a function that waits for a kind of event or state."""
    controls = []

    def start(script, control):
        events = queue.SimpleQueue()
        controls.append(control)

        def wait_for(wanted):
            while wanted not in (event := events.get(timeout=60)):
                pass
            return event[2]

        def on_event(kind, data):
            events.put((kind, data.get("state"), data))

        arguments = {"out": tmp_path / "run", "control": control, "on_event": on_event, "report": False}
        return pool.submit(run_procedure, script, small_bench, **arguments), wait_for

    with ThreadPoolExecutor() as pool:
        yield start
        for control in controls:
            control.abort()


def test_a_pause_holds_between_steps_and_the_journal_names_who(start, tmp_path):
    control = Control()
    control.pause()
    future, wait_for = start(SURVEY, control)
    wait_for("paused")
    assert control.state == "paused"
    assert "step_started" not in [entry["kind"] for entry in journal(tmp_path / "run")]
    with pytest.raises(RecordError, match=r"in use by .*running survey"):
        resume_run(tmp_path / "run")
    control.resume("second operator")
    assert_survey_is_right(future.result())
    assert control.state == "finished"
    requests = [
        (each["action"], each["who"]) for each in journal(tmp_path / "run") if each["kind"] == "control"
    ]
    assert requests == [("paused", "engine"), ("resume", "second operator")]


def test_an_abort_ends_a_pause(start):
    control = Control()
    control.pause()
    future, wait_for = start(SURVEY, control)
    wait_for("paused")
    control.abort("operator")
    assert future.result().error == "stopped by operator"


def test_an_answer_is_asked_for_once(start, tmp_path):
    body = """
    @step
    def mark(lab) -> None: ...
    def procedure(lab):
        first = lab.ask("Which filter?")
        mark(lab)
        lab.summarize(first=first, second=lab.ask("Sure?"))
    """
    control = Control()
    with pytest.raises(InputError, match="not waiting"):
        control.answer("early")
    future, wait_for = start(write_script(tmp_path, body), control)
    assert wait_for("prompt")["text"] == control.prompt == "Which filter?"
    control.answer("red")
    wait_for("prompt")
    control.abort()
    assert future.result().status == "aborted"

    again = Control()
    outcome = resume_run(
        tmp_path / "run",
        control=again,
        on_event=lambda kind, _: kind == "prompt" and again.answer(""),
        report=False,
    )
    assert (outcome.summary["first"], outcome.summary["second"]) == ("red", "")


def test_a_step_overtaken_by_an_emergency_stop_is_not_stored(small_bench, tmp_path):
    """Its checkpoint would hold the safe state, and a resume would go on with a flat mirror."""
    benches = []

    def on_event(kind, data):
        if kind == "contrast" and data["iteration"] == 1:
            stopper = threading.Thread(target=lambda: (benches[0].emergency_stop(), benches[0].clear_stop()))
            stopper.start()
            stopper.join()

    outcome = run_procedure(
        SURVEY, small_bench, out=tmp_path, on_bench=benches.append, on_event=on_event, report=False
    )
    assert (outcome.status, outcome.error) == ("aborted", "emergency stop")
    assert_survey_is_right(resume_run(tmp_path, report=False))


def test_a_script_cannot_swallow_an_abort(small_bench, tmp_path):
    body = """
    @step
    def work(lab) -> None: ...
    def procedure(lab):
        lab.log("ready")
        for action in (lambda: work(lab), lambda: lab.laser.set_emission(True)):
            try:
                action()
            except BaseException:
                pass
    """
    control = Control()
    outcome = run_procedure(
        write_script(tmp_path, body),
        small_bench,
        out=tmp_path / "run",
        control=control,
        on_event=lambda kind, _: kind == "log" and control.abort(),
        report=False,
    )
    assert outcome.status == "aborted"
    assert "set_emission" not in [entry.get("action") for entry in journal(outcome.folder)]
