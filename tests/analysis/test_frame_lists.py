import gzip
import io

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import MaskedColumn, QTable

from labctl.analysis import Flag, read_estimate
from labctl.errors import InputError
from tests.analysis.listed import (
    COLUMNS,
    SETTINGS,
    acquire,
    assert_same,
    measure,
    raw_counts,
    table,
    write_list,
)
from tests.analysis.witness import PIXELS, SHAPE, crossed_plan, offset_plan, witness
from tests.commands import labctl

#: Error / σ over one fit of 60 pixels scatters by 0.08. The first test pools many fits, to be stricter.
COVERED = pytest.approx(1, abs=0.45)


def fitted(folder, *options):
    """The estimate, and the rms of its error over σ."""
    labctl("regress", folder, "--out", folder / "out", "--no-report", *options)
    estimate, _ = read_estimate(folder / "out")
    error = estimate.cross - witness().cross
    return estimate, np.sqrt(
        np.nanmean(np.square([error.real / estimate.sigma_re, error.imag / estimate.sigma_im]))
    )


def test_offset_frames_give_the_true_field_with_no_bench_and_no_dominant_field(tmp_path):
    squares, plan = [], offset_plan(3)
    for seed in range(10):
        (tmp_path / str(seed)).mkdir()
        acquire(tmp_path / str(seed), plan, seed=seed)
        estimate, over_sigma = fitted(tmp_path / str(seed))
        squares.append(over_sigma**2)
    assert np.sqrt(np.mean(squares)) == pytest.approx(1, abs=0.15)
    assert np.median(estimate.sigma_re) < 0.02 * np.abs(witness().cross).mean()
    assert estimate.warnings == ()


def drifting_and_turning(folder, angles_deg, seed=0):
    """The relative error and error / σ, when each stop adds 1e-10 to the hole and each degree 5e-9."""
    optics, generator = witness(), np.random.default_rng(seed)

    def wavefront_rad(contrast):
        error_rad = generator.normal(size=optics.hole_rad.size) * 1e-4
        return error_rad * np.sqrt(contrast / np.mean(np.abs(optics.probe_fields(error_rad)[0]) ** 2))

    probes, turning_rad = optics.probes_rad(2, 3e-6), wavefront_rad(5e-9)
    drifts_rad = np.cumsum([wavefront_rad(1e-10) for _ in angles_deg], axis=0)
    plan = [(sign * probe, angle) for angle in angles_deg for probe in probes for sign in (1, -1)]
    errors_rad = np.repeat(drifts_rad + np.outer(angles_deg, turning_rad), 4, axis=0)
    folder.mkdir()
    acquire(folder, plan, seed=seed, errors_rad=errors_rad)
    estimate, over_sigma = fitted(folder)
    return np.linalg.norm(estimate.cross - optics.cross) / np.linalg.norm(optics.cross), over_sigma


def test_cycles_of_four_angles_measure_a_hole_that_drifts_and_turns(tmp_path):
    there_and_back = [1.2, 0.6, -0.6, -1.2, -1.2, -0.6, 0.6, 1.2]
    error, over_sigma = drifting_and_turning(tmp_path / "cycles", there_and_back * 2)
    assert error < 0.03
    assert 0.3 < over_sigma < 1.6
    assert drifting_and_turning(tmp_path / "once", [2.4, -2.4])[0] > 0.2


@pytest.mark.parametrize("dominant", ["file", "frames", "unknown"])
def test_crossed_frames_need_the_dominant_field_or_say_so(tmp_path, dominant):
    parallel = [(probe, 90.0) for probe, angle in offset_plan(3) if angle > 0] * (dominant == "frames")
    rows = acquire(tmp_path, crossed_plan(20) + parallel)
    np.save(tmp_path / "ex.npy", witness().dominant)
    write_list(tmp_path, rows, dominant="ex.npy" if dominant == "file" else None)
    estimate, over_sigma = fitted(tmp_path)
    assert any("dominant field" in text for text in estimate.warnings) == (dominant == "unknown")
    if dominant != "unknown":
        assert over_sigma == COVERED


def with_decimal_commas(rows):
    return [
        {
            name: str(value).replace(".", ",") if name not in ("file", "command") else value
            for name, value in row.items()
        }
        for row in rows
    ]


