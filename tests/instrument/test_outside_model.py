import gzip
import pickle
import shutil
import tracemalloc

import numpy as np
import pytest
from astropy.io import fits

from labctl.bench.file.optics_sections import ModelFilesSettings
from labctl.errors import InputError
from labctl.instrument.outside_model import load_jones_pupil, load_matrices, load_speckles

SHAPE = (6, 9)
ACTUATORS = 16
PIXELS = np.array([[4, 7], [1, 2], [1, 3], [5, 0], [2, 8]])
ROWS = [43, 11, 12, 45, 26]


def random_field(seed, *shape):
    generator = np.random.default_rng(seed)
    return generator.normal(size=shape) + 1j * generator.normal(size=shape)


DOMINANT = 1e-3 * random_field(1, 54, ACTUATORS)
CROSS = 1e-6 * random_field(2, 54, ACTUATORS)


def planes(values):
    return np.stack([values.real, values.imag])


def save_npy(path, values):
    with path.open("wb") as stream:
        np.save(stream, values)


def save_npz(path, values):
    with path.open("wb") as stream:
        np.savez_compressed(stream, values)


def save_extensions(path, values):
    parts = [fits.ImageHDU(values.imag, name="D_IM"), fits.ImageHDU(values.real, name="D_RE")]
    fits.HDUList([fits.PrimaryHDU(), *parts]).writeto(path)


def save_gzipped(path, values):
    fits.writeto(path, planes(values))
    path.write_bytes(gzip.compress(path.read_bytes()))


SAVERS = {
    "a.npy": save_npy,
    "columns.NPY": lambda path, values: save_npy(path, np.asfortranarray(values)),
    "big-endian.npy": lambda path, values: save_npy(path, values.astype(">c16")),
    "a.Npz": save_npz,
    "columns.npz": lambda path, values: save_npz(path, np.asfortranarray(values)),
    "planes.FITS": lambda path, values: fits.writeto(path, planes(values)),
    "extensions.fit": save_extensions,
    "a.fits.GZ": save_gzipped,
}


def saved(folder, name, dominant=DOMINANT, cross=CROSS):
    files = ModelFilesSettings(dominant=folder / f"x-{name}", cross=folder / f"y-{name}")
    SAVERS[name](files.dominant, dominant)
    SAVERS[name](files.cross, cross)
    return files


@pytest.mark.parametrize("name", SAVERS)
@pytest.mark.parametrize("kept", [slice(None), sorted(ROWS)], ids=["detector", "hole"])
def test_every_format_gives_the_rows_of_the_hole(tmp_path, name, kept):
    files = saved(tmp_path, name, DOMINANT[kept], CROSS[kept])
    dominant, cross = load_matrices(files, PIXELS, SHAPE, ACTUATORS)
    np.testing.assert_array_equal(dominant, DOMINANT[ROWS])
    np.testing.assert_array_equal(cross, CROSS[ROWS])


def test_a_list_of_pixels_says_which_row_is_which(tmp_path):
    order = np.random.default_rng(0).permutation(54)
    path = tmp_path / "model.npz"
    files = ModelFilesSettings(dominant=path, cross=path)
    listed = np.column_stack(np.unravel_index(order, SHAPE))
    np.savez(path, dominant=DOMINANT[order], cross=CROSS[order], pixels=listed)
    np.testing.assert_array_equal(load_matrices(files, PIXELS, SHAPE, ACTUATORS)[1], CROSS[ROWS])
    np.savez(path, dominant=DOMINANT[order], cross=CROSS[order], pixels=listed[:, ::-1])
    with pytest.raises(InputError, match=r"model\.npz: pixels: lacks 2 of the 5"):
        load_matrices(files, PIXELS, SHAPE, ACTUATORS)


@pytest.mark.parametrize("name", ["a.npy", "columns.NPY", "planes.FITS"])
def test_a_large_matrix_is_not_held_whole(tmp_path, name):
    large = np.full((128 * 128, 64), 1e-4 + 0j)
    large[128 * 4 + 7] = 2e-4j
    files = saved(tmp_path, name, large, large / 100)
    tracemalloc.start()
    dominant, _ = load_matrices(files, PIXELS, (128, 128), 64)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert dominant[0, 5] == 2e-4j
    assert peak < large.nbytes / 4


def with_nan():
    values = DOMINANT.copy()
    values[43, 3] = np.nan
    return values


