"""A run that an earlier release began goes on after an upgrade."""

from pathlib import Path

from labctl.engine.control import Control
from labctl.engine.runner import resume_run
from labctl.engine.scripting import scripts
from tests.steps.running import run


def test_a_built_in_procedure_that_has_changed_goes_on_from_the_runs_own_copy(tmp_path, monkeypatch):
    control = Control()
    folder, summary = run(
        tmp_path / "run",
        procedure="dark-hole",
        control=control,
        on_event=lambda kind, _: kind == "contrast" and control.abort(),
    )
    assert summary["status"] == "aborted"
    shipped, changed = scripts.script_paths()["dark-hole"], tmp_path / "dark_hole.py"
    changed.write_text(Path(shipped).read_text("utf-8") + "\nraise RuntimeError\n", "utf-8")
    monkeypatch.setattr("labctl.engine.resuming.inputs.script_paths", lambda *_: {"dark-hole": changed})
    monkeypatch.setattr(scripts, "script_paths", lambda *_: {"dark-hole": changed})
    outcome = resume_run(folder.path, report=False)
    assert outcome.status == "completed", outcome.error