def by_astropy(rows, form, **options):
    log, text = QTable(rows, units={"exposure_s": "s", "power_w": "W", "analyzer_deg": "deg"}), io.StringIO()
    log.rename_columns(COLUMNS[2:], ["analyzer", "exposure", "power"])
    log["exposure"], log["power"] = log["exposure"].to("ms"), log["power"].to("uW")
    log["plane"] = MaskedColumn([0] * len(rows), mask=np.arange(len(rows)) % 2)
    if form is None:
        return "\n".join(log.pformat(max_lines=-1, max_width=-1)).encode()
    log.write(text, format=form, **options)
    return text.getvalue().encode()


TABLES = {
    "plain": lambda rows: table(rows).encode(),
    "bom, crlf": lambda rows: table(rows).replace("\n", "\r\n").encode("utf-8-sig"),
    "utf-16, tabs": lambda rows: table(rows, "\t").encode("utf-16"),
    "cp1252, title": lambda rows: ("Nuit d'été; file, notes\n,,,,\n" + table(rows)).encode("cp1252"),
    "blank rows": lambda rows: table(rows).replace("\n", "\n\n , ,,,\n").encode(),
    "semicolons, commas": lambda rows: ("sep=;\n" + table(with_decimal_commas(rows), ";")).encode(),
    "quoted commas": lambda rows: table(
        [{name: f'"{value}"' for name, value in row.items()} for row in with_decimal_commas(rows)]
    ).encode(),
    "headings": lambda rows: table(
        rows, ", ", ["File", "Command", "Analyzer (°)", "Exposure [s]", "POWER W"]
    ).encode(),
    "ecsv": lambda rows: by_astropy(rows, "ascii.ecsv"),
    "ecsv, commas": lambda rows: by_astropy(rows, "ascii.ecsv", delimiter=","),
    "printed by astropy": lambda rows: by_astropy(rows, None),
    "ruled": lambda rows: by_astropy(rows, "ascii.fixed_width", header_rows=["name", "unit"]),
    "spaces, after #": lambda rows: ("# " + table(rows, " ")).encode(),
    "aligned": lambda rows: "".join(
        "".join(f"{cell!s:<20}" for cell in cells) + "\n"
        for cells in [
            ["File", "Kind", "Command", "Analyzer angle (°)", "Exposure time (s)", "Power (W)"],
            *([row["file"], "", *list(row.values())[1:]] for row in rows),
        ]
    ).encode(),
    "a row of units": lambda rows: table(
        [dict(enumerate(["-", "", "[deg]", "(ms)", "W"]))]
        + [row | {"exposure_s": 1e3 * row["exposure_s"]} for row in rows],
        columns=["file", "command", "analyzer", "exposure", "power_w"],
    ).encode(),
    "pandas": lambda rows: table(
        [{"": n, **row} for n, row in enumerate(rows)], ",", ["", *COLUMNS]
    ).encode(),
}


@pytest.mark.parametrize("form", TABLES)
def test_a_table_reads_the_same_however_it_was_saved(folder, rows, clean, form):
    (folder / "LOG.CSV").write_bytes(TABLES[form](rows))
    write_list(folder, "LOG.CSV")
    assert_same(measure(folder), clean)


def test_a_table_alone_takes_its_settings_from_the_command_line(folder, rows, monkeypatch):
    (folder / "frames.yaml").unlink()
    (folder / "log.csv").write_text(table([row | {"note": "fine"} for row in rows], ",", [*COLUMNS, "note"]))
    monkeypatch.chdir(folder)
    with pytest.raises(InputError, match=r"(?s)wavelength_m: missing.*--set"):
        fitted(folder)
    estimate, over_sigma = fitted(folder, *(f"--set={name}={value}" for name, value in SETTINGS.items()))
    assert over_sigma == COVERED
    assert estimate.warnings == ("These columns of the list were not used: note.",)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("1.25", '"1,250"', "line 2: exposure_s: 1,250 may have a decimal mark or a thousands"),
        ("1.25", "1,25", "line 2: 6 cells under 5 headings"),
        ("1.25", "-1", "line 2: exposure_s: .*out of range"),
        ("1.25", "NaN", "line 2: exposure_s: .*not a finite number"),
        ("0.00102", "-0.001", "line 3: power_w: .*above 0"),
        ("0.00102", "", "line 3: power_w: missing"),
        ("power_w", "power_dbm", "power_w is missing. If it is power_dbm"),
        ("exposure_s", "exposure", "exposure: unknown column. Did you mean exposure_s"),
        ("exposure_s", "power_w", "duplicate column power_w"),
        ("frame1.", "frame0.", "line 3: frame0.fits is listed twice"),
        ("frame1.", "Frame1.", "line 3: .*does not exist. Did you mean frame1.fits"),
    ],
)
def test_a_doubtful_table_is_refused_with_its_line_and_column(folder, rows, old, new, message):
    (folder / "log.csv").write_text(table(rows).replace(old, new))
    write_list(folder, "log.csv")
    with pytest.raises(InputError, match=rf"log\.csv.*{message}"):
        measure(folder)


