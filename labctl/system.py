"""All that depends on the operating system. The Windows branches have been run only against stand-ins."""

import contextlib
import ctypes
import getpass
import os
import shlex
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from types import FrameType
from typing import Any

#: Windows delivers no Ctrl-C during a wait on a lock, so none may last longer than this.
LONGEST_WAIT_S = 0.2
#: Each limits the threads of one BLAS library.
THREAD_VARIABLES = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")

_KEY_NAMES = {"SIGINT": "Ctrl-C", "SIGBREAK": "Ctrl-Break", "SIGQUIT": "Ctrl-\\", "SIGTSTP": "Ctrl-Z"}
# These end a process unless it has a use for them.
_FATAL_BY_DEFAULT = ("SIGUSR1", "SIGUSR2", "SIGALRM", "SIGXCPU", "SIGPWR")
_RENAME_PAUSES_S = (0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1.0, 1.0)
_CLOSE_LOGOFF_AND_SHUTDOWN_EVENTS = (2, 5, 6)
_ES_CONTINUOUS, _ES_SYSTEM_REQUIRED = 0x80000000, 0x1
_CREATE_NEW_PROCESS_GROUP = 0x200
_SO_EXCLUSIVEADDRUSE = -5

_signal_sockets: list[socket.socket] = []
_forking = threading.local()


def is_windows() -> bool:
    return sys.platform == "win32"


def signals_named(*names: str) -> list[signal.Signals]:
    """Those of them that this system has."""
    return [getattr(signal, name) for name in names if hasattr(signal, name)]


def stop_signals() -> list[signal.Signals]:
    """The signals that would end this process, and must therefore leave its bench safe."""
    return [
        *signals_named("SIGINT", "SIGTERM", "SIGBREAK", "SIGQUIT"),
        # nohup ignores it, so that the process outlives its terminal.
        *(each for each in signals_named("SIGHUP") if signal.getsignal(each) is not signal.SIG_IGN),
        *(each for each in signals_named(*_FATAL_BY_DEFAULT) if signal.getsignal(each) is signal.SIG_DFL),
    ]


def signal_name(number: int) -> str:
    """As an operator knows it."""
    name = signal.Signals(number).name
    return _KEY_NAMES.get(name, name)


@contextlib.contextmanager
def handling(numbers: Iterable[int], handler: Callable[[int, FrameType | None], None]) -> Iterator[None]:
    with contextlib.ExitStack() as undo:
        for number in numbers:
            undo.callback(signal.signal, number, signal.signal(number, handler) or signal.SIG_DFL)
        yield


@contextlib.contextmanager
def signal_socket() -> Iterator[tuple[socket.socket, socket.socket]]:
    """A reader and a writer. Each signal's number is written as it arrives, whatever Python is doing."""
    reader, writer = socket.socketpair()
    with reader, writer:
        reader.setblocking(False)
        writer.setblocking(False)
        before = signal.set_wakeup_fd(writer.fileno(), warn_on_full_buffer=False)
        _signal_sockets.append(writer)
        try:
            yield reader, writer
        finally:
            _signal_sockets.pop()
            signal.set_wakeup_fd(before)


def _hold_signals() -> None:
    if sys.platform != "win32" and _signal_sockets:
        _forking.mask = signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals())


def _release_signals(in_child: bool) -> None:
    """A signal to a forked child, such as a pool's worker, must not pass for one to its parent."""
    if sys.platform != "win32" and (mask := vars(_forking).pop("mask", None)) is not None:
        if in_child:
            signal.set_wakeup_fd(-1)
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)


if sys.platform != "win32":
    os.register_at_fork(
        before=_hold_signals,
        after_in_parent=lambda: _release_signals(in_child=False),
        after_in_child=lambda: _release_signals(in_child=True),
    )


def end_as_interrupted() -> None:
    """A shell goes on with its loop unless the command dies of the Ctrl-C. It then shows the status 130."""
    if not is_windows() and (os.isatty(1) or os.isatty(2)):
        with contextlib.suppress(OSError):
            sys.stdout.flush()
        signal.signal(signal.SIGINT, signal.SIG_DFL)
        signal.raise_signal(signal.SIGINT)


