"""`labctl report --figures`."""

import re
import zlib

import numpy as np
import pytest
from matplotlib.image import imread

from tests.commands import labctl
from tests.report.pages import Page, folder_with, noisy_estimate


def test_each_figure_of_the_page_is_written_two_columns_wide_with_legible_embedded_letters(tmp_path):
    run = folder_with(tmp_path / "run", noisy_estimate(12)[0], np.argwhere(np.ones((3, 4))))
    labctl("report", run, "--figures", tmp_path)
    titles, captions = Page(run).figures, (tmp_path / "captions.txt").read_text("utf-8")
    assert len(titles) == len(list(tmp_path.glob("*.pdf"))) == len(list(tmp_path.glob("*.png"))) > 1
    assert all(f"\n{title}. " in captions for title in titles)
    content = (tmp_path / "cross-field-in-the-hole.pdf").read_bytes()
    width_points = float(re.search(rb"/MediaBox \[ 0 0 ([\d.]+)", content)[1])
    assert width_points / 72 * 25.4 == pytest.approx(180, abs=0.1)
    assert b"/FontFile2" in content and b"/Type3" not in content
    drawing = zlib.decompress(content.partition(b"stream\n")[2])
    sizes = [float(size) for size in re.findall(rb"([\d.]+) Tf", drawing)]
    assert min(sizes) >= 6 and max(sizes) <= 8
    assert imread(tmp_path / "cross-field-in-the-hole.png").shape[1] == pytest.approx(180 / 25.4 * 600, abs=1)
