"""What a resume does when the script, the bench or a file has changed or moved."""

import json
import shutil

import pytest

from labctl.bench.settings import BenchSettings
from labctl.engine.bookkeeping.provenance import Plan, describe_run
from labctl.engine.resuming.inputs import plan_resume
from labctl.engine.runner import run_procedure
from labctl.engine.scripting.scripts import load_script
from labctl.errors import InputError, RecordError
from labctl.records.folder import RunFolder
from tests.engine.support import (
    assert_survey_is_right,
    resume,
    write_script,
)


def test_a_changed_script_is_refused_with_its_line(stopped):
    script = stopped.parent / "survey.py"
    script.write_text(script.read_text().replace("set_power(0.5)", "set_power(0.6)"))
    with pytest.raises(RecordError, match=r"line \d+ was 'lab.laser.set_power.0.5.' and is now .*0\.6"):
        resume(stopped)
    shutil.copy(stopped / "script.py", script)
    assert_survey_is_right(resume(stopped))


def test_a_changed_bench_is_refused_with_its_key(stopped):
    bench = stopped.parent / "bench.yaml"
    original, summary = bench.read_text(), (stopped / "summary.json").read_bytes()
    bench.write_text(original + "mirror: {max_stroke_m: 450e-9}\n")
    with pytest.raises(RecordError, match=r"mirror.max_stroke_m was 5e-07 and is now 4.5e-07"):
        resume(stopped)
    with pytest.raises(InputError, match="only a device's option"):
        resume(stopped, accept=["mirror.max_stroke_m"])
    bench.unlink()
    with pytest.raises(RecordError, match="name it with --bench"):
        resume(stopped)
    assert (stopped / "summary.json").read_bytes() == summary
    moved = stopped.parent / "moved.yaml"
    moved.write_text(original + "# a comment changes nothing\n")
    assert_survey_is_right(resume(stopped, settings=moved))


def test_a_moved_connection_can_be_accepted_by_name(stopped):
    run = RunFolder(stopped)
    description = run.description()
    description["bench"]["laser"]["device"] = {"backend": "real", "port": "COM3"}
    run.description_path.write_text(json.dumps(description))
    description["bench"]["laser"]["device"]["port"] = "COM4"
    moved = BenchSettings.model_validate(description["bench"])
    with pytest.raises(RecordError, match=r"add --accept laser\.device\.port"):
        plan_resume(run, moved, [])
    planned = plan_resume(run, moved, ["laser.device.port"])
    assert (planned.plan.settings, planned.accepted) == (
        moved,
        ["laser.device.port was COM3 and is now COM4"],
    )


def with_mirror(folder, **device):
    bench = RunFolder(folder).description()["bench"]
    bench["mirror"]["device"] = device
    return BenchSettings.model_validate(bench)


def as_if_begun_on(folder, settings):
    run = RunFolder(folder)
    script = load_script(run.description()["script_source"])
    description = describe_run(Plan(script, settings, script.validate(), 0), "the test")
    run.description_path.write_text(json.dumps(description))
    return run


def test_a_remote_devices_key_may_be_renewed(stopped, tmp_path):
    key = tmp_path / "main-pc.key"
    key.write_text("revoked")
    settings = with_mirror(stopped, backend="remote", address="tcp://127.0.0.1:5750", key=str(key))
    run = as_if_begun_on(stopped, settings)
    key.write_text("renewed")
    assert plan_resume(run, settings, []).plan.settings == settings


def test_a_devices_file_may_move_but_not_change(stopped, tmp_path):
    flat, other, moved = (tmp_path / name for name in ("flat.fits", "other.fits", "moved.fits"))
    flat.write_text("one flat")
    other.write_text("another")
    run = as_if_begun_on(stopped, with_mirror(stopped, backend="real", flat=str(flat)))
    accept = ["mirror.device.flat", "mirror.device.mask"]
    for files in ({"flat": str(other)}, {"flat": str(flat), "mask": str(other)}):
        with pytest.raises(RecordError, match=r"other\.fits has changed"):
            plan_resume(run, with_mirror(stopped, backend="real", **files), accept)
    flat.rename(moved)
    settings = with_mirror(stopped, backend="real", flat=str(moved))
    assert plan_resume(run, settings, accept).accepted == [
        f"mirror.device.flat was {flat} and is now {moved}"
    ]


def test_a_changed_model_is_refused(stopped, monkeypatch):
    monkeypatch.setattr("labctl.instrument.nominal.MODEL_REVISION", -1)
    with pytest.raises(RecordError, match="the optical model has changed"):
        resume(stopped)


@pytest.mark.parametrize("changed", ["table.txt", "resume_helper.py"])
def test_a_changed_helper_or_input_file_is_refused(small_bench, tmp_path, changed):
    for name in ("table.txt", "resume_helper.py"):
        (tmp_path / name).write_text("# first")
    script = write_script(tmp_path, "import resume_helper\ndef procedure(lab, table: Path): 1 / 0")
    parameters = {"table": tmp_path / "table.txt"}
    folder = run_procedure(
        script, small_bench, parameters=parameters, out=tmp_path / "run", report=False
    ).folder
    (tmp_path / changed).write_text("# second")
    with pytest.raises(RecordError, match=f"{changed} has changed"):
        resume(folder)
