"""Frames and units as other programs save them."""

import bz2
import io
import struct
from dataclasses import replace

import h5py
import numpy as np
import pytest
import scipy.io
import tifffile
from astropy.io import fits
from PIL import Image, ImageOps

from labctl.analysis import Measurement, read_measurement
from labctl.analysis.frame_lists.measurement import measure_listed_frames
from labctl.analysis.frame_lists.schema import read_frame_list
from labctl.analysis.regressing.flux_scale import require_flux_scale
from labctl.analysis.regressing.measurement_file import checked_measurement
from labctl.errors import InputError
from labctl.files.array_file import ArrayFile
from labctl.files.images import list_images, upright
from tests.analysis.listed import COLUMNS, assert_same, measure, table, write_list
from tests.analysis.witness import PIXELS, crossed_plan, measurement_arrays, offset_plan
from tests.sensing import synthetic


@pytest.fixture
def save_hdf5(witness):
    return lambda path, content: witness("hdf5storage").savemat(
        str(path), content, store_python_metadata=False, truncate_existing=True
    )


def with_pillow(path, frames, **options):
    first, *rest = (Image.fromarray(frame) for frame in frames.reshape(-1, *frames.shape[-2:]))
    first.save(path, save_all=True, append_images=rest, **options)


def page_by_page(path, frames):
    for frame in frames.reshape(-1, *frames.shape[-2:]):
        tifffile.imwrite(path, frame, append=True)


def as_matlab(frames):
    return np.moveaxis(frames, 0, -1) if frames.ndim == 3 else frames


def as_hdf5(path, frames):
    with h5py.File(path, "w") as file:
        file.create_dataset("entry/data", data=frames.astype(">u2"), compression="gzip")
        file.update({"entry/note": "text", "entry/times": [1.0, 2.0], "gain": 2.0})


def as_fits(frames):
    fits.writeto(content := io.BytesIO(), frames)
    return content.getvalue()


