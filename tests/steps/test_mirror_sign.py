import numpy as np
import pytest
from astropy.io import fits

from labctl.analysis.regressing.command import regress_files
from labctl.engine.control import Control
from labctl.sensing.regression.scoring import score
from labctl_simulators.optics import PropagatedOptics
from tests.steps.running import run

QUICK = {"method": "offset", "photons": 1e13, "pairs": 2, "target_contrast": 1e-9}


def test_a_reversed_mirror_that_the_bench_file_knows_of_gives_the_right_field(tmp_path):
    folder, summary = run(tmp_path / "run", changes={"mirror.sign": -1}, **QUICK)
    assert summary["relative_error"] < 0.15
    assert summary["warnings"] == []
    assert not summary["may_be_conjugated"]
    assert regress_files(folder.path, tmp_path / "again", report=False)["relative_error"] < 0.15


def test_an_unsettled_sign_is_a_caveat_on_a_result_that_is_indeed_conjugated(tmp_path):
    changes = {"mirror.sign": "unknown", "simulation.mirror.sign": -1}
    folder, summary = run(tmp_path / "run", "small-realistic", changes=changes, **QUICK)
    (estimate, pixels, _), truth = folder.result(), folder.truth().cross
    assert score(estimate, truth.conj(), pixels)["relative_error"] < 0.15 < 0.5 < summary["relative_error"]
    assert fits.getval(folder.result_path, "MAYCONJ")
    for each in (summary, regress_files(folder.path, tmp_path / "again", report=False)):
        assert each["may_be_conjugated"]
        assert each["result_trusted"]
        assert sum("may be the complex conjugate" in text for text in each["warnings"]) == 1


@pytest.fixture(scope="module")
def edge_rad(witness):
    """The phase at the pupil's edge that acts as 2 λ F² beyond the focus, by HCIPy's propagation."""
    hcipy, wavelength_m, width_m, length_m = witness("hcipy"), 1e-6, 0.01, 0.4
    pupil = hcipy.make_pupil_grid(32, width_m)
    focal = hcipy.make_focal_grid(4, 12, spatial_resolution=wavelength_m * length_m / width_m)
    lens = hcipy.FraunhoferPropagator(pupil, focal, length_m)
    onwards = hcipy.AngularSpectrumPropagator(focal, 2 * wavelength_m * (length_m / width_m) ** 2)

    def peak_beyond_focus(phase_rad):
        bowl = np.exp(1j * phase_rad * (pupil.x**2 + pupil.y**2) / (width_m / 2) ** 2)
        beam = hcipy.Wavefront(hcipy.make_circular_aperture(width_m)(pupil) * bowl, wavelength_m)
        return onwards(lens(beam)).intensity.max()

    cancelling_rad = max(np.pi / 4 * np.arange(-3, 4), key=peak_beyond_focus)
    assert abs(cancelling_rad) == np.pi / 2
    return -cancelling_rad


def settled(out, monkeypatch, edge_rad, changes, bench="small-laboratory", seed=0):
    """The operator moves the camera, and knocks the star aside by a third of λ/D."""
    control, benches, build = Control(), [], PropagatedOptics.__init__
    monkeypatch.setattr(
        PropagatedOptics, "__init__", lambda self, *given: (build(self, *given), benches.append(self))[0]
    )

    def operator(kind, data):
        if kind != "prompt":
            return
        if "AWAY" in data["text"]:
            optics = benches[-1]._optics
            # In radii of the Lyot stop, nearly.
            line = optics.coordinates / 0.43
            change = np.exp(1j * (edge_rad * np.add.outer(line**2, line**2) + line))
            vars(optics)["exit"] = optics.exit * change
            benches[-1]._ends.cache_clear()
        control.answer("done", "operator")

    return run(out, bench, "mirror-sign", seed, changes, on_event=operator, control=control)[1]


@pytest.mark.parametrize(("stated", "true"), [("unknown", -1), (-1, -1)])
def test_a_known_defocus_settles_the_sign(tmp_path, monkeypatch, edge_rad, stated, true):
    changes = {"mirror.sign": stated, "simulation.mirror.sign": true}
    summary = settled(tmp_path / "run", monkeypatch, edge_rad, changes)
    assert summary["mirror_sign"] == true
    assert ("Set mirror.sign: -1" in " ".join(summary["warnings"])) == (stated != true)


def test_a_camera_that_was_not_moved_settles_nothing(tmp_path, monkeypatch):
    summary = settled(tmp_path / "run", monkeypatch, 0.0, {}, "small-realistic")
    assert "almost no defocus" in summary["error"]
    assert "mirror_sign" not in summary
