"""The whole measurement on a restless bench whose optics are HCIPy's, behind the device protocols."""

from dataclasses import replace

import numpy as np
import pytest
from pydantic import BaseModel
from scipy.optimize import minimize

from labctl.analysis.regressing.command import regress_files
from labctl.bench import backend
from labctl.bench.backend import Backend
from tests.steps.hcipy_devices import SECOND_DISTANCE_M, Bench
from tests.steps.running import run

FLAT_FOLDS = {"optics.parabolas": [{"focal_length_m": 0.4, "off_axis_angle_deg": 0}] * 3}


def error_against(estimate, truth, pixels):
    """With the common phase and its slope removed."""
    design = np.c_[np.ones(len(pixels)), pixels - pixels.mean(axis=0)]

    def error(phases):
        return estimate.cross - truth * np.exp(1j * design @ phases)

    def relative(phases):
        return np.linalg.norm(error(phases)) / np.linalg.norm(truth)

    best = minimize(relative, [np.angle(np.vdot(truth, estimate.cross)), 0, 0], method="Nelder-Mead").x
    pulls = np.r_[error(best).real / estimate.sigma_re, error(best).imag / estimate.sigma_im]
    return relative(best), np.sqrt(np.mean(pulls**2))


def measure(
    hcipy,
    monkeypatch,
    folder,
    seed,
    bench="small-laboratory",
    changes=FLAT_FOLDS,
    photons=2e14,
    cross_rms=0.0,
):
    """If the polarizers have maps, the procedure polarizers comes first."""
    benches = []

    def connect(options, context):
        if not benches:
            benches.append(
                Bench(hcipy, seed, context.clock, cross_rms, has_second=bench == "small-all-round")
            )
        return getattr(benches[0], context.role)

    class NoOptions(BaseModel):
        pass

    monkeypatch.setattr(backend, "find_backend", lambda *_: Backend(NoOptions, connect))
    if cross_rms:
        changes = changes | {"calibration.folder": str(folder.with_name("calibrations"))}
        _, summary = run(folder.with_name("maps"), bench, "polarizers", seed, changes)
        assert summary["result_trusted"], summary["warnings"]
        benches.clear()
    stored, summary = run(folder, bench, seed=seed, changes=changes, photons=photons)
    assert summary["status"] == "completed", summary["error"]
    estimate, pixels, _ = stored.result()
    truth = benches[0].cross_field(stored.load("result")["surface_m"], pixels)
    if cross_rms:
        summary["error_as_seen"] = error_against(replace(estimate, cross=estimate.as_seen), truth, pixels)[0]
    return summary, *error_against(estimate, truth, pixels)


def test_the_cross_field_is_right_and_its_error_bars_cover(witness, monkeypatch, tmp_path):
    summary, error, over_sigma = measure(witness("hcipy"), monkeypatch, tmp_path / "run", seed=0)
    assert "relative_error" not in summary
    assert error < 0.03
    assert over_sigma < 2.5
    assert summary["result_trusted"]


def test_two_mirrors_measure_it_all_round_the_star(witness, monkeypatch, tmp_path):
    summary, error, over_sigma = measure(
        witness("hcipy"), monkeypatch, tmp_path / "run", 0, "small-all-round"
    )
    assert summary["second_mirror_distance_m"] == pytest.approx(SECOND_DISTANCE_M, rel=0.015)
    assert summary["contrast"] < 1e-8
    again = regress_files(tmp_path / "run", tmp_path / "again", report=False)
    assert again["relative_sigma"] == pytest.approx(summary["relative_sigma"], rel=1e-3)
    assert error < 0.03
    assert over_sigma < 2.5
    assert summary["result_trusted"]


def test_the_polarizers_own_field_is_taken_out(witness, monkeypatch, tmp_path):
    summary, error, over_sigma = measure(witness("hcipy"), monkeypatch, tmp_path / "run", 0, cross_rms=1.5e-4)
    assert error < summary["error_as_seen"] / 2
    assert over_sigma < 3
    assert summary["result_trusted"]