FRAMES = {
    "float": lambda data: [fits.PrimaryHDU(data.astype(">f4"))],
    "scaled": lambda data: [scaled(data)],
    "one plane": lambda data: [fits.PrimaryHDU(data[None, None])],
    "extension": lambda data: [fits.PrimaryHDU(), fits.BinTableHDU(), fits.ImageHDU(data, name="SCI")],
    "tile-compressed": lambda data: [fits.PrimaryHDU(), fits.CompImageHDU(data)],
}


def scaled(data):
    unit = fits.PrimaryHDU(2 * (data.astype(np.int32) - 1000))
    unit.header.update(BSCALE=0.5, BZERO=1000)
    return unit


@pytest.mark.parametrize("form", FRAMES)
@pytest.mark.parametrize("is_gzipped", [False, True])
def test_a_frame_reads_the_same_however_it_was_saved(folder, rows, clean, form, is_gzipped):
    path = folder / ("other.FIT.GZ" if is_gzipped else "other.FTS")
    fits.HDUList(FRAMES[form](fits.getdata(folder / "frame2.fits"))).writeto(folder / "plain.fits")
    content = (folder / "plain.fits").read_bytes()
    path.write_bytes(gzip.compress(content) if is_gzipped else content)
    rows[2]["file"] = path.name
    write_list(folder, rows)
    assert_same(measure(folder), clean)
    path.write_bytes(path.read_bytes()[: -20 if is_gzipped else -2880])
    with pytest.raises(InputError, match=rf"{path.name}.*truncated"):
        measure(folder)


def test_cubes_of_frames_and_commands_in_nanometres_on_a_region(folder, rows, clean):
    frames = np.array([fits.getdata(folder / row["file"]) for row in rows])[:, 10:20, 19:]
    header = fits.Header({"EXPTIME": 1.25})
    fits.HDUList(
        [fits.PrimaryHDU(header=header), fits.ImageHDU(frames), fits.ImageHDU(0 * frames, name="DQ")]
    ).writeto(folder / "cube.fits")
    np.save(
        folder / "dm.npy",
        [1e9 * fits.getdata(folder / name) for name in [*(row["command"] for row in rows), "hole.fits"]],
    )
    for index, row in enumerate(rows):
        row.update(file="cube.fits", command="dm.npy", command_plane=index, exposure_s=None)
    settings = {"hole_command": "dm.npy", "hole_command_plane": len(rows)}
    for message, cure in [
        ("2 images could be the frame. Set `extension`", lambda: [row.update(extension=1) for row in rows]),
        ("do not cover the hole", lambda: settings.update(first_pixel=[10, 19])),
        ("a cube of 12 planes", lambda: [row.update(plane=index) for index, row in enumerate(rows)]),
        ("Set command_unit", lambda: settings.update(command_unit="nm")),
    ]:
        write_list(folder, rows, **settings)
        with pytest.raises(InputError, match=message):
            measure(folder)
        cure()
    write_list(folder, rows, **settings)
    assert_same(measure(folder), clean)


def test_dark_frames_take_out_bias_and_hot_pixels(folder, rows):
    generator = np.random.default_rng(1)
    dark_e = np.zeros(SHAPE)
    dark_e[*PIXELS[7]] = 20_000
    for row in rows:
        data = fits.getdata(folder / row["file"]) + generator.poisson(dark_e) / 2
        fits.writeto(folder / row["file"], data, overwrite=True)
    fits.writeto(folder / "darks.fits", np.array([raw_counts(dark_e, generator) for _ in range(25)]))
    dark = {"file": "darks.fits", "kind": "Dark", "plane": "all", "exposure_s": 1.25}
    for frames, message in [
        (rows, "bias_counts, read_noise_e"),
        ([*rows, dark | {"exposure_s": 2}], "0 dark frames"),
    ]:
        write_list(folder, frames, bias_counts=None, read_noise_e=None)
        with pytest.raises(InputError, match=message):
            measure(folder)
    write_list(folder, [*rows, dark], bias_counts=None, read_noise_e=None)
    noise = measure(folder).read_noise
    assert np.median(noise) == pytest.approx(4 * np.sqrt(26 / 25), rel=0.13)
    assert noise[0, 7] == pytest.approx(np.sqrt(20_000 * 26 / 25), rel=0.02)
    assert fitted(folder)[1] == COVERED


