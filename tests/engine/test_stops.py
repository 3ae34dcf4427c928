"""A stop always ends: from any script, by any signal. These are real processes, given less patience."""

import contextlib
import json
import os
import signal
import subprocess
import sys

import pytest

from tests.engine.support import write_script
from tests.remote.served import Served, until

pytestmark = pytest.mark.skipif(os.name == "nt", reason="sends POSIX signals")

STUCK = """
import contextlib, ctypes, multiprocessing, signal, threading

def procedure(lab, way: str):
    lab.laser.set_power(0.05)
    lab.laser.set_emission(True)
    if way == "helpers":
        signal.signal(signal.SIGALRM, lambda *_: None)
        signal.raise_signal(signal.SIGALRM)
        child = multiprocessing.get_context("fork").Process(target=time.sleep, args=(1,))
        child.start()
        child.terminate()
        child.join()
        time.sleep(0.3)
        return lab.take_frame(1e-3)
    if way in ("in C", "holding the interpreter"):
        # With its signals sent to another thread, nothing cuts this thread's call short.
        threading.Thread(target=time.sleep, args=(1000,), daemon=True).start()
        signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals())
        # One call says that it is stuck, and then waits for the end of the input.
        library = (ctypes.CDLL if way == "in C" else ctypes.PyDLL)(None)
        library.system(b"exec 2>&-; echo stuck; exec cat >/dev/null")
    if way == "blocking later":
        with contextlib.suppress(BaseException):
            print("stuck", flush=True)
            time.sleep(1000)
        time.sleep(1.0)
        sum(range(10**15))
    while True:
        with contextlib.suppress(BaseException if way == "swallowing" else ()):
            print("stuck", flush=True)
            time.sleep(1000)
"""
PROGRAM = """
from labctl.engine import runner
from labctl.engine.running import signals
signals.SCRIPT_PATIENCE_S = {patience_s}
signals.DEVICE_PATIENCE_S = {limit_s}
if {way!r} == "silent device":
    # The last resort follows the limit by a tenth of it, which here would be a race.
    signals.faulthandler.dump_traceback_later = lambda *_, **__: None
for number in range(3):
    print(runner.run_procedure("script.py", "bench.yaml", parameters={{"way": {way!r}}}, out=f"run{{number}}",
                               report=False).status, flush=True)
"""


@pytest.fixture
def bench(tmp_path):
    """Its devices write down what reaches them. No server is started."""
    write_script(tmp_path, STUCK)
    return Served(tmp_path)


@contextlib.contextmanager
def running(bench, way, patience_s=60.0, limit_s=60.0):
    command = [sys.executable, "-c", PROGRAM.format(way=way, patience_s=patience_s, limit_s=limit_s)]
    options = {"cwd": bench.folder, "env": bench.environment, "text": True, "stdin": subprocess.PIPE}
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, **options) as process:
        try:
            yield process
        finally:
            process.kill()


def wait_until_stuck(bench, process):
    assert process.stdout.readline() == "stuck\n", process.stderr.read()
    assert bench.is_laser_on()


def summary(bench):
    return json.loads((bench.folder / "run0" / "summary.json").read_text())


@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGUSR1"])
def test_a_signal_takes_its_usual_course_once_the_bench_is_safe(bench, name):
    number = getattr(signal, name)
    with running(bench, "sleeping") as process:
        wait_until_stuck(bench, process)
        process.send_signal(number)
        if name == "SIGINT":
            until(lambda: '"abort"' in (bench.folder / "run0" / "journal.jsonl").read_text())
            process.send_signal(number)
        assert process.wait(60) == -number
    assert summary(bench)["status"] == "aborted"
    assert not bench.is_laser_on() and not (bench.folder / "run1").exists()


@pytest.mark.parametrize("way", ["swallowing", "in C"])
def test_a_script_that_does_not_end_has_its_process_ended(bench, way):
    with running(bench, way, patience_s=0.5) as process:
        wait_until_stuck(bench, process)
        process.terminate()
        error = process.stderr.read()
    assert process.wait() == 130 and not bench.is_laser_on()
    assert "The bench is in its safe state." in error and "labctl resume" in error
    assert "the script did not end" in summary(bench)["error"]


def test_a_call_that_holds_the_interpreter_is_ended_from_outside(bench):
    with running(bench, "holding the interpreter", patience_s=0.5) as process:
        wait_until_stuck(bench, process)
        process.terminate()
        error = process.stderr.read()
    assert "The bench is in its safe state." in error and not bench.is_laser_on()


def test_a_script_that_blocks_every_thread_after_the_stop_is_ended_too(bench):
    with running(bench, "blocking later", limit_s=1.5) as process:
        wait_until_stuck(bench, process)
        process.terminate()
        assert process.wait(60) != 0
    assert not bench.is_laser_on()


def test_a_device_that_never_answers_has_the_process_ended_and_is_not_called_safe(bench):
    with running(bench, "silent device", limit_s=0.2) as process:
        wait_until_stuck(bench, process)
        (bench.folder / "silent").touch()
        process.terminate()
        assert process.wait(60) == 130
        error = process.stderr.read()
    assert "a device did not answer within 0.2 s" in error and "The safe state is NOT confirmed" in error


def test_a_script_s_own_alarm_and_children_do_not_stop_it(bench):
    with running(bench, "helpers") as process:
        assert process.stdout.readline() == "completed\n"
