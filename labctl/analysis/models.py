"""The optical model for an analysis: a model file, or a bench's nominal model."""

from pathlib import Path

from labctl.bench.nominal import check_hole, hole_pixels, nominal_model
from labctl.bench.optics_settings import ModelFilesSettings
from labctl.bench.outside_model import load_matrices, model_file_layout
from labctl.bench.settings import BenchSettings
from labctl.optics.models import MatrixModel, Model


def chosen_model(file: Path | None, bench: BenchSettings | None) -> tuple[Model, int]:
    """The model and its number of actuators. Given both, the file has the matrices, the bench the hole."""
    if bench is not None:
        count = bench.mirror.actuators_across**2
        if file is None:
            check_hole(bench)
            return nominal_model(bench), count
        pixels, shape = hole_pixels(bench), bench.camera.shape
    else:
        assert file is not None
        (pixels, count), shape = model_file_layout(file), (0, 0)
    return MatrixModel(
        *load_matrices(ModelFilesSettings(dominant=file, cross=file), pixels, shape, count), pixels
    ), count
