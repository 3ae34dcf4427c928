import shutil

import pytest

from labctl.engine.runner import run_procedure
from tests.engine.support import SURVEY, abort_at


@pytest.fixture
def stopped(small_bench, tmp_path):
    """A survey aborted after four of its six frames, with its own copies of the script and the bench."""
    shutil.copy(SURVEY, tmp_path)
    (tmp_path / "bench.yaml").write_text(f"extends: '{small_bench}'\n")
    arguments = abort_at("frame", 4)
    outcome = run_procedure(
        tmp_path / "survey.py", tmp_path / "bench.yaml", out=tmp_path / "run", **arguments
    )
    assert (outcome.status, outcome.error) == ("aborted", "stopped by the test")
    return outcome.folder
