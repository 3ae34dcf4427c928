import json
import zipfile
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits

from labctl import analysis
from labctl.analysis import Measurement, read_estimate, read_measurement, regress, write_measurement
from labctl.errors import InputError, LabctlError, MeasurementError, RecordError
from labctl.records.folder import RunFolder
from tests.analysis.witness import (
    PIXELS,
    crossed_plan,
    mean_arrays,
    measurement_arrays,
    offset_plan,
    with_noise,
    witness,
)
from tests.commands import labctl


@pytest.fixture(scope="module")
def arrays():
    return measurement_arrays(offset_plan(2), read_noise=3.0)


@pytest.fixture
def saved(tmp_path, arrays):
    def save(**changes):
        np.savez(
            tmp_path / "data.npz",
            **{name: value for name, value in (arrays | changes).items() if value is not None},
        )
        return tmp_path / "data.npz"

    return save


@pytest.mark.parametrize(
    ("plan", "probes", "light"),
    [
        (crossed_plan, 6, {}),
        (crossed_plan, 6, {"photons": 1e12}),
        (crossed_plan, 40, {"photons": 1e12, "read_noise": 5.0}),
        (offset_plan, 2, {}),
        (offset_plan, 3, {"photons": 1e12, "read_noise": 30.0}),
        (offset_plan, 3, {"photons": 1e9, "background": 0.0}),
        (offset_plan, 20, {"photons": 1e10}),
    ],
)
def test_the_error_bars_hold_on_counts_from_hcipy(plan, probes, light):
    pulls, mean = [], mean_arrays(plan(probes), **light)
    for seed in range(30):
        estimate = regress(Measurement(**with_noise(mean, seed)))
        error = estimate.cross - witness().cross
        pulls += [error.real / estimate.sigma_re, error.imag / estimate.sigma_im]
    # Few probes in dim light leave rival solutions, for which the error bars are widened by a tenth.
    expected = 0.9 if (probes, light) == (6, {"photons": 1e12}) else 1
    assert np.sqrt(np.mean(np.square(pulls))) == pytest.approx(expected, abs=0.15)


def test_the_command_writes_result_summary_and_report(tmp_path, saved):
    out = tmp_path / "out"
    labctl("regress", saved().rename(tmp_path / "DATA.NPZ"), "--out", out)
    with fits.open(out / "result.fits") as result:
        image = result["CROSS_RE"].data + 1j * result["CROSS_IM"].data
    truth = witness().cross
    assert np.linalg.norm(image[*PIXELS.T] - truth) < 0.01 * np.linalg.norm(truth)
    assert np.isfinite(image).sum() == len(PIXELS)
    summary = json.loads((out / "summary.json").read_text())
    assert (summary["status"], summary["warnings"]) == ("completed", [])
    assert summary["cross_contrast"] == pytest.approx(np.mean(np.abs(truth) ** 2), rel=0.01, abs=0)
    assert "<" in (out / "report.html").read_text(encoding="utf-8")
    assert RunFolder(out).load("measurement", Measurement).counts.shape == (8, len(PIXELS))
    with pytest.raises(RecordError, match="nothing is overwritten"):
        labctl("regress", tmp_path / "DATA.NPZ", "--out", out)


def test_without_pixels_the_result_is_vectors(tmp_path, saved, arrays):
    labctl("regress", saved(pixels=None), "--out", tmp_path / "out", "--no-report")
    estimate, pixels = read_estimate(tmp_path / "out")
    assert pixels is None
    np.testing.assert_allclose(estimate.cross, regress(Measurement(**arrays)).cross)


def test_a_written_measurement_is_read_back(tmp_path, arrays):
    saturated = arrays["counts"] > np.percentile(arrays["counts"], 99)
    measurement = Measurement(
        **arrays, saturated=saturated, shared_error=0.01, analyzer_stop=np.arange(8) // 4
    )
    write_measurement(tmp_path / "data.npz", measurement)
    for name, value in vars(read_measurement(tmp_path / "data.npz")).items():
        np.testing.assert_array_equal(value, getattr(measurement, name))


def test_other_types_and_shapes_of_the_same_numbers_are_the_same_measurement(saved, arrays):
    counts = np.round(arrays["counts"])
    clean = read_measurement(saved(counts=counts))
    other = read_measurement(
        saved(
            counts=np.asfortranarray(counts.astype(">u4")),
            photons=10**14,
            dominant=arrays["dominant"][:, None],
            leakage=[[arrays["leakage"]]],
            background=np.full(8, 2),
            read_noise=np.full(len(PIXELS), 3.0),
            pixels=PIXELS.astype(float),
        )
    )
    for name, value in vars(other).items():
        np.testing.assert_array_equal(value, getattr(clean, name))