WRITERS = {
    "plain.TIF": with_pillow,
    "lzw.tif": lambda path, data: with_pillow(path, data, compression="tiff_lzw"),
    "packbits.tif": lambda path, data: with_pillow(path, data, compression="packbits"),
    "float.tiff": lambda path, data: with_pillow(path, data.astype("f4"), compression="tiff_deflate"),
    "imagej.tif": lambda path, data: tifffile.imwrite(path, data, imagej=True, truncate=True, byteorder=">"),
    "big.ome.tif": lambda path, data: tifffile.imwrite(path, data, bigtiff=True, tile=(16, 16)),
    "appended.tif": page_by_page,
    "plain.npy": np.save,
    "noted.npz": lambda path, data: np.savez_compressed(path, image=data, note="text", gain=2.0),
    "v6.mat": lambda path, data: scipy.io.savemat(path, {"im": as_matlab(data), "t": [1, 2], "note": "x"}),
    "struct.mat": lambda path, data: scipy.io.savemat(
        path, {"data": {"im": as_matlab(data).astype(float), "cell": [["a", 1]]}}, do_compression=True
    ),
    "night.h5": as_hdf5,
    "zipped.fits.bz2": lambda path, data: path.write_bytes(bz2.compress(as_fits(data))),
    "v73.mat": None,
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_frame_and_a_cube_read_the_same_in_every_format(folder, rows, clean, save_hdf5, name):
    write = WRITERS[name] or (lambda path, data: save_hdf5(path, {"s": {"im": as_matlab(data), "n": "x"}}))
    frames = np.array([fits.getdata(folder / row["file"]) for row in rows])
    write(folder / name, frames[0])
    write(folder / f"cube-{name}", frames[1:])
    rows[0]["file"] = name
    for plane, row in enumerate(rows[1:]):
        row.update(file=f"cube-{name}", plane=plane)
    write_list(folder, rows)
    assert_same(measure(folder), clean)

    path = folder / f"cube-{name}"
    content = path.read_bytes()
    for length in np.linspace(10, len(content) - 1, 12).astype(int):
        path.write_bytes(content[:length])
        try:
            (image,) = list_images(path)
            np.testing.assert_array_equal(image.whole().read(), frames[1:])
        except InputError as error:
            assert path.name in str(error)


def test_frames_as_png_and_commands_as_text(folder, rows, clean):
    forms = [
        lambda path, surface: np.savetxt(path, surface, delimiter=","),
        lambda path, surface: np.savetxt(path, 1e9 * surface.ravel(), header="surface (nm)", comments=""),
        lambda path, surface: np.savetxt(path, [np.arange(surface.size), surface.ravel()], delimiter=";"),
    ]
    for index, row in enumerate(rows):
        Image.fromarray(fits.getdata(folder / row["file"])).save(folder / f"{index}.png")
        forms[index % 3](folder / f"{index}.csv", fits.getdata(folder / row["command"]))
        row.update(file=f"{index}.png", command=f"{index}.csv")
    write_list(folder, rows)
    assert_same(measure(folder), clean)
    (folder / "0.png").write_bytes((folder / "0.png").read_bytes()[:-40])
    with pytest.raises(InputError, match=r"0\.png: truncated"):
        measure(folder)


@pytest.mark.parametrize("orientation", range(1, 9))
def test_a_tiffs_orientation_is_undone_as_pillow_undoes_it(tmp_path, orientation):
    stored = np.arange(12, dtype=np.uint8).reshape(3, 4)
    tifffile.imwrite(tmp_path / "frame.tif", stored, extratags=[(274, "H", 1, orientation)])
    (picture := Image.fromarray(stored)).getexif()[274] = orientation
    expected = np.asarray(ImageOps.exif_transpose(picture))
    (image,) = list_images(tmp_path / "frame.tif")
    assert upright(image, None).shape == expected.shape
    np.testing.assert_array_equal(upright(image, None).read_plane(0), expected)
    np.testing.assert_array_equal(upright(image, "none").read_plane(0), stored)


@pytest.mark.parametrize(
    ("axes", "order", "flip"),
    [(0, "BOTTOM-UP", None), ((), "TOP-DOWN", None), ((), "BOTTOM-UP", "none"), (1, "?", "columns")],
)
def test_a_flip_is_stated_by_the_header_or_else_by_the_list(folder, rows, clean, axes, order, flip):
    for path in (folder / row["file"] for row in rows):
        fits.writeto(
            path, np.flip(fits.getdata(path), axes), fits.Header({"ROWORDER": order}), overwrite=True
        )
    write_list(folder, rows, flip=flip)
    source = measure_listed_frames(read_frame_list(folder / "frames.yaml"))
    assert_same(source.measurement, clean)
    assert ["flip: none" in text for text in source.warnings] == [True] * (axes == 0)


def absurd_tiff(path):
    described = '{"shape": [900000000, 30, 36], "truncated": true}'
    tifffile.imwrite(path, np.zeros((30, 36), np.uint16), description=described, metadata=None)


def absurd_page(path):
    tifffile.imwrite(path, np.zeros((30, 36), np.uint16), compression="zlib", metadata=None)
    with tifffile.TiffFile(path, mode="r+") as file:
        for tag in ("ImageWidth", "ImageLength", "RowsPerStrip"):
            file.pages[0].tags[tag].overwrite(60_000)


def absurd_hdf5(path, shape):
    with h5py.File(path, "w") as file:
        file.create_dataset("frames", shape, "u2", chunks=True)


def absurd_png(path):
    Image.fromarray(np.zeros((30, 36), np.uint16)).save(path, "png")
    content = path.read_bytes()
    path.write_bytes(content[:16] + struct.pack(">II", 60_000, 60_000) + content[24:])


def absurd_fits(path):
    fits.CompImageHDU(np.zeros((2, 30, 36), np.int16)).writeto(path)
    card = b"ZNAXIS3 = %20d"
    path.write_bytes(path.read_bytes().replace(card % 2, card % 900_000_000))


@pytest.mark.parametrize(
    "write",
    [
        absurd_tiff,
        absurd_page,
        absurd_png,
        absurd_fits,
        lambda path: absurd_hdf5(path, (900_000_000, 30, 36)),
        lambda path: absurd_hdf5(path, (2, 60_000, 60_000)),
    ],
)
@pytest.mark.parametrize("key", ["file", "command"])
def test_a_small_file_that_claims_a_huge_shape_is_refused_unread(folder, rows, write, key):
    write(folder / "absurd")
    write_list(folder, [rows[0] | {key: "absurd", "plane": "all"}, *rows[1:]])
    with pytest.raises(InputError, match=r"limit|a command must be"):
        measure(folder)


def test_pictures_that_hold_no_counts_are_refused(tmp_path):
    grey = Image.fromarray(np.zeros((16, 16), np.uint8))
    grey.convert("RGB").save(tmp_path / "colour.tif")
    grey.save(tmp_path / "JPEG.tif", compression="jpeg")
    grey.convert("P").save(tmp_path / "picture.png")
    grey.save(tmp_path / "TIFF.bmp")
    (tmp_path / "save -v7.mat").write_text("# Created by Octave 7.3.0")
    for path in tmp_path.iterdir():
        with pytest.raises(InputError, match=rf"{path.name} .*{path.stem}"):
            list_images(path)


@pytest.mark.parametrize("is_hdf5", [False, True])
def test_measurements_models_and_commands_come_from_matlab(folder, rows, clean, save_hdf5, is_hdf5):
    save = save_hdf5 if is_hdf5 else scipy.io.savemat
    arrays = measurement_arrays(offset_plan(2))
    save(folder / "night.mat", arrays)
    assert_same(read_measurement(folder / "night.mat"), checked_measurement(Measurement(**arrays)))

    model = dict(np.load(folder / "model.npz"))
    save(folder / "model.mat", {"Dx": model["dominant"], "Dy": model["cross"], "pixels": PIXELS})
    some = ArrayFile(folder / "model.mat").find("dy").read_rows(np.array([7, 2]))
    np.testing.assert_array_equal(some, model["cross"][[7, 2]])
    # As many maps as each has rows, so that only MATLAB's order of axes tells them apart.
    save(folder / "dm.mat", {"dm": np.dstack([fits.getdata(folder / row["command"]) for row in rows])})
    for plane, row in enumerate(rows):
        row.update(command="dm.mat", command_plane=plane)
    write_list(folder, rows, model="model.mat")
    assert_same(measure(folder), clean)


def with_cards(path, *cards):
    """In place of EXPTIME, byte for byte, since astropy would mend them."""
    content = path.read_bytes()
    start = content.index(b"EXPTIME")
    text = "".join(card.ljust(80) for card in (*cards, "END")).encode()
    path.write_bytes(content[:start] + text.ljust(2880 - start) + content[2880:])


def measure_with_cards(folder, rows, cards):
    with fits.open(folder / "frame1.fits", "update", do_not_scale_image_data=True) as units:
        units[0].header.append(("EXPTIME", units[0].header.pop("EXPTIME")), end=True)
    with_cards(folder / "frame1.fits", *cards.split("|"))
    rows[1]["exposure_s"] = None
    write_list(folder, rows)
    return measure(folder)


@pytest.mark.parametrize(
    "cards",
    [
        "EXPTIME = 1250.0 / [ms]",
        "EXPTIME = 1250 / Exposure time in milliseconds",
        "EXPTIME = 1.25D6 / exposure (usec), min 10",
        "EXPTIME = 1250 / exposure, ms",
        "EXPTIME = 1.25 / the camera's exposure, min 0.1",
        "EXPTIME = '1.25'",
        "EXPTIME = '1250 ms'",
        "EXPTIME = '1,25' / [s]",
        "EXPTIME = 1,25 / seconds",
        "EXPTIME = 1250,0 / [ms]",
        "EXPTIME = 1250|EXPUNIT = 'ms'",
        "EXPTIME = 1.25|EXPOSURE= 17 / number in the sequence",
        "EXPOSURE= 1.25",
        "exposure= 1.25e3 / msec",
        "EXP_TIME= 1250000 / microseconds",
    ],
)
def test_a_headers_exposure_is_read_in_its_own_unit(folder, rows, clean, cards):
    assert_same(measure_with_cards(folder, rows, cards), clean)


@pytest.mark.parametrize(
    ("cards", "cause"),
    [
        ("EXP_TIME= 1250000", "has no unit"),
        ("EXPTIME = 125 / in units of 10 ms", "in doubt"),
        ("EXPTIME = 125 / [10ms]", "in doubt"),
        ("EXPTIME = '1,250'", "thousands"),
        ("EXPTIME = '3 frames'", "frames is not a unit of time"),
        ("EXPTIME = T", "not a time"),
        ("EXPOSURE= 1.25|XPOSURE = 5.0", "disagree"),
        ("OBJECT  = 'star'", "no EXPTIME"),
    ],
)
def test_a_doubtful_exposure_is_refused_with_its_frame(folder, rows, cards, cause):
    with pytest.raises(InputError, match=rf"frame1\.fits.*{cause}"):
        measure_with_cards(folder, rows, cards)


@pytest.mark.parametrize(
    ("key", "heading", "written"),
    [
        ("exposure_s", "Exposure (ms)", lambda value: 1e3 * value),
        ("exposure_s", "Exposure time [µs]", lambda value: 1e6 * value),
        ("exposure_s", "exposure_s", lambda value: f"{1e3 * value} ms"),
        ("power_w", "power_mw", lambda value: 1e3 * value),
        ("power_w", "Monitor / mW", lambda value: f"{1e3 * value:.4f}".replace(".", ",")),
        ("power_w", "Power in uW", lambda value: f"{1e6 * value}uW"),
        ("analyzer_deg", "Analyser (rad)", np.radians),
        ("analyzer_deg", "Analyzer°", lambda value: f"{value}°"),
    ],
)
def test_a_lists_units_are_read(folder, rows, clean, key, heading, written):
    for row in rows:
        row[key] = written(row[key])
    columns = [heading if name == key else name for name in COLUMNS]
    (folder / "log.csv").write_text(table(rows, ";", columns), "utf-8")
    write_list(folder, "log.csv")
    assert_same(measure(folder), clean)


def test_units_in_yaml_and_of_commands_are_read_and_a_header_that_disagrees_is_named(folder, rows, clean):
    rows[0]["exposure_ms"] = 1e3 * rows[0].pop("exposure_s")
    rows[1]["power_w"] = "1.02 mW"
    write_list(folder, rows)
    command = 1e6 * fits.getdata(folder / "dm2.fits")
    fits.writeto(folder / "dm2.fits", command, fits.Header({"BUNIT": "Microns"}), overwrite=True)
    fits.setval(folder / "frame3.fits", "EXPTIME", value=2.5)
    fits.setval(folder / "frame4.fits", "BUNIT", value="ADU/s")
    source = measure_listed_frames(read_frame_list(folder / "frames.yaml"))
    assert_same(source.measurement, clean)
    assert sorted(text.split()[3] for text in source.warnings) == ["frame3.fits", "frame4.fits"]
    write_list(folder, rows, command_unit="m")
    with pytest.raises(InputError, match="unit is microns"):
        measure(folder)


@pytest.mark.parametrize(("key", "factor"), [("exposure_s", 1e3), ("power_w", 1e3), ("power_w", 1e-3)])
def test_a_unit_that_nothing_states_is_found_out_by_the_light(folder, rows, key, factor):
    write_list(folder, [row | {key: factor * row[key]} for row in rows])
    with pytest.raises(InputError, match="Check the units"):
        measure(folder)


MEASUREMENTS = {
    "offset": lambda: Measurement(**measurement_arrays(offset_plan(2))),
    "crossed": lambda: Measurement(**measurement_arrays(crossed_plan(3))),
    "with parallel frames": lambda: synthetic.offset(0, probe_error=0.1)[0],
    "a misplaced analyzer": lambda: synthetic.crossed(0, angle_error_deg=0.05, probe_error=0.1)[0],
}


@pytest.mark.parametrize("name", MEASUREMENTS)
def test_a_flux_scale_may_be_off_by_a_factor_of_three_but_not_by_decades(name):
    measurement = checked_measurement(MEASUREMENTS[name]())
    for factor in (1 / 3, 1, 3):
        require_flux_scale(replace(measurement, photons=factor * measurement.photons), "list")
    for factor in (1e-6, 1e-3, 1e3):
        with pytest.raises(InputError, match="or more" if factor < 1 else "at most"):
            require_flux_scale(replace(measurement, photons=factor * measurement.photons), "list")


@pytest.mark.parametrize("form", ["unsigned", "shifted"])
def test_unsigned_counts_without_bzero_are_named_and_can_be_read(folder, rows, form):
    counts = fits.getdata(folder / "frame1.fits")
    counts[*PIXELS[3]] = 65535 if form == "unsigned" else 40_000
    fits.writeto(folder / "frame1.fits", counts, overwrite=True)
    expected = measure(folder)
    stored = counts.view("i2") if form == "unsigned" else (counts.astype(int) - 2**15).astype("i2")
    fits.writeto(folder / "frame1.fits", stored, overwrite=True)
    with pytest.raises(InputError, match=rf"frame1\.fits.*BZERO.*looks {form}"):
        measure(folder)
    write_list(folder, rows, int16_as=form)
    assert_same(measure(folder), expected)
