"""Nothing that a procedure keeps or returns vanishes, and a folder that looks empty counts as empty."""

import numpy as np
import pytest

from labctl.analysis.regressing.output import require_new_folder
from labctl.engine.runner import run_procedure
from labctl.errors import MeasurementError, RecordError
from labctl.records.folder import RunFolder
from tests.engine.support import abort_at, resume, write_script

SCANS = """
@step
def scan(lab, number: int) -> None:
    lab.keep("scan", [number, "before"])
    lab.take_frame(1e-4)
    lab.clock.sleep(1)
    lab.keep("scan", [number, "after"])

def procedure(lab):
    for number in range(3):
        scan(lab, number)
        lab.keep("scan", [number, "between"])
"""


@pytest.mark.parametrize(
    ("kind", "count"), [(None, 0), ("frame", 1), ("frame", 2), ("step", 2), ("frame", 3)]
)
def test_every_value_kept_under_one_name_is_there_once_whatever_was_resumed(
    small_bench, tmp_path, kind, count
):
    outcome = run_procedure(
        write_script(tmp_path, SCANS), small_bench, out=tmp_path / "run", **abort_at(kind, count)
    )
    assert (resume(outcome.folder) if kind else outcome).status == "completed"
    folder = RunFolder(outcome.folder)
    assert folder.load("scan") == [2, "between"]
    assert folder.load_all("scan") == [[n, when] for n in range(3) for when in ("before", "after", "between")]


def test_values_of_work_that_a_resume_does_again_are_replaced(small_bench, tmp_path):
    def procedure(lab):
        for number in range(2 if lab.attempt else 4):
            lab.keep("scan", [lab.attempt, number])
        if not lab.attempt:
            raise MeasurementError("a test")

    run_procedure(procedure, small_bench, out=tmp_path, report=False)
    assert resume(tmp_path, procedure=procedure).status == "completed"
    assert RunFolder(tmp_path).load_all("scan") == [[1, 0], [1, 1]]


@pytest.mark.parametrize(
    ("value", "figures"),
    [
        (
            {"answer": 42, "status": "fine", "self": 1, 3: np.float32(0.5), "list": [1]},
            {"answer": 42, "3": 0.5},
        ),
        (1.5, {"returned": 1.5}),
        ((1, "two"), {}),
    ],
)
def test_what_a_procedure_returns_is_kept(small_bench, tmp_path, value, figures):
    summary = run_procedure(lambda lab: value, small_bench, out=tmp_path, report=False).summary
    assert summary.items() >= (figures | {"status": "completed", "warnings": []}).items()
    assert RunFolder(tmp_path).load("returned") == value


def test_a_returned_value_that_cannot_be_stored_is_named_and_fails_nothing(small_bench, tmp_path):
    outcome = run_procedure(lambda lab: {"answer": 42, "lab": lab}, small_bench, out=tmp_path, report=False)
    assert (outcome.status, outcome.summary["answer"]) == ("completed", 42)
    assert "not kept: a Lab cannot be stored" in outcome.summary["warnings"][0]


@pytest.mark.parametrize("name", [".DS_Store", "._.DS_Store", "Thumbs.db", "desktop.ini", ".gitkeep"])
def test_a_desktops_litter_does_not_make_a_folder_used(small_bench, tmp_path, name):
    (tmp_path / name).write_text("litter")
    require_new_folder(tmp_path)
    (tmp_path / "notes.txt").touch()
    with pytest.raises(RecordError, match=r"holds notes\.txt"):
        run_procedure(lambda lab: None, small_bench, out=tmp_path)
    (tmp_path / "notes.txt").unlink()
    assert run_procedure(lambda lab: None, small_bench, out=tmp_path, report=False).status == "completed"
    assert (tmp_path / name).read_text() == "litter"
