import importlib
import os
import signal
import sys
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=50)
settings.load_profile("seeded")

# Tests run side by side on small matrices, where extra BLAS threads only get in each other's way.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def pytest_configure():
    """Undo what `nohup` and a shell's `&` do, since the processes that tests start and signal inherit it.

    A signal that is ignored stays so in a child. One that has a handler gets its default there.
    """
    for name in ("SIGINT", "SIGQUIT", "SIGHUP", "SIGTERM", "SIGTSTP"):
        if (number := getattr(signal, name, None)) is None:
            continue
        if signal.getsignal(number) is signal.SIG_IGN:
            signal.signal(number, lambda number, frame: None)
        if hasattr(signal, "pthread_sigmask"):
            signal.pthread_sigmask(signal.SIG_UNBLOCK, [number])


def pytest_addoption(parser):
    parser.addoption(
        "--require-witnesses", action="store_true", help="On Linux, fail where a missing package would skip."
    )


@pytest.fixture(scope="session")
def witness(pytestconfig):
    """Imports a third-party package that the tests check against."""
    if pytestconfig.getoption("--require-witnesses") and sys.platform == "linux":
        return importlib.import_module
    return lambda name: pytest.importorskip(name, reason=f"{name} is missing; `make test` installs it")


@pytest.fixture(scope="session", autouse=True)
def _shared_home(tmp_path_factory):
    """Keeps fixtures of any scope out of the user's own folders."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("LABCTL_HOME", str(tmp_path_factory.mktemp("home")))
        yield


@pytest.fixture(autouse=True)
def _private_home(tmp_path_factory, monkeypatch):
    """No test sees another's calibrations or locks."""
    monkeypatch.setenv("LABCTL_HOME", str(tmp_path_factory.mktemp("home")))


@pytest.fixture(scope="session")
def small_bench():
    return Path(__file__).parent / "benches" / "small.yaml"