@pytest.mark.parametrize("entry", [{"kind": "dark"}, {"kind": "dark", "exposure_s": 0}, {"kind": "Bias"}])
def test_bias_frames_stand_in_for_darks(folder, rows, clean, entry):
    generator = np.random.default_rng(1)
    biases = np.array([raw_counts(np.zeros(SHAPE), generator) for _ in range(25)])
    fits.writeto(folder / "bias.fits", biases, fits.Header({"EXPTIME": 0.0}))
    write_list(folder, [*rows, {"file": "bias.fits", "plane": "all", **entry}], bias_counts=None)
    expected = clean.counts + 2 * (300 - biases.mean(axis=0)[*PIXELS.T])
    np.testing.assert_allclose(measure(folder).counts, expected)
    write_list(folder, [rows[0] | {"file": "bias.fits", "plane": 0, "exposure_s": None}])
    with pytest.raises(InputError, match="its exposure is 0 s"):
        measure(folder)


@pytest.mark.parametrize(("share", "is_stated"), [(0.002, True), (0.1, True), (0.01, False), (0.3, False)])
def test_a_ceiling_below_saturation_counts_is_seen(folder, rows, share, is_stated):
    frames = np.array([fits.getdata(folder / row["file"]) for row in rows])
    inside = frames[:, *PIXELS.T]
    ceiling = int(np.quantile(inside, 1 - share))
    for row, frame in zip(rows, frames, strict=True):
        header = fits.Header({"SATURATE": ceiling if is_stated else True})
        fits.writeto(folder / row["file"], np.minimum(frame, ceiling), header, overwrite=True)
    np.testing.assert_array_equal(measure(folder).saturated, inside >= ceiling)


def test_saturated_and_blank_pixels_are_flagged_and_left_out(folder):
    data = fits.getdata(folder / "frame1.fits").astype(float)
    data[*PIXELS[[3, 9]].T] = 65535, np.nan
    fits.writeto(folder / "frame1.fits", data, overwrite=True)
    estimate, over_sigma = fitted(folder)
    assert np.flatnonzero(estimate.flags & Flag.SATURATED).tolist() == [3, 9]
    assert over_sigma == COVERED


def test_what_would_give_a_quiet_wrong_answer_is_refused(folder, rows):
    write_list(folder, rows[:6])
    with pytest.raises(InputError, match="dominant: missing"):
        fitted(folder)
    write_list(folder, [rows[0] | {"polarizer_deg": 5}, *rows[1:]])
    with pytest.raises(InputError, match="polarizer_deg: 5 is not aligned_deg"):
        measure(folder)
    write_list(folder, rows, command_unit="m")
    for unit in ("V", "mV", "DAC", "waves", "rad", "nm"):
        fits.setval(folder / "dm3.fits", "BUNIT", value=unit)
        with pytest.raises(InputError, match=rf"dm3\.fits: its stated unit is {unit.lower()},"):
            measure(folder)
    fits.writeto(folder / "frame1.fits", fits.getdata(folder / "frame1.fits").T, overwrite=True)
    with pytest.raises(InputError, match=r"frame1\.fits.*transposed"):
        measure(folder)


def test_a_garbled_compressed_frame_is_refused_by_name(folder, rows):
    path = folder / "frame0.fits"
    fits.HDUList(FRAMES["tile-compressed"](fits.getdata(path))).writeto(path, overwrite=True)
    content = path.read_bytes()
    start = len(content) - 2880 + 8 * SHAPE[0]
    path.write_bytes(content[:start].ljust(len(content), b"\0"))
    with pytest.raises(InputError, match=r"frame0\.fits: truncated or damaged"):
        measure(folder)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"command": "stack.npy"}, "holds 2 commands"),
        ({"exposure_s": None, "exposure_ms": "5 furlongs"}, "exposure_ms: furlongs is not a unit of time"),
        ({"exposure_s": None, "exposure_ms": 5, "exptime_us": 5}, "exposure_s: given twice"),
    ],
)
def test_an_entry_with_two_readings_is_refused(folder, rows, change, message):
    np.save(folder / "stack.npy", [fits.getdata(folder / "hole.fits")] * 2)
    entry = {name: value for name, value in (rows[0] | change).items() if value is not None}
    write_list(folder, [entry, *rows[1:]])
    with pytest.raises(InputError, match=message):
        measure(folder)