@pytest.mark.parametrize(
    ("dominant", "message"),
    [
        (DOMINANT.T, "is 16 × 54.*transposed"),
        (DOMINANT[:, :9], "16 actuators"),
        (DOMINANT[:50], "50 rows.*5 pixels.*6 × 9"),
        (with_nan(), r"NaN.*\[43, 3\]"),
        (np.abs(DOMINANT), "real, where a complex"),
        (DOMINANT * 1e5, "brighter than the star"),
        (DOMINANT.astype(object), "pickled"),
        (DOMINANT.astype(str), "where numbers are needed"),
    ],
)
def test_a_wrong_matrix_is_refused_by_name(tmp_path, dominant, message):
    with pytest.raises(InputError, match=rf"x-a\.npy.*{message}"):
        load_matrices(saved(tmp_path, "a.npy", dominant), PIXELS, SHAPE, ACTUATORS)


def test_swapped_repeated_and_pickled_files_are_refused(tmp_path):
    with pytest.raises(InputError, match="swapped"):
        load_matrices(saved(tmp_path, "a.npy", CROSS, DOMINANT), PIXELS, SHAPE, ACTUATORS)
    files = saved(tmp_path, "a.npy")
    shutil.copy(files.dominant, files.cross)
    with pytest.raises(InputError, match="same matrix"):
        load_matrices(files, PIXELS, SHAPE, ACTUATORS)
    files.cross.write_bytes(pickle.dumps(CROSS))
    with pytest.raises(InputError, match="is a pickle"):
        load_matrices(files, PIXELS, SHAPE, ACTUATORS)


@pytest.mark.parametrize("name", SAVERS)
@pytest.mark.parametrize("share", [0.0, 0.001, 0.02, 0.3, 0.5, 0.6, 0.85])
def test_a_truncated_file_is_refused_wherever_it_ends(tmp_path, name, share):
    files = saved(tmp_path, name)
    content = files.cross.read_bytes()
    files.cross.write_bytes(content[: int(share * len(content))])
    with pytest.raises(InputError, match=f"y-{name}"):
        load_matrices(files, PIXELS, SHAPE, ACTUATORS)


@pytest.mark.parametrize("name", SAVERS)
@pytest.mark.parametrize("form", ["image", "detector", "hole"])
def test_speckles_come_as_an_image_or_a_vector(tmp_path, name, form):
    field = CROSS[:, 0]
    SAVERS[name](
        tmp_path / name, {"image": field.reshape(SHAPE), "detector": field, "hole": field[sorted(ROWS)]}[form]
    )
    np.testing.assert_array_equal(load_speckles(tmp_path / name, PIXELS, SHAPE), field[ROWS])


def test_transposed_speckles_are_refused(tmp_path):
    np.save(tmp_path / "speckles.npy", CROSS[:, 0].reshape(SHAPE).T)
    with pytest.raises(InputError, match="transposed"):
        load_speckles(tmp_path / "speckles.npy", PIXELS, SHAPE)


def test_a_jones_pupil_is_one_cube_or_four_elements(tmp_path):
    jones = random_field(3, 2, 2, 5, 7)
    fits.writeto(tmp_path / "cube.fits", planes(jones))
    elements = [
        fits.ImageHDU(planes(jones[out, into]), name=f"J{'XY'[out]}{'XY'[into]}")
        for into in (1, 0)
        for out in (0, 1)
    ]
    fits.HDUList([fits.PrimaryHDU(), *elements]).writeto(tmp_path / "elements.fits")
    fits.HDUList([fits.PrimaryHDU(), *elements[1:]]).writeto(tmp_path / "three.fits")
    np.testing.assert_array_equal(load_jones_pupil(tmp_path / "cube.fits"), jones)
    np.testing.assert_array_equal(load_jones_pupil(tmp_path / "elements.fits"), jones)
    with pytest.raises(InputError, match="jxy"):
        load_jones_pupil(tmp_path / "three.fits")


@pytest.mark.parametrize("gap", [0.0, np.nan])
def test_samples_that_no_ray_reached_take_their_neighbours_values(tmp_path, gap):
    jones = random_field(3, 2, 2, 5, 7)
    jones[..., 0] = gap
    fits.writeto(tmp_path / "pupil.fits", planes(jones))
    np.testing.assert_array_equal(load_jones_pupil(tmp_path / "pupil.fits")[..., 0], jones[..., 1])
