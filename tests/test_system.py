"""What Windows needs, against stand-ins and injected faults. None of this has run on Windows."""

import os
import signal
import socket
import subprocess
import sys
import threading
import types

import pytest

from labctl import system
from labctl.bench.clock import Clock
from labctl.engine.runner import run_procedure
from labctl.errors import InputError, RecordError
from labctl.records.atomic import write_bytes
from labctl.remote.keys import KeyFolder
from labctl.remote.view.page_server import PageServer
from tests.engine.support import SURVEY, actions, assert_survey_is_right, journal

CLOSE_EVENT, CTRL_C_EVENT = 2, 0
CONTINUOUS, SYSTEM_REQUIRED = 0x80000000, 0x1


class Kernel32:
    def __init__(self):
        self.handlers, self.execution_state = [], CONTINUOUS

    def SetConsoleCtrlHandler(self, handler, add):
        (self.handlers.append if add else self.handlers.remove)(handler)

    def SetThreadExecutionState(self, flags):
        before, self.execution_state = self.execution_state, flags.value
        # ctypes takes the result for a signed number.
        return before - (1 << 32)


@pytest.fixture
def windows(monkeypatch):
    kernel32 = Kernel32()
    monkeypatch.setattr(system, "is_windows", lambda: True)
    monkeypatch.setattr(system, "_kernel32", lambda: kernel32)
    return kernel32


def refuse_renames(monkeypatch, times):
    rename, refusals = os.replace, {}

    def replace(source, target):
        refusals[source] = refusals.get(source, 0) + 1
        if refusals[source] <= times:
            raise PermissionError(13, "The process cannot access the file because it is being used")
        rename(source, target)

    monkeypatch.setattr(os, "replace", replace)
    monkeypatch.setattr(system, "_RENAME_PAUSES_S", (0.0,) * 3)


def test_a_run_outlasts_a_sharing_violation_on_every_file(small_bench, tmp_path, monkeypatch):
    refuse_renames(monkeypatch, times=2)
    assert_survey_is_right(run_procedure(SURVEY, small_bench, out=tmp_path / "run", report=False))


def test_a_lasting_refusal_is_reported_and_leaves_the_old_file(tmp_path, monkeypatch):
    write_bytes(tmp_path / "file", b"old")
    refuse_renames(monkeypatch, times=100)
    with pytest.raises(RecordError, match="being used"):
        write_bytes(tmp_path / "file", b"new")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]


def test_the_bench_s_clock_waits_in_pieces_short_enough_for_ctrl_c(monkeypatch):
    waits_s, now_s = [], [0.0]

    def wait(event, timeout_s):
        waits_s.append(timeout_s)
        now_s[0] += timeout_s

    monkeypatch.setattr(system, "time", types.SimpleNamespace(perf_counter=lambda: now_s[0]))
    with monkeypatch.context() as patch:
        patch.setattr(threading.Event, "wait", wait)
        Clock().sleep(60.1)
    assert max(waits_s) <= 0.2 and sum(waits_s) == pytest.approx(60.1)


def test_a_run_keeps_the_computer_awake_and_is_safe_before_its_console_closes(windows, small_bench, tmp_path):
    benches, seen = [], {}

    def on_event(kind, data):
        if kind == "contrast" and not seen:
            seen["state"] = windows.execution_state
            (handler,) = windows.handlers
            for event in (CTRL_C_EVENT, CLOSE_EVENT):
                thread = threading.Thread(target=handler, args=(event,))
                thread.start()
                thread.join()
                seen[event] = benches[0].state().laser_emitting

    outcome = run_procedure(
        SURVEY, small_bench, out=tmp_path, on_bench=benches.append, on_event=on_event, report=False
    )
    assert seen == {"state": CONTINUOUS | SYSTEM_REQUIRED, CTRL_C_EVENT: True, CLOSE_EVENT: False}
    assert outcome.error == "emergency stop by the closing of the console"
    assert actions(journal(tmp_path))[-1] == ("bench", "make_safe")
    assert (windows.handlers, windows.execution_state) == ([], CONTINUOUS)


def test_ctrl_break_is_a_stop_wherever_it_exists(monkeypatch):
    monkeypatch.setattr(signal, "SIGBREAK", 21, raising=False)
    for name in ("SIGHUP", "SIGQUIT", "SIGUSR1", "SIGUSR2", "SIGALRM", "SIGXCPU", "SIGPWR"):
        monkeypatch.delattr(signal, name, raising=False)
    assert system.stop_signals() == [signal.SIGINT, signal.SIGTERM, 21]


def test_a_key_is_made_private_before_its_secret_is_written(windows, tmp_path, monkeypatch):
    sizes = []

    def icacls(command, **_):
        assert command[0] == "icacls" and command[2:] == ["/inheritance:r", "/grant:r", "LAB\\ada:F"]
        sizes.append(os.stat(command[1]).st_size)  # noqa: PTH116

    monkeypatch.setenv("USERDOMAIN", "LAB")
    monkeypatch.setenv("LOGNAME", "ada")
    monkeypatch.setattr(subprocess, "run", icacls)
    KeyFolder(tmp_path / "keys").add("ada", "operator", tmp_path / "ada.key")
    assert sizes == [0, 0, 0]


def test_a_key_that_cannot_be_made_private_is_not_written(windows, tmp_path, monkeypatch):
    def icacls(command, **_):
        raise subprocess.CalledProcessError(1, command)

    monkeypatch.setattr(subprocess, "run", icacls)
    with pytest.raises(RecordError, match="other users"):
        KeyFolder(tmp_path / "keys").add("ada", "operator", tmp_path / "ada.key")
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]


def test_a_page_s_port_is_its_own(windows, monkeypatch):
    options = []
    monkeypatch.setattr(socket.socket, "setsockopt", lambda _, *option: options.append(option))
    with PageServer(0) as first, pytest.raises(InputError, match="another --port"):
        PageServer(first.server_port)
    exclusive_address_use = -5
    assert set(options) == {(socket.SOL_SOCKET, exclusive_address_use, 1)}


@pytest.mark.skipif(os.name == "nt", reason="needs a POSIX terminal")
def test_on_a_terminal_a_stopped_command_dies_of_its_ctrl_c_so_that_a_shell_s_loop_ends():
    command = [sys.executable, "-c", "from labctl import system; system.end_as_interrupted()"]
    master, terminal = os.openpty()
    with os.fdopen(master), os.fdopen(terminal):
        assert subprocess.run(command, stdout=terminal).returncode == -signal.SIGINT
    assert subprocess.run(command, capture_output=True).returncode == 0
