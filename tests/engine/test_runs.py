"""A run from its checks to its folder."""

import datetime
import hashlib
import json

import numpy as np
import pytest
from astropy.io import fits

import labctl.report
from labctl.bench.assembly import open_bench
from labctl.bench.loading import load_bench
from labctl.engine.runner import resume_run, run_procedure
from labctl.engine.scripting.scripts import list_scripts, load_script
from labctl.errors import DeviceError, InputError, RecordError
from labctl.records.folder import RunFolder
from labctl_simulators.devices import SimulatedLaser, SimulatedMonitor
from tests.engine.support import SURVEY, actions, assert_survey_is_right, journal, write_script


def test_the_folder_records_what_was_run(small_bench, tmp_path):
    outcome = run_procedure(SURVEY, small_bench, seed=7, out=tmp_path / "run")
    assert_survey_is_right(outcome)
    run = json.loads((outcome.folder / "run.json").read_text())
    assert (run["format_version"], run["seed"], run["parameters"]) == (1, 7, {"count": 3})
    assert run["script_hash"] == hashlib.sha256(SURVEY.read_bytes()).hexdigest()
    assert run["bench"] == load_bench(small_bench).model_dump(mode="json")
    assert json.loads((outcome.folder / "summary.json").read_text()) == outcome.summary
    assert (outcome.folder / "report.html").exists()
    commands = actions(journal(outcome.folder))
    assert [commands.count(each) for each in (("mirror", "apply"), ("monitor", "read_power_w"))] == [6, 12]
    assert commands[-1] == ("bench", "make_safe")


def test_a_frame_has_the_state_of_the_bench_in_its_header(small_bench, tmp_path):
    events = []
    outcome = run_procedure(
        SURVEY, small_bench, out=tmp_path, on_event=lambda *e: events.append(e), report=False
    )
    with fits.open(tmp_path / "frames" / "000002.fits") as units:
        units.verify("exception")
        header, counts = units[0].header, units[0].data
        assert np.array_equal(counts, [data for kind, data in events if kind == "frame"][1]["counts"])
    assert (header["NAXIS1"], header["NAXIS2"], header["ROICOL"], header["ROIROW"]) == (9, 6, 5, 3)
    assert (header["CRPIX1"], header["CRPIX2"]) == (28 - 5 + 1, 24 - 3 + 1)
    expected = {"EXPTIME": 1e-3, "BUNIT": "adu", "GAIN": 1.0, "FRAMENO": 2, "WAVELEN": 1e-6, "ANAANG": 91.0}
    assert {key: header[key] for key in expected} == expected
    assert header["SIMULATE"] is True and header["POWER"] > 0
    assert header["RUNID"] == RunFolder(outcome.folder).description()["run_id"]
    moment = datetime.datetime.fromisoformat(header["DATE-OBS"] + "+00:00")
    assert moment.timestamp() == pytest.approx(header["UNIXSTRT"], abs=1e-5)


def test_one_seed_gives_the_same_frames(small_bench, tmp_path):
    def counts(name, seed):
        drifting = {"simulation.laser.power_drift": 0.05}
        run_procedure(SURVEY, small_bench, seed=seed, overrides=drifting, out=tmp_path / name, report=False)
        return RunFolder(tmp_path / name).frame("000006.fits").counts

    assert np.array_equal(counts("a", 1), counts("b", 1))
    assert not np.array_equal(counts("c", 2), RunFolder(tmp_path / "a").frame("000006.fits").counts)


