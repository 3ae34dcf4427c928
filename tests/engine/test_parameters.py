"""A dataclass of parameters, taken whole."""

import json

import pytest

from labctl.engine.runner import plan_run, resume_run, run_procedure
from labctl.engine.scripting.scripts import load_script
from labctl.errors import InputError
from tests.engine.support import abort_at, write_script

SCAN = """
from dataclasses import field
from labctl.engine import Flat

@dataclass(frozen=True)
class Scan:
    step_deg: Annotated[float, Field(gt=0, description="Between points.")] = 1.0
    count: Annotated[int, Field(ge=2, alias="points")] = 7
    extra: tuple[float, ...] = field(default_factory=tuple)
    hidden: Annotated[bool, Field(exclude=True)] = True

    def __post_init__(self):
        if self.step_deg * self.count > 360:
            raise ValueError("the scan is longer than a turn.")

@step
def rest(lab: Lab) -> None: ...
"""
BODY = """
    rest(lab)
    rest(lab)
    lab.summarize(scan=repr(scan))
"""


def scan_script(folder, arguments="scan: Annotated[Scan, Flat], split: bool = False", more=""):
    return write_script(folder, f"{SCAN}\n{more}\ndef procedure(lab, {arguments}):{BODY}")


def test_fields_are_parameters_everywhere_and_the_function_gets_the_instance(small_bench, tmp_path):
    check = "def check(settings, parameters): assert parameters['points'] == 3 and 'scan' not in parameters"
    outcome = run_procedure(
        scan_script(tmp_path, more=check),
        small_bench,
        parameters={"points": 3},
        overrides={"procedures.script.step_deg": 0.5},
        out=tmp_path / "run",
        **abort_at("step", 1),
    )
    stored = json.loads((outcome.folder / "run.json").read_text())["parameters"]
    assert outcome.status == "aborted"
    assert stored == {"step_deg": 0.5, "points": 3, "extra": [], "split": False}
    summary = resume_run(outcome.folder, report=False).summary
    assert summary["scan"] == "Scan(step_deg=0.5, count=3, extra=(), hidden=True)"


def test_the_schema_is_that_of_separate_parameters(tmp_path):
    separate = """
        step_deg: Annotated[float, Field(gt=0, description="Between points.")] = 2.0,
        points: Annotated[int, Field(ge=2)] = 7, extra: tuple[float, ...] = ()"""
    whole = load_script(scan_script(tmp_path, "scan: Annotated[Scan, Flat] = Scan(2.0, hidden=False)"))
    assert whole.describe() == load_script(scan_script(tmp_path, separate)).describe()
    assert whole.signature.arguments(whole.validate())["scan"].hidden is False


def test_without_the_mark_a_dataclass_is_one_parameter(tmp_path):
    script = load_script(scan_script(tmp_path, "scan: Scan"))
    assert script.signature.arguments(script.validate(None, {"scan": {"step_deg": 2}}))["scan"].step_deg == 2


@pytest.mark.parametrize(
    ("given", "message"),
    [({"points": 1}, "points"), ({"count": 3}, "count"), ({"points": 400}, "longer than a turn")],
)
def test_bad_values_are_refused_before_the_run(small_bench, tmp_path, given, message):
    with pytest.raises(InputError, match=message):
        plan_run(scan_script(tmp_path), small_bench, parameters=given)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("scan: Annotated[Scan, Flat], points: int = 1", "scan.count and the parameter points are both"),
        ("a: Annotated[Scan, Flat], b: Annotated[Scan, Flat]", "a.step_deg and b.step_deg"),
        ("scan: Annotated[int, Flat]", "must be a dataclass"),
        ("scan: Annotated[Scan, Flat] | None = None", "must be a dataclass"),
        ("scan: Annotated[Scan, Flat] = None", "must be a Scan"),
    ],
)
def test_a_mistaken_signature_is_refused(tmp_path, arguments, message):
    with pytest.raises(InputError, match=message):
        load_script(scan_script(tmp_path, arguments))
