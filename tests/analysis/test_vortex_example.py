import json

import hcipy
import numpy as np

from examples import vortex
from tests.commands import labctl


def test_the_matrices_match_a_forward_propagation():
    optics, pixels = vortex.Vortex(8), np.array([[33, 39], [26, 36]])
    phasors = np.exp(1j * np.random.default_rng(0).normal(0, 0.3, (8, 8)))
    beam = optics.aperture * (optics.influence() @ phasors @ optics.influence().T).ravel()
    image = optics.to_camera(optics.coronagraph(hcipy.Wavefront(beam))).electric_field.shaped
    matrix = optics.matrix(optics.responses(pixels), 1.0)
    np.testing.assert_allclose(matrix @ phasors.ravel(), image[*pixels.T] / optics.peak, rtol=1e-9)


def test_the_whole_procedure_runs_and_tells_the_optics_as_built_from_their_design(tmp_path):
    vortex.build(tmp_path, actuators=14, outer_lambda_over_d=3.2)
    run = tmp_path / "run"
    labctl("run", "cross-polarization", "--bench", tmp_path / "bench.yaml", "--out", run, "--no-report")
    summary = json.loads((run / "summary.json").read_text())
    assert summary["contrast"] < 1e-10
    assert summary["relative_error"] < 0.03
    assert "fields agree" in labctl("compare", run, "--model", tmp_path / "as-built.npz")
    assert "fields disagree" in labctl("compare", run, "--model", tmp_path / "design.npz")
