import numpy as np
import pytest
from astropy.io import fits

from labctl.analysis.comparing.command import compare_files
from labctl.analysis.regressing.command import regress_files
from labctl.engine.control import Control
from labctl.engine.runner import resume_run, run_procedure
from labctl.errors import InputError
from labctl.instrument.reduction import Probing
from labctl.records.folder import RunFolder
from labctl.report import write_report
from tests.drivers.rigs import FILTERED, emulated
from tests.steps.running import BENCHES, run

FILTER = {"filter.device.backend": "simulated"}
SPECTRUM = {"source_index": -2, "camera_index": 1, "monitor_index": 3, "leakage_index": -4}


@pytest.fixture(scope="module")
def measured(tmp_path_factory):
    """Two bands of 6 %, of which neither is the bench's own. It is stopped and resumed in the second."""
    folder, control = tmp_path_factory.mktemp("bands"), Control()

    def stop_once(kind, data):
        if kind == "log" and data["text"].startswith("970nm: Cycle 1"):
            control.abort("a test")

    changes = FILTER | {"optics.bandwidth": 0.06, "simulation.spectrum": SPECTRUM}
    parameters = {"wavelengths_m": [970e-9, 1020e-9], "photons": 4e14, "pairs": 2, "max_iterations": 5}
    changes["calibration.folder"] = str(folder / "calibrations")
    stopped, summary = run(
        folder / "run", "small-realistic", changes=changes, on_event=stop_once, control=control, **parameters
    )
    assert summary["status"] == "aborted", summary["error"]
    outcome = resume_run(stopped.path, report=False)
    assert outcome.status == "completed", outcome.error
    return stopped, outcome.summary


def test_each_band_is_measured_at_its_centre_with_one_command_and_one_fit(measured):
    folder, summary = measured
    assert folder.band_labels() == ["970nm", "1020nm"]
    for label, band in summary["bands"].items():
        # Taken as one wavelength, even a band of 5 % gives 2.5 % on this bench.
        assert band["relative_error"] < 0.02 and band["error_over_sigma"] < 2
        assert band["contrast"] < 5e-8 and band["optics_reused"] and band["polarized_optics_reused"]
        probing = folder.in_band(label).load("probing_offset", Probing)
        assert (np.array(probing.holes_m) == folder.load("result")["surface_m"]).all()
        header = fits.getheader(folder.frames_path / probing.shots[-1].exposure.frames[0])
        assert (header["WAVELEN"] * 1e9, header["BANDWID"] * 1e9) == pytest.approx((int(label[:-2]), 60))
    main, blue = folder.result(), folder.in_band("970nm").result()
    assert np.array_equal(main.estimate.cross, folder.in_band("1020nm").result().estimate.cross)
    assert np.array_equal(main.pixels, blue.pixels)
    assert np.linalg.norm(main.estimate.cross - blue.estimate.cross) > 0.1 * np.linalg.norm(
        blue.estimate.cross
    )


def test_regress_and_compare_take_any_band(measured, tmp_path):
    folder, summary = measured
    blue = folder.in_band("970nm")
    again = regress_files(folder.path, tmp_path / "blue", settings={"wavelength_m": 970e-9}, report=False)
    assert again["relative_error"] == pytest.approx(summary["bands"]["970nm"]["relative_error"], rel=1e-3)
    assert fits.getheader(tmp_path / "blue" / "result.fits")["WAVELEN"] == 970e-9
    assert compare_files(blue.result_path, tmp_path / "blue").measured.bench.optics.wavelength_m == 970e-9
    predicted = [
        compare_files(each, bench=str(BENCHES / "small-realistic.yaml")).comparison.residual
        for each in (blue.result_path, tmp_path / "blue")
    ]
    assert predicted[0] == pytest.approx(predicted[1], abs=1e-8, nan_ok=True)
    with pytest.raises(InputError, match="one band of each"):
        compare_files(blue.result_path, folder.path)
    with pytest.raises(InputError, match="It has: 970nm, 1020nm"):
        regress_files(folder.path, tmp_path / "none", settings={"wavelength_m": 1e-6})


def test_the_report_shows_every_band(measured):
    page = write_report(measured[0].path).read_text("utf-8")
    assert "against wavelength" in page and "The cross field in each band" in page


def test_the_procedure_runs_over_an_emulated_varia(tmp_path):
    parameters = {"wavelengths_m": [634e-9, 646e-9], "photons": 1e14, "pairs": 2, "max_iterations": 3}
    with emulated(tmp_path, FILTERED) as (rack, settings):
        outcome = run_procedure(
            "cross-polarization",
            settings,
            parameters=parameters | {"method": "offset"},
            out=tmp_path / "run",
            report=False,
        )
        assert outcome.status == "completed", outcome.error
        for centre_m in parameters["wavelengths_m"]:
            folder = RunFolder(outcome.folder).in_band(f"{centre_m * 1e9:.0f}nm")
            kept, cross = folder.load("result"), folder.result().estimate.cross
            true = rack.path.bench.true_fields(kept["surface_m"], True, kept["pixels"], None, centre_m)[1]
            assert abs(np.vdot(true, cross)) > 0.995 * np.linalg.norm(true) * np.linalg.norm(cross)
    assert not rack.filter.has_crossed


@pytest.mark.parametrize(
    ("changes", "wavelengths_m", "words"),
    [
        ({}, [0.98e-6, 1e-6], "has no filter"),
        (FILTER, [1e-6, 1.5e-6], "700 to 1400 nm"),
        (FILTER | {"filter.max_wavelength_m": 1.03e-6, "optics.bandwidth": 0.03}, [1.02e-6], "both edges"),
        (FILTER, [1e-6, 1.0002e-6], "share a name"),
        (FILTER | {"hole.x_lambda_over_d": [3, 7]}, [0.8e-6], "at 800nm: hole"),
    ],
)
def test_bands_that_cannot_be_had_are_refused_before_a_run_begins(tmp_path, changes, wavelengths_m, words):
    with pytest.raises(InputError, match=words):
        run(tmp_path / "run", changes=changes, wavelengths_m=wavelengths_m)
    assert not (tmp_path / "run").exists()


def test_a_range_that_only_the_filter_knows_is_refused_before_any_frame(tmp_path):
    with emulated(tmp_path, FILTERED, filter="select") as (_, settings):
        outcome = run_procedure(
            "dark-hole", settings, parameters={"wavelengths_m": [840e-9]}, out=tmp_path / "run", report=False
        )
    assert "480 to 832 nm" in outcome.error and outcome.summary["run"]["frames"] == 0
