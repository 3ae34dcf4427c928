"""Runs whose script was corrected, moved, or never a file."""

import shutil

import numpy as np
import pytest
from astropy.io import fits

from labctl.engine import Lab, step
from labctl.engine.runner import resume_run, run_procedure
from labctl.errors import InputError, RecordError
from labctl.records.folder import RunFolder
from tests.commands import labctl
from tests.engine.support import abort_at, write_script

SHOTS = """
@step
def shoot(lab) -> str:
    return lab.take_frame(1e-4).name
def procedure(lab, table: Path | None = None):
    names = [shoot(lab) for _ in range(3)]
    lab.summarize(names=names)
"""
NAMES = ["000001.fits", "000002.fits", "000003.fits"]


def test_a_corrected_script_is_accepted_once_and_reuses_the_finished_steps(small_bench, tmp_path, capsys):
    script, run = write_script(tmp_path, SHOTS.replace("summarize", "summarise")), tmp_path / "run"
    first = run_procedure(script, small_bench, out=run, report=False)
    assert "Did you mean summarize?" in first.error
    write_script(tmp_path, SHOTS + "    assert lab.attempt == 2")
    with pytest.raises(RecordError, match="--accept script"):
        resume_run(run)
    assert "AssertionError" in resume_run(run, accept=["script"], report=False).error
    assert "was corrected" in labctl("resume", run, "--no-report")
    summary = RunFolder(run).summary()
    assert (summary["names"], summary["run"]["frames"]) == (NAMES, 3)
    assert "summarise" in (run / "script.py").read_text()
    assert (run / "script-2.py").read_bytes() == script.read_bytes()


def test_a_correction_that_takes_other_steps_is_stopped(small_bench, tmp_path):
    run_procedure(
        write_script(tmp_path, SHOTS + "    1 / 0"), small_bench, out=tmp_path / "run", report=False
    )
    write_script(tmp_path, SHOTS.replace("shoot", "expose"))
    assert "now calls expose" in resume_run(tmp_path / "run", accept=["script"], report=False).error


def test_a_corrected_module_is_accepted(small_bench, tmp_path):
    (tmp_path / "mended_helper.py").write_text("SIZE = 0")
    script = write_script(tmp_path, f"import mended_helper{SHOTS}    1 / mended_helper.SIZE")
    run_procedure(script, small_bench, out=tmp_path / "run", report=False)
    (tmp_path / "mended_helper.py").write_text("SIZE = 1.0")
    assert resume_run(tmp_path / "run", accept=["script"], report=False).status == "completed"


def test_a_renamed_project_resumes_with_all_its_files(small_bench, tmp_path):
    project = tmp_path / "project"
    (project / "procedures").mkdir(parents=True)
    jones = np.zeros((2, 2, 2, 8, 8))
    jones[0, 0, 0] = jones[0, 1, 1] = 1
    fits.writeto(project / "pupil.fits", jones)
    (project / "lab.yaml").write_text(f"extends: {small_bench}\noptics: {{jones_pupil: pupil.fits}}")
    (project / "table.txt").write_text("1")
    (project / "procedures" / "moved_helper.py").write_text("")
    body = f"import moved_helper{SHOTS}    assert table.read_text() == '1'"
    options = {"parameters": {"table": project / "table.txt"}, "out": project / "runs" / "a"}
    script = write_script(project / "procedures", body)
    run_procedure(script, project / "lab.yaml", **options, **abort_at("step", 2))
    renamed = project.rename(tmp_path / "renamed")
    (renamed / "table.txt").write_text("2")
    with pytest.raises(RecordError, match=r"renamed.table\.txt has changed"):
        resume_run(renamed / "runs" / "a")
    (renamed / "table.txt").write_text("1")
    outcome = resume_run(renamed / "runs" / "a", report=False)
    assert (outcome.error, outcome.summary["names"], outcome.summary["warnings"]) == (None, NAMES, [])


def test_a_run_whose_script_is_gone_resumes_from_its_copy(small_bench, tmp_path):
    script = write_script(tmp_path, SHOTS, "mine.py")
    run_procedure(script, small_bench, out=tmp_path / "run", **abort_at("step", 2))
    shutil.copytree(tmp_path / "run", tmp_path / "second")
    script.rename(tmp_path / "other.py")
    summary = resume_run(tmp_path / "run", report=False).summary
    assert (summary["procedure"], summary["names"]) == ("mine", NAMES)
    assert "Completed" in labctl(
        "resume", tmp_path / "second", "--script", tmp_path / "other.py", "--no-report"
    )


@step
def shoot(lab: Lab) -> str:
    return lab.take_frame(1e-4).name


def few_shots(lab: Lab, count: int = 1) -> None:
    lab.summarize(names=[shoot(lab) for _ in range(count)], note="<b>")


def test_a_function_runs_resumes_and_shows_its_result(small_bench, tmp_path):
    first = run_procedure(
        few_shots, small_bench, parameters={"count": 3}, out=tmp_path, **abort_at("step", 2)
    )
    assert "Aborted" in first._repr_html_()
    assert all(f"def {name}(" in (tmp_path / "script.py").read_text() for name in ("shoot", "few_shots"))
    with pytest.raises(RecordError, match="procedure=the_function"):
        resume_run(tmp_path)
    outcome = resume_run(tmp_path, procedure=few_shots)
    assert (outcome.summary["procedure"], outcome.summary["names"]) == ("few-shots", NAMES)
    assert all(text in outcome._repr_html_() for text in ("Completed", "&lt;b&gt;", "The last frame"))
    with pytest.raises(InputError, match="no procedure"):
        run_procedure(None, small_bench)
