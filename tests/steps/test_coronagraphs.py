"""The measurement behind other masks than an opaque spot."""

import numpy as np
import pytest

from labctl.instrument.calibrated import Response
from labctl.report import write_report
from tests.steps import hcipy_devices
from tests.steps.hcipy_devices import BEAM_M, WAVELENGTH_M
from tests.steps.running import run
from tests.steps.test_against_hcipy import measure


class VortexOptics(hcipy_devices.Optics):
    """small-vortex.yaml, with lenses for its mirrors. The bench is still, and the vortex is off centre."""

    def __init__(self, hcipy, *given):
        super().__init__(hcipy, *given)
        grid, self.images = self.grid, {}
        vortex = hcipy.VortexCoronagraph(grid, 4, q=256)
        moved = hcipy.Apodizer(np.exp(2j * np.pi * (0.04 * grid.x - 0.03 * grid.y) / BEAM_M))
        self.occulter = lambda wavefront: moved.backward(vortex(moved(wavefront)))
        stop = hcipy.make_circular_aperture(4.0e-3, center=[0.003 * BEAM_M, -0.004 * BEAM_M])
        self.peak *= 1 / np.sum(self.stop)
        self.stop = hcipy.evaluate_supersampled(stop, grid, 8)
        self.peak *= np.sum(self.stop)
        self.relay, self.analyzer_screen = 1.0, np.exp(0.05j * self.second_screen(grid))

    def plate(self, axis_rad):
        return self.analyzer_screen

    def walk(self):
        pass

    def image(self, surface_m, first_rad, axis_rad, points, is_ideal=False):
        """One propagation serves every angle of the analyzer."""
        key = (surface_m.tobytes(), first_rad, axis_rad is None, points)
        if key not in self.images:
            self.images[key] = super().image(surface_m, first_rad, None if axis_rad is None else 0.0, points)
        cos, sin = np.cos(axis_rad or 0), np.sin(axis_rad or 0)
        return np.array([[cos, sin], [-sin, cos]]) @ self.images[key]


def measure_vortex(hcipy, monkeypatch, folder, seed, **parameters):
    monkeypatch.setattr(hcipy_devices, "Optics", VortexOptics)
    lens = [{"kind": "lens", "focal_length_m": 0.45}]
    changes = {
        "optics.train": {"to_mask": lens, "to_stop": lens, "to_camera": []},
        "camera": {"shape": hcipy_devices.SHAPE, "peak_electrons_per_joule": 5e16},
    }
    return measure(hcipy, monkeypatch, folder, seed, "small-vortex", changes, **parameters)


def test_hcipys_vortex_is_measured_right(witness, monkeypatch, tmp_path):
    summary, error, over_sigma = measure_vortex(witness("hcipy"), monkeypatch, tmp_path / "run", 0)
    assert summary["contrast"] < 1e-9
    assert error < 0.02
    assert over_sigma < 2.5


def test_four_quadrants_behind_an_obscured_pupil_are_calibrated_and_dug(tmp_path):
    changes = {
        "optics.focal_mask": {"kind": "four-quadrant"},
        "optics.aperture.obscuration_m": 0.3e-3,
        "optics.lyot_stop.obscuration_m": 0.8e-3,
        "optics.field_stop": {"shape": "circle", "width_m": 12 * 0.45 * WAVELENGTH_M / BEAM_M},
        "hole": {"shape": "rectangle", "x_lambda_over_d": [1.8, 3.8], "y_lambda_over_d": [1.8, 3.8]},
    }
    folder, summary = run(tmp_path / "run", "small-vortex", "dark-hole", changes=changes)
    assert summary["contrast"] < 1e-9
    optics = folder.load("calibration_optics", Response).optics
    assert optics.field_error < 0.03
    assert np.hypot(*optics.occulter_offset_lambda_over_d) == pytest.approx(0.05, abs=0.02)
    assert "The masks" in write_report(folder.path).read_text("utf-8")


def test_two_pairs_of_probes_are_enough(tmp_path):
    """They fit any phase between them, so a fit that is free to move it goes several per cent astray."""
    _, summary = run(tmp_path / "run", "small-vortex", seed=1, photons=1e14, pairs=2, max_iterations=6)
    assert summary["relative_error"] < 0.03