def test_nothing_is_overwritten(small_bench, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    first, second = (run_procedure(SURVEY, small_bench, report=False).folder for _ in range(2))
    assert first != second and first.parent == second.parent == tmp_path / "runs"
    before = (first / "journal.jsonl").read_bytes()
    with pytest.raises(RecordError, match="never overwritten"):
        run_procedure(SURVEY, small_bench, out=first)
    with pytest.raises(RecordError, match="not empty"):
        run_procedure(SURVEY, small_bench, out=tmp_path)
    with pytest.raises(RecordError, match="not a writable folder"):
        run_procedure(SURVEY, small_bench, out=first / "run.json" / "inside")
    assert resume_run(first, report=False).status == "completed"
    assert (first / "journal.jsonl").read_bytes() == before


TYPED = """
def check(settings, parameters):
    if parameters["method"] == "offset":
        raise InputError("this bench cannot turn its analyzer.")

def procedure(
    lab: Lab,
    method: Literal["crossed", "offset"] = "crossed",
    exposure_s: Annotated[float, Field(gt=0)] = 1.0,
) -> None:
    lab.summarize(method=method, exposure_s=exposure_s, truth=lab.settings.simulation)
"""


@pytest.mark.parametrize(
    ("body", "arguments", "message"),
    [
        (TYPED, {"parameters": {"metod": "crossed"}}, "metod: unknown key. Did you mean method"),
        (TYPED, {"parameters": {"method": "both"}}, "not one of: crossed, offset"),
        (TYPED, {"parameters": {"exposure_s": -1}}, "must be above 0 .in seconds"),
        (TYPED, {"parameters": {"exposure_s": "nan"}}, "not a finite number"),
        (TYPED, {"parameters": {"method": "offset"}}, "cannot turn its analyzer"),
        (TYPED, {"overrides": {"procedures.script.exposure": 1}}, "the bench file's procedures.script"),
        (TYPED, {"overrides": {"hole.x_lambda_over_d": [6, 9]}}, "the mirror reaches only"),
        (TYPED, {"seed": -1}, "seed -1"),
        ("def procedure(lab:", {}, "cannot load script.py.*SyntaxError.*line 9"),
        ("import absent_module", {}, "line 9: ModuleNotFoundError"),
        ("def main(lab): ...", {}, "has no procedure"),
        ("def procedure(lab):\n    yield", {}, "plain function"),
        ("def procedure(lab, size): ...", {}, "give the parameter size a type"),
        ("def procedure(lab, size: int): ...", {}, "size: missing"),
        ("def procedure(lab, shape: np.ndarray): ...", {}, "type cannot be used"),
    ],
)
def test_a_mistake_is_named_before_the_bench_opens(small_bench, tmp_path, body, arguments, message):
    opened = []
    with pytest.raises(InputError, match=message) as refusal:
        run_procedure(
            write_script(tmp_path, body),
            small_bench,
            out=tmp_path / "run",
            on_bench=opened.append,
            **arguments,
        )
    assert "\n" not in str(refusal.value)
    assert not opened and not (tmp_path / "run").exists()


def test_parameters_come_from_the_caller_then_the_bench_and_the_truth_is_hidden(small_bench, tmp_path):
    defaults = {"script": {"method": "offset", "exposure_s": 2.0}, "scripts": {"exposure_s": 3.0}}
    summary = run_procedure(
        write_script(tmp_path, TYPED),
        small_bench,
        overrides={"procedures": defaults},
        parameters={"method": "crossed"},
        out=tmp_path / "run",
        report=False,
    ).summary
    assert (summary["method"], summary["exposure_s"], summary["truth"]) == ("crossed", 2.0, {})
    assert summary["warnings"] == ["The bench file's procedures.scripts was not used. Did you mean script?"]


def test_scripts_are_listed_and_an_edited_helper_is_read_again(tmp_path):
    helper = tmp_path / "own_helper.py"
    script = write_script(
        tmp_path, "from own_helper import SIZE\ndef procedure(lab, size: int = SIZE): 'Mine.'"
    )
    for text in ("SIZE = 1", "SIZE = 22"):
        helper.write_text(text)
        assert load_script(script).validate().size == int(text[7:])
    write_script(tmp_path, "def procedure(:", "broken.py")
    listed = {each["name"]: each for each in list_scripts([tmp_path])}
    assert listed["script"]["description"] == "Mine."
    assert listed["script"]["parameters"]["properties"]["size"]["default"] == 22
    assert "SyntaxError" in listed["broken"]["error"] and "own-helper" not in listed


@pytest.mark.parametrize(
    ("ending", "status", "message"),
    [
        ("pass", "completed", ""),
        ("1 / 0", "failed", "script.py, line 14: ZeroDivisionError"),
        ("raise SystemExit(0)", "failed", "SystemExit"),
        ("raise KeyboardInterrupt", "aborted", "interrupted"),
        ("lab.mirror.apply(np.ones((16, 16)))", "failed", "max_stroke_m"),
        ("lab.summarize(status='completed')", "failed", "the engine's"),
        ("lab.keep('../outside', 1)", "failed", "cannot name a product"),
        ("step(lambda lab: object())(lab)", "failed", "object cannot be stored"),
        ("step(lambda lab: Point(1))(lab)", "failed", "annotation must name the one class"),
    ],
)
def test_every_way_out_leaves_the_bench_safe(small_bench, tmp_path, ending, status, message):
    body = f"""\
    Point = __import__("collections").namedtuple("Point", "x")
    def procedure(lab):
        lab.laser.set_power(0.05)
        lab.laser.set_emission(True)
        lab.mirror.apply(np.full((16, 16), 1e-8))
        {ending}
    """
    benches = []
    outcome = run_procedure(
        write_script(tmp_path, body), small_bench, out=tmp_path / "run", on_bench=benches.append, report=False
    )
    assert outcome.status == RunFolder(outcome.folder).summary()["status"] == status
    assert message in (outcome.error or "")
    simulation = benches[0].shared["simulation"]
    assert not simulation.laser.is_emitting() and not simulation.mirror.true_phases_rad.any()


def test_a_borrowed_bench_is_left_open_and_safe(small_bench, tmp_path):
    settings, heard = load_bench(small_bench), []
    with open_bench(settings, listener=lambda *event: heard.append(event[:2])) as bench:
        listener = bench.listener
        assert_survey_is_right(run_procedure(SURVEY, settings, bench=bench, out=tmp_path, report=False))
        assert bench.listener is listener and ("mirror", "apply") in heard
        assert not bench.laser.is_emitting()


def test_a_laser_that_stays_on_fails_the_run(small_bench, tmp_path, monkeypatch):
    def refuse(laser):
        if laser.is_emitting():
            raise DeviceError("no reply")

    monkeypatch.setattr(SimulatedLaser, "make_safe", refuse)
    outcome = run_procedure(SURVEY, small_bench, out=tmp_path, report=False)
    assert outcome.status == "failed" and "NOT confirmed for: laser" in outcome.error


def test_a_frame_is_kept_when_the_monitor_falls_silent_after_it(small_bench, tmp_path, monkeypatch):
    readings = iter([1e-3, np.nan])
    monkeypatch.setattr(SimulatedMonitor, "read_power_w", lambda monitor: next(readings))
    assert run_procedure(SURVEY, small_bench, out=tmp_path, report=False).status == "failed"
    frame = RunFolder(tmp_path).frame("000001.fits")
    assert frame.power_before_w == 1e-3 and np.isnan(frame.power_w)


def test_a_failing_watcher_or_report_does_not_lose_the_run(small_bench, tmp_path, monkeypatch):
    def fail(*arguments):
        raise BrokenPipeError("gone")

    with monkeypatch.context() as patch:
        patch.setattr(labctl.report, "write_report", fail)
        outcome = run_procedure(SURVEY, small_bench, out=tmp_path, on_event=fail)
    assert outcome.status == "completed"
    assert "report could not be written" in RunFolder(tmp_path).summary()["warnings"][-1]
    assert_survey_is_right(resume_run(tmp_path))
    assert (tmp_path / "report.html").exists() and len(RunFolder(tmp_path).summary()["warnings"]) == 2
