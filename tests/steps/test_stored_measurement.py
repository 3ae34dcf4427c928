"""A measurement and calibrations in format version 1 must open in every later release.

Never regenerate the archive.
"""

import zipfile
from pathlib import Path

import numpy as np
import pytest

from labctl.bench.settings import BenchSettings
from labctl.instrument.calibrated import Response
from labctl.instrument.photometry import CameraCalibration
from labctl.instrument.reduction import estimate_of, rebuild
from labctl.records.calibrations import read_calibration
from labctl.records.folder import RunFolder
from labctl.report import write_report
from labctl.sensing.regression.estimate import Estimate
from labctl.sensing.regression.measurement import Measurement
from labctl.steps import Hole
from labctl.steps.probing.methods import ProbePortraits
from labctl.steps.survey import Survey


@pytest.fixture(scope="module")
def unpacked(tmp_path_factory):
    folder = tmp_path_factory.mktemp("format-1")
    with zipfile.ZipFile(Path(__file__).with_name("measurement-format-1.zip")) as archive:
        archive.extractall(folder)
    return folder


def test_its_products_and_report_open(unpacked):
    run = RunFolder(unpacked / "measured")
    assert run.load("polarized_hole", Hole).contrast == run.summary()["contrast"]
    assert run.load("measurement", Measurement).counts.shape == (4, 49)
    assert run.load("probes", ProbePortraits).surfaces_m.shape == (3, 16, 16)
    assert run.load("cross_after", Survey).contrast.shape == (48, 56)
    np.testing.assert_array_equal(run.load("estimate", Estimate).cross, run.result().estimate.cross)
    assert "cross-polarization" in write_report(run.path).read_text("utf-8")


def test_its_raw_frames_give_its_result_again(unpacked):
    run = RunFolder(unpacked / "measured")
    again = estimate_of(*rebuild(run.path, BenchSettings.model_validate(run.description()["bench"])))
    stored = run.result().estimate
    assert np.max(np.abs(again.cross - stored.cross) / stored.sigma_re) < 0.1


def test_each_kind_of_calibration_opens(unpacked):
    def stored(kind, value_type):
        (path,) = unpacked.glob(f"calibrations/*/{kind}.*.npz")
        calibration = read_calibration(path, value_type)
        assert (calibration.kind, calibration.bench) == (kind, "small-realistic")
        assert calibration.date in path.name
        return calibration.value

    assert stored("camera", CameraCalibration).electrons_per_count == pytest.approx(1.2, rel=0.03)
    assert stored("crossed-position", float) == pytest.approx(90, abs=1)
    for kind, throughput in (("optics", 0.8), ("polarized-optics", 0.76)):
        response = stored(kind, Response)
        assert response.peak_counts_per_joule == pytest.approx(throughput * 1e18 / 1.2, rel=0.01)
        assert response.optics.star_pixel == pytest.approx((28.4, 31.3), abs=0.05)
