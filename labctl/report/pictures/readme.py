"""The README's picture, from the report's panels: `python -m labctl.report.pictures.readme RUN FILE.png`."""

import io
import sys
from pathlib import Path

from PIL import Image

from labctl.errors import InputError, LabctlError
from labctl.records.atomic import write_bytes
from labctl.report.contents import Contents
from labctl.report.drawing.maps import CELL_WIDTH, MapSheet
from labctl.report.drawing.residuals import Residuals, draw_against, draw_histogram
from labctl.report.drawing.sheet import Box, house_style
from labctl.report.sections.images import draw_whole, scale_for


def write_picture(folder: Path, path: Path) -> None:
    run = Contents(folder)
    before, after = run.survey("dominant_before"), run.survey("dominant_after")
    if not (before and after and run.result) or run.true_cross is None or run.pixels is None:
        raise InputError(f"{folder} lacks images or the truth. Use a simulated run of cross-polarization.")
    comparison, buffer = Residuals.of(run.result.estimate, run.true_cross, pixels=run.pixels), io.BytesIO()
    hole = run.hole("hole")["pixels"]
    with house_style():
        sheet, scale = MapSheet(1, width=1100), scale_for([before, after], hole)
        draw_whole(sheet, (0, 0), "Before the dark hole", before, pixels=hole, scale=scale)
        draw_whole(sheet, (0, 1), "After", after, pixels=hole, scale=scale)
        draw_against(
            sheet, Box(2 * CELL_WIDTH + 58, 26, 232, 232), comparison, ("measured cross field", "truth")
        )
        draw_histogram(sheet, Box(2 * CELL_WIDTH + 356, 26, 232, 232), comparison)
        sheet.figure.savefig(buffer, format="png", dpi=144)
    # Speckles compress badly, and a palette makes the file far smaller.
    small = io.BytesIO()
    Image.open(buffer).convert("RGB").quantize(256, Image.Quantize.MEDIANCUT, kmeans=1).save(
        small, "PNG", optimize=True
    )
    write_bytes(path, small.getvalue())


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit("usage: python -m labctl.report.pictures.readme RUN FILE.png")
    try:
        write_picture(Path(sys.argv[1]), Path(sys.argv[2]))
    except LabctlError as error:
        sys.exit(f"error: {error}")
