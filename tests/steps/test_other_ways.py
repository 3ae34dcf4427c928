"""Ways of measuring that the defaults do not take."""

import numpy as np
import pytest

from labctl.bench.loading import load_bench
from labctl.instrument.reduction import Probing
from tests.commands import labctl
from tests.steps.running import BENCHES, BRIEF, run


def test_an_outside_model_has_its_flux_scale_from_the_probes(tmp_path):
    labctl("model", "export", "--bench", BENCHES / "small.yaml", "--out", tmp_path / "model.npz")
    changes = {
        "model": dict.fromkeys(("dominant", "cross"), str(tmp_path / "model.npz")),
        "calibration": {"enabled": True, "folder": str(tmp_path / "calibrations")},
        "simulation.camera.throughput": 0.6,
    }
    for name in ("taken", "reused"):
        folder, summary = run(tmp_path / name, changes=changes, method="offset", **BRIEF)
        assert summary["status"] == "completed", summary["error"]
        assert summary["relative_error"] < 0.1
    probing, stated = folder.load("probing_offset", Probing), load_bench(BENCHES / "small.yaml").camera
    flux = probing.response.peak_counts_per_joule * probing.camera.electrons_per_count
    assert flux == pytest.approx(0.6 * stated.peak_electrons_per_joule, rel=0.1)


def test_crossed_is_corrected_to_the_centre_of_a_band(tmp_path):
    _, summary = run(tmp_path / "run", changes={"optics.bandwidth": 0.03}, method="crossed", candidates=12)
    assert summary["status"] == "completed", summary["error"]
    assert "band" in summary["error_budget"]
    assert summary["relative_error"] < 0.1
    assert summary["error_over_sigma"] < 3


def test_commands_are_whole_steps_of_a_mirror_that_has_them(tmp_path):
    step_m = 5e-12
    changes = {"mirror.least_step_m": step_m}
    folder, summary = run(tmp_path / "run", procedure="dark-hole", changes=changes, max_iterations=3)
    steps = np.asarray(folder.load("hole")["surface_m"]) / step_m
    assert summary["contrast"] < 1e-7
    assert np.abs(steps - steps.round()).max() < 1e-6 < np.abs(steps).max()
