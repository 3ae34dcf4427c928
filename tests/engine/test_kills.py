"""The main procedure, killed for real at 100 seeded moments. `killer` audits the folder after each kill."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_the_main_procedure_survives_a_hundred_kills(small_bench, tmp_path):
    done = subprocess.run(
        [sys.executable, "-m", "tests.engine.killer", "cross-polarization", small_bench, tmp_path, "100"],
        cwd=Path(__file__).parents[2],
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    report = json.loads(done.stdout)
    assert report["kills"] == 100 and report["checks"] > 20
    for summary in report["summaries"]:
        assert summary["status"] == "completed", summary["error"]
        assert summary.keys() == report["calm"].keys()
        # Where a kill lands decides the noise, so these are as wide as 49 pixels' scatter requires.
        assert summary["contrast"] < 2e-10
        assert summary["relative_error"] < 0.02
        assert 0.6 < summary["error_over_sigma"] < 1.5
