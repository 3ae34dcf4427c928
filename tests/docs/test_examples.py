"""The manual's examples, run as they are written."""

import contextlib
import re
import shlex
import shutil
import textwrap
from pathlib import Path

import numpy as np
import pytest
import typer.main
import yaml

from labctl.analysis import write_measurement
from labctl.analysis.frame_lists.schema import ListSettings
from labctl.bench.loading import load_bench
from labctl.cli.main import build_app
from labctl.engine.runner import run_procedure
from labctl.records.folder import RunFolder
from labctl.study.design import Design
from tests.commands import labctl
from tests.remote.served import Served
from tests.sensing.synthetic import crossed

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
_BLOCK = r"```(?P<language>\w+)\n(?P<code>.*?)```"
_COMMAND = r"^ {4}(?P<command>labctl (?:[^\n]*\\\n)*[^\n]*)"


def blocks(language):
    return [
        pytest.param(textwrap.dedent(found["code"]), id=f"{page.stem}-{number}")
        for page in PAGES
        for number, found in enumerate(re.finditer(_BLOCK, page.read_text("utf-8"), re.S))
        if found["language"] == language and page.stem != "first-hour"
    ]


def arguments(command):
    return shlex.split(command.replace("\\\n", " "), comments=True)[1:]


def test_the_first_hour_goes_as_it_says(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = (ROOT / "docs" / "first-hour.md").read_text("utf-8")
    for found in re.finditer(f"{_BLOCK}|{_COMMAND}", text, re.S | re.M):
        if found["command"]:
            labctl(*arguments(found["command"]))
        elif named := re.match(r"# (\w+\.\w+)\n", found["code"]):
            Path(named[1]).write_text(found["code"], "utf-8")
        else:
            exec(found["code"], {})
    first, by_crossed, by_offset, decay = (
        RunFolder(f"runs/{name}").summary() for name in ("first", "crossed", "offset", "decay")
    )
    assert first["result_trusted"]
    assert by_crossed["relative_error"] > 0.05
    assert not by_crossed["result_trusted"]
    assert by_offset["relative_sigma"] <= 0.01
    assert by_offset["result_trusted"]
    assert 4e-10 < decay["last_contrast"] < 4e-8


@pytest.fixture(scope="module")
def workplace(tmp_path_factory, small_bench):
    """A folder with the files that the examples name."""
    folder = tmp_path_factory.mktemp("examples")
    run_procedure(
        "cross-polarization",
        small_bench,
        parameters={"candidates": 8},
        out=folder / "runs" / "first",
        report=False,
    )
    measurement, truth = crossed(0)
    write_measurement(folder / "night.npz", measurement)
    np.save(folder / "predicted.npy", truth)
    scan = next(each.values[0] for each in blocks("python") if each.id.startswith("procedures"))
    (folder / "scan.py").write_text(scan, "utf-8")
    return folder


@pytest.mark.parametrize("code", blocks("python"))
def test_python_examples_run(code, workplace, small_bench, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(workplace, tmp_path / "here", ignore=shutil.ignore_patterns("frames")))
    if "def procedure(" in code and "run_procedure" not in code:
        Path("example.py").write_text(code, "utf-8")
        outcome = run_procedure("example.py", small_bench, report=False)
        assert outcome.status == "completed", outcome.error
        return
    with contextlib.ExitStack() as stack:
        if "Client(" in code:
            quick = {
                "extends": str(small_bench),
                "procedures": {"cross-polarization": {"photons": 1e12, "pairs": 2}},
            }
            Path("served.yaml").write_text(yaml.safe_dump(quick), "utf-8")
            server = stack.enter_context(Served(tmp_path, bench=Path("served.yaml").resolve()))
            code = code.replace("tcp://127.0.0.1:5750", server.address)
        names = {"__name__": "example"}
        exec(code.replace('"paper"', repr(str(small_bench))), names)
    assert "outcome" not in names or names["outcome"].status == "completed"


@pytest.mark.parametrize("code", blocks("yaml"))
def test_bench_and_study_files_are_accepted(code, tmp_path):
    content = yaml.safe_load(code) or {}
    if "frames" in content:
        assert set(content) - {"frames", "bench"} <= set(ListSettings.model_fields)
    elif "procedure" in content:
        assert Design.model_validate(content).procedure == content["procedure"]
    else:
        labctl("init", tmp_path)
        path = tmp_path / "config" / "example.yaml"
        path.write_text(code if "extends" in content else f"extends: paper\n{code}", "utf-8")
        for name in re.findall(r"[\w-]+\.(?:npy|fits|key)", code):
            path.with_name(name).touch()
        assert load_bench(path).name


def test_every_command_line_uses_commands_and_flags_that_exist():
    lines = [
        arguments(found["command"])
        for page in PAGES
        for found in re.finditer(_COMMAND.replace("{4}", "*"), page.read_text("utf-8"), re.M)
        if not re.search(r"`|\w's", found["command"]) and "--" in found["command"]
    ]
    assert len(lines) > 20
    for words in lines:
        command = typer.main.get_command(build_app())
        while words and hasattr(command, "commands") and not words[0].startswith("-"):
            command = command.commands[words.pop(0)]
        flags = {flag for option in command.params for flag in (*option.opts, *option.secondary_opts)}
        assert {flag for word in words for flag in re.findall(r"^\[?(--[a-z-]+)", word)} <= flags, words
