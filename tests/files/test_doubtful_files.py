"""Files that could be read in two ways, or that hide a gap."""

import numpy as np
import pytest
import tifffile
from astropy.io import fits

from labctl.errors import InputError
from labctl.files.array_file import ArrayFile
from labctl.files.images import list_images, upright
from labctl.files.table import read_table
from labctl.files.yaml_file import read_yaml

IMAGE = np.arange(6, dtype=np.int16).reshape(2, 3)


def test_a_blank_of_a_fits_image_is_no_count(tmp_path):
    unit = fits.PrimaryHDU(IMAGE.copy())
    unit.header.update(BLANK=4, BZERO=100)
    unit.writeto(tmp_path / "frame.fits")
    read = list_images(tmp_path / "frame.fits")[0].read_plane(0)
    np.testing.assert_array_equal(read, [[100, 101, 102], [103, np.nan, 105]])


def test_an_unknown_order_of_rows_is_not_guessed(tmp_path):
    fits.writeto(tmp_path / "frame.fits", IMAGE, fits.Header({"ROWORDER": "REVERSED"}))
    with pytest.raises(InputError, match="REVERSED, is unknown"):
        upright(list_images(tmp_path / "frame.fits")[0], None)


def test_a_tiff_serves_as_a_map(tmp_path):
    tifffile.imwrite(tmp_path / "map.tif", IMAGE)
    np.testing.assert_array_equal(ArrayFile(tmp_path / "map.tif").find("map").read(), IMAGE)


@pytest.mark.parametrize(
    ("images", "message"),
    [
        ([("CROSS", IMAGE), ("DY", IMAGE)], "both cross and dy"),
        ([("CROSS", IMAGE), ("CROSS", IMAGE)], "two arrays have this name"),
        ([("CROSS", IMAGE), ("CROSS_RE", IMAGE), ("CROSS_IM", IMAGE)], "two arrays have this name"),
        ([("CROSS_RE", IMAGE), ("CROSS_IM", IMAGE[:1])], "of one shape"),
    ],
)
def test_a_field_with_two_readings_is_refused(tmp_path, images, message):
    units = [fits.ImageHDU(data, name=name) for name, data in images]
    fits.HDUList([fits.PrimaryHDU(), *units]).writeto(tmp_path / "model.fits")
    with pytest.raises(InputError, match=message):
        ArrayFile(tmp_path / "model.fits").find("cross", "dy")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("file,,power\na,1,2\n", "line 2: a value stands under no heading"),
        ("file  kind  power\na     dark  2\nb   3\n", "line 3: its cells do not each stand under one"),
        ("a,1\nb,2\n", "no header row"),
    ],
)
def test_a_value_whose_column_is_in_doubt_is_refused(tmp_path, text, message):
    (tmp_path / "log.txt").write_text(text)
    with pytest.raises(InputError, match=message):
        read_table(tmp_path / "log.txt", required=("file", "power"), numeric=(), key_of=lambda name, _: name)


def test_a_second_yaml_document_does_not_replace_the_first(tmp_path):
    (tmp_path / "lab.yaml").write_text("max_stroke_m: 1e-7\n---\nname: lab\n")
    with pytest.raises(InputError, match="line 3: a second document"):
        read_yaml(tmp_path / "lab.yaml")
