"""`run`, `resume` and `runs` as real processes, with real signals."""

import contextlib
import json
import os
import signal
import subprocess
import sys

import pytest

from labctl.cli.assignments import parse_assignments
from labctl.engine.bookkeeping.listing import list_runs
from labctl.engine.runner import resume_run, run_procedure
from labctl.errors import InputError
from tests.engine.support import SURVEY, abort_at, actions, journal, write_script

pytestmark = pytest.mark.skipif(os.name == "nt", reason="sends POSIX signals")

GATED = """
@step
def work(lab, index: int, waits_on: str) -> int:
    lab.laser.set_power(0.05)
    lab.laser.set_emission(True)
    lab.log(f"in step {index}")
    while not (lab.folder / f"go{index}").exists() and not lab.attempt:
        lab.clock.sleep(1000) if waits_on == "bench" else time.sleep(0.01)
    return lab.attempt

def procedure(lab, waits_on: str = "script"):
    lab.summarize(attempts=[work(lab, index, waits_on) for index in range(2)])
"""


def labctl(folder, *arguments, **options):
    command = [sys.executable, "-m", "labctl", *map(str, arguments)]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, **options)


@pytest.fixture
def gated(small_bench, tmp_path):
    """Starts a run that waits in its first step until the file go0 appears."""
    with contextlib.ExitStack() as stack:

        def start(*extra):
            bench = tmp_path / "bench.yaml"
            bench.write_text(f"extends: '{small_bench}'\nreal_time_factor: 1\n")
            command = ["run", write_script(tmp_path, GATED), "--bench", bench, "--out", "run", "--no-report"]
            process = subprocess.Popen(
                [sys.executable, "-m", "labctl", *command, *extra],
                cwd=tmp_path,
                stdout=-1,
                stderr=-1,
                text=True,
            )
            stack.enter_context(process)
            stack.callback(process.kill)
            read_until(process, "in step 0")
            return process

        yield start


def read_until(process, text):
    assert any(text in line for line in process.stdout), process.stderr.read()


def assert_stopped_safely(process, folder, attempts):
    output, error = process.communicate()
    assert "labctl resume run" in error and "Traceback" not in error and len(error.splitlines()) == 2
    assert actions(journal(folder))[-1] == ("bench", "make_safe")
    assert json.loads((folder / "summary.json").read_text())["status"] == "aborted"
    assert resume_run(folder, report=False).summary["attempts"] == attempts
    return output


def test_one_ctrl_c_lets_the_step_finish(gated, tmp_path):
    process = gated()
    process.send_signal(signal.SIGINT)
    read_until(process, "Ctrl-C again stops at once")
    assert list_runs([tmp_path])[0]["status"] == "running"
    (tmp_path / "run" / "go0").touch()
    assert_stopped_safely(process, tmp_path / "run", [0, 1])
    assert process.returncode == 130


@pytest.mark.parametrize("waits_on", ["script", "bench"])
def test_a_hail_of_ctrl_c_stops_at_once_and_spares_the_clean_up(gated, tmp_path, waits_on):
    process = gated("--set", f"waits_on={waits_on}")
    while process.poll() is None:
        process.send_signal(signal.SIGINT)
        with contextlib.suppress(subprocess.TimeoutExpired):
            process.wait(0.001)
    assert_stopped_safely(process, tmp_path / "run", [1, 1])


@pytest.mark.parametrize("name", ["SIGTERM", "SIGHUP"])
def test_a_shutdown_or_a_lost_terminal_stops_at_once(gated, tmp_path, name):
    # A signal that is ignored here, as under nohup, would be ignored by the run too.
    previous = signal.signal(signal.SIGHUP, signal.SIG_DFL)
    process = gated("--set", "waits_on=bench")
    signal.signal(signal.SIGHUP, previous)
    process.send_signal(getattr(signal, name))
    assert "after this step" not in assert_stopped_safely(process, tmp_path / "run", [1, 1])
    assert name in next(entry["error"] for entry in journal(tmp_path / "run") if entry["kind"] == "finished")


@pytest.mark.parametrize("way", ["Ctrl-Z", "file"])
def test_a_local_run_pauses_and_goes_on(gated, tmp_path, way):
    process, run = gated(), tmp_path / "run"
    process.send_signal(signal.SIGTSTP) if way == "Ctrl-Z" else (run / "PAUSE").touch()
    read_until(process, "Pausing")
    for name in ("go0", "go1"):
        (run / name).touch()
    read_until(process, "Paused")
    assert sum(entry["kind"] == "step_started" for entry in journal(run)) == 1
    process.send_signal(signal.SIGTSTP) if way == "Ctrl-Z" else (run / "PAUSE").unlink()
    read_until(process, "Completed")
    assert process.wait() == 0


def test_a_closed_pipe_does_not_stop_the_run(gated, tmp_path):
    process = gated()
    process.stdout.close()
    for name in ("go0", "go1"):
        (tmp_path / "run" / name).touch()
    process.wait()
    assert list_runs([tmp_path])[0]["status"] == "completed"


def test_a_run_shows_its_contrast_and_summary_and_names_the_report(small_bench, tmp_path):
    done = labctl(tmp_path, "run", SURVEY, "--bench", small_bench, "--set", "count=2", "--out", "a b")
    assert (done.returncode, done.stderr) == (0, "")
    words = " ".join(done.stdout.split())
    assert "iteration 3 contrast 1.00e-03" in words and "height nm 4" in words
    assert words.endswith("warning: sweep from 2 Report: 'a b/report.html'")


