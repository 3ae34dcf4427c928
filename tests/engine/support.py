"""What the engine's tests share."""

import json
import textwrap
from pathlib import Path

from astropy.io import fits

from labctl.engine.control import Control
from labctl.engine.runner import resume_run
from labctl.records.folder import RunFolder

SURVEY = Path(__file__).parent / "scripts" / "survey.py"

PREAMBLE = """\
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal
import numpy as np
from pydantic import Field
from labctl.engine import Lab, step
from labctl.errors import *
"""


def write_script(folder, body, name="script.py"):
    path = folder / name
    path.write_text(PREAMBLE + textwrap.dedent(body))
    return path


def abort_at(kind, count):
    """Arguments that abort a run at the count-th event of a kind."""
    control, seen = Control(), []

    def on_event(event, data):
        seen.append(event)
        if event == kind and seen.count(kind) == count:
            control.abort("the test")

    return {"control": control, "on_event": on_event, "report": False}


def resume(folder, **arguments):
    return resume_run(folder, report=False, **arguments)


def journal(folder):
    """As any JSON reader would have it."""
    return [json.loads(line) for line in (Path(folder) / "journal.jsonl").read_text().splitlines()]


def actions(entries):
    return [(entry["role"], entry["action"]) for entry in entries if entry["kind"] == "device"]


def assert_survey_is_right(outcome, count=3):
    """The answer, the notes and the state of each frame are those of a run that nothing disturbed."""
    assert outcome.status == "completed", outcome.error
    summary, run = outcome.summary, RunFolder(outcome.folder)
    assert (summary["halfway_nm"], summary["height_nm"]) == (count, 2 * count)
    assert summary["warnings"] == ["sweep from 0", f"sweep from {count}"]
    assert summary["contrast"] == 10.0 ** -(2 * count - 1)
    assert {each["name"]: each["calls"] for each in summary["steps"]} == {
        "sweep": 2,
        "sweep/shoot": 2 * count,
    }
    for index, shot in enumerate(run.load("shots")):
        header = fits.getheader(run.frames_path / shot["frame"])
        assert (header["PURPOSE"], header["ANACMD"]) == (f"shot {index}", 90.0 + index)
        assert (header["POLIN"], header["ANAIN"], header["LASERON"], header["LASERPWR"]) == (1, 1, 1, 0.5)
        assert round(1e9 * run.surface_m(header["DMCMDID"]).max()) == index + 1
    assert [entry["n"] for entry in journal(run.path)] == list(range(len(journal(run.path))))
