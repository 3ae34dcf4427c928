"""The procedure jones-pupil, and all that uses it. Limits are for the small bench's 16 actuators across."""

import csv
import json

import numpy as np
import pytest

from labctl.analysis.comparing.command import compare_files
from labctl.analysis.comparing.jones_pupils import compare_jones
from labctl.analysis.models import measured_matrices, measured_model
from labctl.bench.loading import load_bench
from labctl.errors import InputError
from labctl.instrument.nominal import save_model
from labctl.instrument.outside_model import load_jones_pupil
from labctl.optics.propagation import centred_grid
from labctl.records.fits import read_images
from labctl.report import write_report
from tests.commands import labctl
from tests.steps.running import BENCHES, logged, run

BENCH = "small-realistic"
#: Astigmatism of Jxy alone, in closed form: Noll's Z5.
ASTIGMATISM = 4e-4 - 3e-4j
X, Y = np.meshgrid(*[centred_grid(64, 1 / 64)] * 2)


@pytest.fixture(scope="module")
def changes(tmp_path_factory):
    folder, one = tmp_path_factory.mktemp("jones"), np.ones((64, 64))
    np.savez(folder / "plate.npz", jones=[[one, ASTIGMATISM * np.sqrt(6) * 8 * X * Y], [0 * one, one]])
    return {
        "calibration.folder": str(folder / "calibrations"),
        "simulation.aberrations.independent_birefringence": True,
        "simulation.aberrations.jones_map": str(folder / "plate.npz"),
        "simulation.companion.contrast": 3e-10,
    }


@pytest.fixture(scope="module")
def measured(tmp_path_factory, changes):
    folder, summary = run(
        tmp_path_factory.mktemp("run") / "run", BENCH, "jones-pupil", changes=changes, patterns=12
    )
    assert summary["status"] == "completed", summary["error"]
    return folder, summary


def test_the_terms_are_recovered_and_their_error_bars_cover(measured):
    _, summary = measured
    assert all(errors["without_tilt"] < 0.5 for errors in summary["jones_errors"].values())
    assert summary["jones_errors"]["Jyx"]["relative"] < 0.05
    assert 0.3 < summary["jones_error_over_sigma"] < 2.3


def test_a_known_plate_shows_in_its_own_term_and_mode(measured):
    with measured[0].zernike_path.open() as file:
        rows = {(row["term"], int(row["noll"])): row for row in csv.DictReader(file)}
    found = {
        term: complex(*(float(rows[term, 5][part]) for part in ("real", "imaginary"))) for term, _ in rows
    }
    # The random birefringence has about 2e-5 in this mode, and twice that in the difference.
    assert len(rows) == 3 * 21
    assert abs(found["Jxy"] - ASTIGMATISM) < 1.5e-4
    assert max(abs(found["Jyx"]), abs(found["Jxx-Jyy"]) / 2) < 1.5e-4


def test_the_hole_confirms_the_prediction(measured):
    folder, summary = measured
    assert summary["prediction"] == "agrees"
    assert summary["prediction_relative_difference"] < 0.4
    again = compare_files(folder.path, model=folder.path).comparison
    assert again.relative_residual == pytest.approx(summary["prediction_relative_difference"], rel=0.1)


def test_exported_matrices_predict_the_same_field(measured, tmp_path):
    folder, summary = measured
    save_model(tmp_path / "model.npz", measured_matrices(folder.path, load_bench(BENCHES / f"{BENCH}.yaml")))
    exported = compare_files(folder.path, model=tmp_path / "model.npz").comparison
    assert exported.relative_residual == pytest.approx(summary["prediction_relative_difference"], rel=0.2)


def test_a_bench_file_can_name_the_file(measured):
    matrices, units = load_jones_pupil(measured[0].jones_path), read_images(measured[0].jones_path)
    assert np.array_equal(matrices[0, 1], units["JXY_RE"][0] + 1j * units["JXY_IM"][0])
    assert np.allclose(matrices[0, 0] + matrices[1, 1], 2, atol=1e-6)
    assert units["PRIMARY"][1]["FORMATV"] == 1


def test_comparing_with_a_ray_tracer(measured, tmp_path):
    path, bench = measured[0].jones_path, str(BENCHES / f"{BENCH}.yaml")
    matrices = load_jones_pupil(path)
    np.savez(tmp_path / "scaled.npz", jones=(0.3 + 0.8j) * matrices)
    np.savez(tmp_path / "conjugate.npz", jones=matrices.conj())
    assert compare_jones(path, tmp_path / "scaled.npz", None, 0.0).verdict == "agrees"
    assert "conjugate agrees" in compare_jones(path, tmp_path / "conjugate.npz", None, 0.0).explanation
    # The bench file knows nothing of the plate.
    assert "most in Jxy Z5" in labctl("compare", path, "--bench", bench, "--out", tmp_path / "out")
    assert json.loads((tmp_path / "out" / "comparison.json").read_text())["verdict"] == "disagrees"
    with pytest.raises(InputError, match="one thing"):
        compare_jones(path, None, None, 0.0)


def test_the_report_has_its_maps(measured):
    write_report(measured[0].path)
    page = measured[0].report_path.read_text("utf-8")
    assert all(text in page for text in ("polarization aberrations", "Beam shift", "predicted cross field"))
    assert "Missing from this page" not in page


def test_a_companion_is_found_with_no_polarizers(measured, changes, tmp_path):
    folder, summary = run(tmp_path / "run", BENCH, "dark-hole", changes=changes, split=True)
    assert logged(folder, "Using the jones-pupil calibration")
    assert summary["companion_detected"]
    bench = load_bench(BENCHES / f"{BENCH}.yaml")
    assert np.array_equal(
        measured_model(folder.path, bench)[0].pupil.series, measured[0].load("jones_pupil")["series"]
    )
    assert abs(summary["companion_contrast"] - 3e-10) < 5 * summary["companion_sigma"]


def test_crossed_has_a_true_cross_matrix(measured, changes, tmp_path):
    _, summary = run(tmp_path / "run", BENCH, changes=changes, method="crossed", candidates=20)
    # It is 0.022 ± 0.006. With no Jones pupil it is 0.08 to 0.13.
    assert summary["relative_error"] < 0.07


def test_a_bench_with_no_fitted_optics_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"Set calibration\.enabled"):
        run(tmp_path / "run", "small", "jones-pupil")


def test_a_search_with_no_jones_pupil_is_refused_before_digging(tmp_path):
    folder, summary = run(tmp_path / "run", "small", "dark-hole", split=True)
    assert "Run the procedure jones-pupil" in summary["error"]
    assert not folder.has("hole")