def spoiled(value):
    def spoil(array):
        array = array.copy()
        array.flat[1] = value
        return array

    return spoil


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("counts", np.transpose, "transposed"),
        ("probe_cross", np.transpose, "transposed"),
        ("pixels", np.transpose, "transposed"),
        ("counts", spoiled(np.nan), r"NaN.*\[0, 1\]"),
        ("probe_dominant", spoiled(np.inf), "infinity"),
        ("counts", spoiled(-1000), "negative"),
        ("photons", spoiled(-1), r"-1 at \[1\].*above 0"),
        ("photons", lambda photons: photons[1:], "must be 8"),
        ("photons", lambda _: None, "missing"),
        ("read_noise", lambda _: -3, "negative"),
        ("leakage", lambda _: 2e5, "share"),
        ("dominant", np.abs, "complex"),
        ("probe_dominant", lambda field: 1e7 * field, "√contrast"),
        ("counts", lambda counts: counts.astype(object), "pickled"),
        ("pixels", lambda pixels: pixels // 2, "twice"),
        ("pixels", np.negative, "whole numbers"),
        ("backround", lambda _: 1, "Did you mean background"),
    ],
)
def test_a_wrong_array_is_refused_by_name(saved, arrays, name, change, message):
    with pytest.raises(InputError, match=rf"data\.npz: {name}: .*{message}"):
        read_measurement(saved(**{name: change(arrays.get(name))}))


def test_a_model_is_not_taken_for_a_misspelt_measurement(tmp_path):
    np.savez(tmp_path / "model.npz", dominant=[[1j]], cross=[[1j]], pixels=[[0, 0]])
    with pytest.raises(InputError, match="holds a model"):
        read_measurement(tmp_path / "model.npz")


def test_the_api_makes_the_same_checks(arrays):
    with pytest.raises(InputError, match="photons"):
        regress(replace(Measurement(**arrays), photons=-arrays["photons"]))
    with pytest.raises(InputError, match="starts"):
        regress(Measurement(**arrays), starts=0)


def test_damage_to_any_byte_is_refused_or_harmless(saved):
    path = saved()
    content, clean = path.read_bytes(), read_measurement(path)
    places = [*range(0, 200, 3), *range(200, len(content), 997), *range(len(content) - 700, len(content))]
    for place in places:
        path.write_bytes(content[:place] + bytes([content[place] ^ 0x55]) + content[place + 1 :])
        try:
            read = read_measurement(path)
        except LabctlError:
            continue
        for name, value in vars(read).items():
            np.testing.assert_array_equal(value, getattr(clean, name), f"{name}, byte {place}")


def test_a_header_that_claims_too_much_is_refused_unread(tmp_path, saved):
    path = saved(counts=None)
    with zipfile.ZipFile(path, "a") as archive, archive.open("counts.npy", "w") as member:
        np.lib.format.write_array_header_1_0(
            member, {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
        )
    with pytest.raises(InputError, match="counts: truncated"):
        read_measurement(path)


def test_a_later_version_a_wrong_setting_and_useless_data_write_nothing(tmp_path, saved, arrays):
    out = tmp_path / "out"
    with pytest.raises(RecordError, match="Upgrade"):
        labctl("regress", saved(format_version=2), "--out", out)
    with pytest.raises(InputError, match="Did you mean fit_angle"):
        labctl("regress", saved(), "--out", out, "--set", "fit_angel=true")
    with pytest.raises(InputError, match="do not apply"):
        labctl("regress", saved(), "--out", out, "--bench", "paper")
    with pytest.raises(MeasurementError, match="no pixel"):
        labctl("regress", saved(saturated=True), "--out", out)
    assert not out.exists()


def test_the_public_names_stay():
    assert {"Comparison", "Estimate", "Flag", "Measurement", "compare", "regress"} <= set(analysis.__all__)
    assert {"read_estimate", "read_measurement", "write_measurement"} <= set(analysis.__all__)


def test_masked_counts_and_a_vector_that_fits_either_axis_are_refused(arrays):
    masked = np.ma.masked_array(arrays["counts"], arrays["counts"] == arrays["counts"].max())
    with pytest.raises(InputError, match="counts: has masked values"):
        regress(Measurement(**arrays | {"counts": masked}))
    square = {name: arrays[name][..., :8] for name in ("counts", "dominant", "probe_dominant", "probe_cross")}
    with pytest.raises(InputError, match="read_noise: a vector may be by exposure or by pixel"):
        regress(Measurement(**arrays | square | {"read_noise": np.arange(8.0)}))