@contextlib.contextmanager
def on_console_close(make_safe: Callable[[], object]) -> Iterator[None]:
    """Windows sends no SIGHUP. It calls a handler in a new thread, and ends the process when that returns."""
    if not is_windows():
        yield
        return

    def handle(event: int) -> bool:
        if event in _CLOSE_LOGOFF_AND_SHUTDOWN_EVENTS:
            make_safe()
        return False

    handler = getattr(ctypes, "WINFUNCTYPE", ctypes.CFUNCTYPE)(ctypes.c_int, ctypes.c_uint)(handle)
    _kernel32().SetConsoleCtrlHandler(handler, True)
    try:
        yield
    finally:
        _kernel32().SetConsoleCtrlHandler(handler, False)


@contextlib.contextmanager
def staying_awake() -> Iterator[None]:
    """Keep Windows from going to sleep when nobody types. The screen may still switch off."""
    if not is_windows():
        yield
        return
    before = _kernel32().SetThreadExecutionState(ctypes.c_uint(_ES_CONTINUOUS | _ES_SYSTEM_REQUIRED))
    try:
        yield
    finally:
        _kernel32().SetThreadExecutionState(ctypes.c_uint(before | _ES_CONTINUOUS))


def wait_for(event: threading.Event, timeout_s: float) -> bool:
    """`event.wait`, which Ctrl-C can end on every system."""
    deadline_s = time.perf_counter() + timeout_s
    while (left_s := deadline_s - time.perf_counter()) > 0:
        if event.wait(min(left_s, LONGEST_WAIT_S)):
            break
    return event.is_set()


def replace(source: Path, target: Path) -> None:
    """Rename over the target. Windows refuses while a virus scanner or a reader has either of them open."""
    for pause_s in _RENAME_PAUSES_S:
        with contextlib.suppress(PermissionError):
            source.replace(target)
            return
        time.sleep(pause_s)
    source.replace(target)


def sync_folder(folder: Path) -> None:
    """Make the folder's list of names durable, where the system can: Windows and some shares cannot."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def open_private(path: str, flags: int) -> int:
    """An opener for a new file that only this user can read. Windows ignores a file's mode."""
    descriptor = os.open(path, flags, 0o600)
    if is_windows():
        user = "\\".join(filter(None, [os.environ.get("USERDOMAIN"), getpass.getuser()]))
        try:
            command = ["icacls", path, "/inheritance:r", "/grant:r", f"{user}:F"]
            subprocess.run(command, check=True, capture_output=True)
        except (OSError, subprocess.CalledProcessError) as error:
            os.close(descriptor)
            raise OSError(
                "icacls cannot keep it from other users; choose a folder on an NTFS disk"
            ) from error
    return descriptor


def own_port(listener: socket.socket) -> None:
    """Before binding. On Windows, SO_REUSEADDR lets a second program listen on a port that is in use."""
    listener.setsockopt(socket.SOL_SOCKET, _SO_EXCLUSIVEADDRUSE if is_windows() else socket.SO_REUSEADDR, 1)


def common_folder() -> Path:
    """One that every user of the computer can write to."""
    return Path(os.environ.get("PROGRAMDATA", tempfile.gettempdir()) if is_windows() else "/tmp")


def quoted(word: str) -> str:
    """As one would type it in this system's shell."""
    return subprocess.list2cmdline([word]) if is_windows() else shlex.quote(word)


def apart_from_ctrl_c() -> dict[str, Any]:
    """Options for `subprocess.Popen` that keep the terminal's Ctrl-C from the child."""
    return {"creationflags": _CREATE_NEW_PROCESS_GROUP} if is_windows() else {"process_group": 0}


def user_name() -> str:
    try:
        return getpass.getuser()
    except (KeyError, OSError):
        return "an unknown user"


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def lower_thread_priority() -> None:
    """Only Linux can do this for one thread alone."""
    if sys.platform == "linux":
        os.nice(10)


def _kernel32() -> Any:
    return vars(ctypes)["windll"].kernel32
