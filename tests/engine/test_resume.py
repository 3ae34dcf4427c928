"""Going on after an abort, a failure, a power cut or a full disk."""

import errno
import json
import os
import shutil
import stat

import pytest

from labctl.bench.guard.stage import GuardedStage
from labctl.engine.runner import run_procedure
from labctl.errors import DeviceError, MeasurementError, RecordError
from labctl.records.folder import RunFolder
from labctl_simulators.devices import SimulatedStage
from tests.engine.support import (
    SURVEY,
    abort_at,
    actions,
    assert_survey_is_right,
    journal,
    resume,
    write_script,
)


def test_a_resume_restores_checks_and_repeats_nothing(stopped):
    before = journal(stopped)
    outcome = resume(stopped)
    assert_survey_is_right(outcome)
    after = journal(stopped)
    assert after[: len(before)] == before
    added = after[len(before) :]
    assert [entry["purpose"] for entry in added if entry["kind"] == "frame"] == ["check", "shot 4", "shot 5"]
    # No command of the replay reaches a device: there is one turn, to the last angle, and the light is last.
    restoring = added[: [entry["kind"] for entry in added].index("restored")]
    assert [entry["details"]["angle_deg"] for entry in restoring if entry.get("action") == "rotate"] == [93.0]
    assert actions(restoring)[-1] == ("laser", "set_emission")
    assert outcome.summary["run"]["resumes"] == 1


def test_a_failed_check_stops_the_resume_and_loses_nothing(stopped):
    (stopped / "bright").touch()
    outcome = resume(stopped)
    assert (outcome.status, outcome.error) == ("failed", "the hole is no longer dark.")
    (stopped / "bright").unlink()
    outcome = resume(stopped)
    assert_survey_is_right(outcome)
    assert outcome.summary["run"]["frames"] == 6 + 2


def test_the_main_procedure_does_not_trust_a_hole_that_has_drifted(small_bench, tmp_path):
    run_procedure("cross-polarization", small_bench, out=tmp_path, **abort_at("contrast", 6))
    # Another seed is another set of speckles.
    run = RunFolder(tmp_path)
    run.description_path.write_text(json.dumps(run.description() | {"seed": 1}))
    outcome = resume(tmp_path)
    assert isinstance(outcome.failure, MeasurementError) and "hole" in outcome.error
    assert not run.result_path.exists()


