import os
import sys

import pytest

from labctl.bench.loading import load_bench
from tests.drivers.rigs import SMALL
from tests.drivers.stacks.laboratories import STAND_IN, Catkit, Milk


@pytest.fixture(scope="session")
def stream_folder(tmp_path_factory):
    """One for all tests, since the real library reads MILK_SHM_DIR only once."""
    return tmp_path_factory.mktemp("streams")


@pytest.fixture
def start(stack, tmp_path, stream_folder, monkeypatch):
    """start(kind) -> the laboratory. LABCTL_TEST_BINDINGS=ImageStreamIOWrap tries the real library."""
    monkeypatch.setenv("MILK_SHM_DIR", str(stream_folder))
    for path in stream_folder.iterdir():
        path.unlink()

    def start_one(kind, overrides=None):
        settings = load_bench(SMALL, overrides)
        if kind == "catkit2":
            return stack.enter_context(Catkit(settings, tmp_path).running())
        if sys.platform == "win32":
            pytest.skip("ImageStreamIO does not run on Windows")
        module = os.environ.get("LABCTL_TEST_BINDINGS", STAND_IN)
        return stack.enter_context(Milk(settings, tmp_path, module).running())

    return start_one