def test_a_prompt_is_answered_from_the_input_and_aborts_without_any(small_bench, tmp_path):
    script = write_script(tmp_path, "def procedure(lab): lab.summarize(colour=lab.ask('Which filter?'))")
    done = labctl(tmp_path, "run", script, "--bench", small_bench, "--out", "run", "--no-report", input="")
    assert done.returncode == 130 and "prompt unanswered" in done.stderr
    done = labctl(tmp_path, "resume", "run", "--no-report", input="red\n")
    assert done.returncode == 0 and "Which filter?" in done.stdout and "red" in done.stdout


def test_ctrl_c_during_start_up_leaves_no_traceback(tmp_path):
    # `python -m` looks in the working folder first, so the first heavy import meets this.
    (tmp_path / "typer.py").write_text("raise KeyboardInterrupt")
    done = labctl(tmp_path, "runs")
    assert (done.returncode, done.stderr) == (130, "")


def test_a_mistake_is_one_line(tmp_path):
    done = labctl(tmp_path, "run", "absent.py", "--bench", "paper")
    assert done.returncode == 1 and done.stderr.startswith("error: absent.py is neither a script nor")
    assert len(done.stderr.splitlines()) == 1 and not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("arguments", "status", "text"),
    [
        ("check --bench paper", 0, " deg"),
        ("init labé", 0, "lab?/config/paper.yaml"),
        ("run dark-hole --bench paper --set hole.x_lambda_over_d=[20,30]", 1, "30 lambda/D"),
    ],
)
def test_an_ascii_terminal_can_read_every_command(tmp_path, arguments, status, text):
    done = labctl(tmp_path, *arguments.split(), env=os.environ | {"PYTHONIOENCODING": "ascii"})
    assert done.returncode == status and text in done.stdout + done.stderr


@pytest.mark.parametrize(
    ("arguments", "text"),
    [({"seed": 2**63}, r"from 0 to 2\*\*63 - 1"), ({"parameters": {"regularisation": []}}, "too few items")],
)
def test_a_refusal_gives_the_range(small_bench, tmp_path, arguments, text):
    with pytest.raises(InputError, match=text):
        run_procedure("dark-hole", small_bench, out=tmp_path / "run", **arguments)


def test_check_doubts_the_defaults_of_built_in_procedures_only(small_bench, tmp_path):
    defaults = "{cross-polarization: {metod: offset}, dark-hol: {}, scan: {points: 5}}"
    (tmp_path / "lab.yaml").write_text(f"extends: '{small_bench}'\nprocedures: {defaults}\n")
    done = labctl(tmp_path, "check", "--bench", "lab.yaml")
    cures = [line.split("Did you mean ")[1] for line in done.stdout.splitlines() if "warning" in line]
    assert (done.returncode, cures) == (0, ["method?", "dark-hole?"])


def test_past_runs_are_listed_whatever_their_state(small_bench, tmp_path):
    run_procedure(SURVEY, small_bench, out=tmp_path / "runs" / "a", seed=4, report=False)
    for name in "bcd":
        run_procedure(SURVEY, small_bench, out=tmp_path / "runs" / name, **abort_at("frame", 2))
    (tmp_path / "runs" / "c" / "summary.json").unlink()
    (tmp_path / "runs" / "d" / "run.json").write_text("{")
    lines = {line.split()[0]: line.split() for line in labctl(tmp_path, "runs").stdout.splitlines()}
    assert lines["runs/a"][3:10] == ["survey", "small", "4", "completed", "6", "1e-05", "2"]
    assert (
        "aborted" in lines["runs/b"] and "interrupted" in lines["runs/c"] and "unreadable" in lines["runs/d"]
    )


def test_assignments():
    texts = ["a=1e-5", "b=off", "c=[1, x, 2.5e3]", "d-e=true", "f.g-h=null", "i=007", 'j="1.10"', "k=x=y"]
    assert list(parse_assignments(texts).items()) == [
        *{"a": 1e-5, "b": "off", "c": [1, "x", 2500.0], "d_e": True}.items(),
        *{"f.g-h": None, "i": "007", "j": "1.10", "k": "x=y"}.items(),
    ]
    for wrong in (["a"], ["a=1", "a=2"], ["a=[1"]):
        with pytest.raises(InputError):
            parse_assignments(wrong)


@pytest.mark.parametrize("is_verbose", [False, True])
def test_details_are_in_the_journal_and_on_the_terminal_only_with_verbose(small_bench, tmp_path, is_verbose):
    arguments = ("--bench", small_bench.with_name("small-realistic.yaml"), "--out", "run", "--no-report")
    script = write_script(
        tmp_path,
        """
        from labctl import steps
        def procedure(lab):
            steps.calibrate(lab, "camera")
            lab.summarize(cycles=4, mine=5)
        """,
    )
    shown = labctl(tmp_path, "run", script, *arguments, *["--verbose"] * is_verbose).stdout
    assert "Taking the camera calibration: none is stored." in shown and "mine" in shown
    assert (".npz" in shown) == ("cycles" in shown) == is_verbose
    assert any(".npz" in entry.get("text", "") for entry in journal(tmp_path / "run"))