def test_a_homing_during_a_resume_is_never_forgotten(stopped, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(
            GuardedStage, "return_to", lambda stage, state: stage.role == "analyzer" and stage.home()
        )
        (stopped / "bright").touch()
        assert resume(stopped).status == "failed"
    (stopped / "bright").unlink()
    outcome = resume(stopped)
    assert outcome.status == "completed" and "The analyzer was homed again" in outcome.summary["warnings"][-1]


def test_a_power_cut_after_any_line(small_bench, tmp_path):
    whole = run_procedure(SURVEY, small_bench, parameters={"count": 1}, out=tmp_path / "whole", report=False)
    lines = (whole.folder / "journal.jsonl").read_bytes().splitlines(keepends=True)
    for kept in range(len(lines) + 1):
        folder = shutil.copytree(whole.folder, tmp_path / str(kept))
        (folder / "summary.json").unlink()
        following = b"".join(lines[kept : kept + 1])
        tail = (b"", following[:-1], following[:30], following[:30] + bytes(500))[kept % 4]
        (folder / "journal.jsonl").write_bytes(b"".join(lines[:kept]) + tail)
        assert_survey_is_right(resume(folder), count=1)
        assert (folder / "journal.jsonl").read_bytes().startswith(b"".join(lines[:kept]))


def test_damage_that_no_crash_explains_is_refused(stopped):
    path = stopped / "journal.jsonl"
    whole = path.read_bytes()
    path.write_bytes(whole.replace(b'"contrast": 0.1,', b'"contrast": 0.2,'))
    with pytest.raises(RecordError, match=r"damaged at line \d+"):
        resume(stopped)
    path.write_bytes(whole)
    stored = max((stopped / "steps").iterdir())
    stored.write_bytes(stored.read_bytes()[:-100])
    assert f"{stored} is damaged" in resume(stopped).error


def test_a_full_disk_at_any_write(small_bench, tmp_path, monkeypatch):
    real_fsync = os.fsync
    for room in range(1000):
        writes, benches, folder = iter(range(room)), [], tmp_path / str(room)

        def fsync(descriptor, writes=writes):
            if stat.S_ISREG(os.fstat(descriptor).st_mode) and next(writes, None) is None:
                raise OSError(errno.ENOSPC, "No space left on device")

        monkeypatch.setattr(os, "fsync", fsync)
        arguments = {"parameters": {"count": 1}, "out": folder, "report": False, "on_bench": benches.append}
        try:
            error = run_procedure(SURVEY, small_bench, **arguments).error
        except RecordError as refusal:
            error = str(refusal)
        if error is None:
            break
        assert "No space left on device" in error
        assert not benches[0].shared["simulation"].laser.is_emitting()
        monkeypatch.setattr(os, "fsync", real_fsync)
        has_begun = (folder / "run.json").exists()
        assert_survey_is_right(
            resume(folder) if has_begun else run_procedure(SURVEY, small_bench, **arguments), 1
        )
    assert 15 < room < 999


def test_a_procedure_that_takes_another_path_is_stopped(small_bench, tmp_path):
    body = """
    @step
    def dark(lab) -> int: return 1
    @step
    def flat(lab) -> int: return 2
    def procedure(lab):
        try:
            (flat if lab.attempt else dark)(lab)
        except LabctlError:
            return
        1 / 0
    """
    run_procedure(write_script(tmp_path, body), small_bench, out=tmp_path / "run", report=False)
    outcome = resume(tmp_path / "run")
    assert outcome.status == "failed" and "now calls flat where it called dark" in outcome.error


def test_readings_frames_and_caught_errors_between_steps_come_back(small_bench, tmp_path):
    body = """
    @step
    def refused(lab) -> None:
        lab.laser.set_power(7.0)
    @step
    def mark(lab) -> None: ...
    def procedure(lab):
        lab.laser.set_power(0.05)
        lab.laser.set_emission(True)
        frame = lab.take_frame(1e-3)
        seen = [lab.clock.now_s(), lab.monitor.read_power_w(), frame.counts.sum(), frame.power_w]
        seen.append(int(lab.camera.expose(1e-3, frame.region).counts.sum()))
        try:
            refused(lab)
        except LimitError as error:
            seen.append(str(error))
        mark(lab)
        lab.summarize(seen=seen)
        assert lab.attempt
    """
    noisy = {"simulation.monitor.relative_noise": 0.1}
    script = write_script(tmp_path, body)
    first = run_procedure(script, small_bench, overrides=noisy, out=tmp_path / "run", report=False)
    second = resume(first.folder)
    assert (first.status, second.status) == ("failed", "completed")
    assert second.summary["seen"] == first.summary["seen"] and len(second.summary["seen"]) == 6
    assert second.summary["run"]["frames"] == 2


@pytest.mark.parametrize(
    "handler", ["finally: park(lab)", "except DeviceError: park(lab); raise InputError('x')"]
)
def test_a_clean_up_step_does_not_make_a_failure_permanent(small_bench, tmp_path, monkeypatch, handler):
    body = f"""
    @step
    def first(lab) -> int: return lab.attempt
    @step
    def turn(lab) -> None: lab.analyzer.rotate(5.0)
    @step
    def park(lab) -> None: ...
    def procedure(lab):
        lab.summarize(first=first(lab))
        try: turn(lab)
        {handler}
    """

    def jam(stage, angle_deg):
        raise DeviceError("jammed")

    with monkeypatch.context() as patch:
        patch.setattr(SimulatedStage, "rotate", jam)
        outcome = run_procedure(write_script(tmp_path, body), small_bench, out=tmp_path / "run", report=False)
    assert outcome.status == "failed"
    outcome = resume(outcome.folder)
    assert (outcome.status, outcome.summary["first"]) == ("completed", 0)


def test_an_abort_inside_a_handler_keeps_the_handlers_steps(small_bench, tmp_path):
    body = """
    @step
    def refused(lab) -> None: lab.laser.set_power(7.0)
    @step
    def work(lab) -> int: return lab.attempt
    def procedure(lab):
        try:
            refused(lab)
        except LimitError:
            lab.summarize(attempts=[work(lab) for _ in range(3)])
    """
    run_procedure(write_script(tmp_path, body), small_bench, out=tmp_path / "run", **abort_at("step", 3))
    assert resume(tmp_path / "run").summary["attempts"] == [0, 0, 1]


def test_frames_that_were_judged_unusable_are_taken_again(small_bench, tmp_path):
    body = """
    @step
    def look(lab) -> int:
        lab.take_frame(1e-3)
        return lab.attempt
    @step
    def think(lab) -> None: ...
    def procedure(lab):
        attempts = [look(lab), look(lab)]
        think(lab)
        if not attempts[-1]:
            raise MeasurementError("no light")
        lab.summarize(attempts=attempts)
    """
    run_procedure(write_script(tmp_path, body), small_bench, out=tmp_path / "run", report=False)
    assert resume(tmp_path / "run").summary["attempts"] == [0, 1]
    assert len(RunFolder(tmp_path / "run").frame_names()) == 3
