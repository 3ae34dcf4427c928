import json

from examples import outside_matrices
from tests.commands import labctl


def test_the_whole_procedure_runs_on_the_examples_matrices(tmp_path):
    outside_matrices.build(tmp_path)
    run = tmp_path / "run"
    labctl("run", "cross-polarization", "--bench", tmp_path / "bench.yaml", "--out", run, "--no-report")
    summary = json.loads((run / "summary.json").read_text())
    assert summary["contrast"] < 1e-10
    assert summary["relative_error"] < 0.03
