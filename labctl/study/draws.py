"""True fields in dug holes, with no frames: a data set to train a model on. Nothing here is a measurement.

Each seed draws a bench, with its polarizers in and crossed, and digs on its true field at the band's centre.
The star stays where the bench file puts it. The study's tables count batches of 50 draws. `fields.h5` has a
group for each setting, from `setting_0`, whose attributes `labels`, `bench` and `parameters` are JSON.

- `dominant`, `cross`: draws × pixels, complex, in √contrast. `surface_m`: draws × y × x, the mirror's
  command.
- `seed`, `contrast`: for each draw. A hole that missed its target is kept, and counted under `warned`.
- `pixels`, `lambda_over_d`: each pixel's (row, column), and its (y, x) from the star.
"""

import base64
import io
import json
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from labctl.arrays import ComplexArray, RealArray
from labctl.bench.assembly import open_bench
from labctl.bench.layout.geometry import detector_geometry, hole_pixels
from labctl.bench.layout.mirrors import flat_surfaces, joined_surface
from labctl.bench.settings import BenchSettings
from labctl.bench.truth import Truth
from labctl.instrument.calibrated import Instrument, Response
from labctl.instrument.nominal import nominal_model
from labctl.instrument.photometry import CameraCalibration
from labctl.records.atomic import plain, replacing
from labctl.sensing.fields import intensity
from labctl.steps.hole.efc_loop import correction
from labctl.steps.parameters import Digging
from labctl.study.design import Job
from labctl.version import __version__

FORMAT_VERSION = 1
#: Digging ends after this many steps in a row that leave more than this share of the light.
_PATIENCE, _STALLED = 4, 0.98
#: The model's errors spill a step's light into the strong modes, so gentle steps follow each.
_MENDING = (-3.0, -3.0)
_WEDGES = {"first_polarizer": "wedge_lambda_over_d", "analyzer": "wedge_pixels"}
_UNITS = {"dominant": "sqrt(contrast)", "cross": "sqrt(contrast)", "surface_m": "m"}


def drawn_row(settings: BenchSettings, parameters: dict[str, Any], seeds: Sequence[int]) -> dict[str, Any]:
    """The arrays travel in the row, since a cluster's workers need not share a disk."""
    digging = Digging(**{name: parameters[name] for name in parameters.keys() & vars(Digging()).keys()})
    arrays = draw_fields(settings, digging, seeds)
    np.savez(content := io.BytesIO(), **arrays)
    missed = np.count_nonzero(~(arrays["contrast"] <= digging.target_contrast))
    return {
        "status": "completed",
        "draws": len(seeds),
        "contrast": float(np.median(arrays["contrast"])),
        "warnings": f"{missed} of {len(seeds)} holes missed their target." if missed else "",
        "arrays": base64.b64encode(content.getvalue()).decode(),
    }


def draw_fields(settings: BenchSettings, digging: Digging, seeds: Sequence[int]) -> dict[str, Any]:
    """Arrays with a row for each seed. The polarizers are in and crossed, as in a measurement."""
    # A pixel must be the same place in every draw, so nothing may move the star from the bench file's.
    steady = {name: settings.simulation.get(name, {}) | {key: 0.0} for name, key in _WEDGES.items()}
    settings = settings.model_copy(update={"simulation": settings.simulation | steady | {"camera": {}}})
    camera, pixels = CameraCalibration.ideal(settings.camera), hole_pixels(settings)
    instrument = Instrument(settings, nominal_model(settings), camera, Response(1.0), pixels)
    draws = []
    for seed in seeds:
        with open_bench(settings, seed=seed) as bench:
            bench.polarizer.rotate(settings.polarizer.aligned_deg)
            bench.analyzer.rotate(settings.analyzer.crossed_deg)
            draws.append(_dug(instrument, bench.shared["simulation"], digging))
    surfaces_m, dominant, cross = map(np.array, zip(*draws, strict=True))
    return {
        "seed": np.array(seeds, np.int64),
        "contrast": intensity(dominant).mean(axis=1),
        "dominant": dominant.astype(np.complex64),
        "cross": cross.astype(np.complex64),
        "surface_m": surfaces_m,
    }


class _Hole(NamedTuple):
    surface_m: RealArray
    dominant: ComplexArray
    cross: ComplexArray

    @property
    def contrast(self) -> float:
        return float(intensity(self.dominant).mean())


def _dug(instrument: Instrument, truth: Truth, digging: Digging) -> _Hole:
    """The field is known without probing, but the mirror's effect only from the nominal model."""

    def at(surface_m: RealArray) -> _Hole:
        return _Hole(surface_m, *truth.true_fields(surface_m, True, instrument.pixels))

    best, caution, stalled = at(joined_surface(flat_surfaces(instrument.settings))), 0.0, 0
    for iteration in range(digging.max_iterations):
        if best.contrast <= digging.target_contrast or stalled >= _PATIENCE:
            break
        bold = digging.regularisation[min(iteration, len(digging.regularisation) - 1)] + caution
        trial, controller = best, instrument.controller(best.surface_m)
        for regularisation in (bold, *_MENDING):
            trial = at(correction(instrument, controller, trial.surface_m, trial.dominant, regularisation)[0])
        stalled = stalled + 1 if trial.contrast > _STALLED * best.contrast else 0
        if trial.contrast < best.contrast:
            best, caution = trial, max(caution - 0.5, 0.0)
        else:
            caution += 1.0
    return best


def write_data_set(path: Path, batches: Iterable[tuple[Job, str]]) -> None:
    """From each row's `arrays`, one at a time, so that the set need not fit in memory."""
    import h5py

    with replacing(path) as stream, h5py.File(stream, "w", track_order=True) as file:
        file.attrs.update(format_version=FORMAT_VERSION, labctl=__version__)
        groups: dict[str, Any] = {}
        for job, stored in batches:
            arrays = dict(np.load(io.BytesIO(base64.b64decode(stored))))
            labels = json.dumps(plain(job.labels))
            if labels not in groups:
                groups[labels] = _new_group(file, f"setting_{len(groups)}", job, arrays)
                groups[labels].attrs["labels"] = labels
            for name, values in arrays.items():
                column = groups[labels][name]
                column.resize(len(column) + len(values), axis=0)
                column[-len(values) :] = values


def _new_group(file: Any, name: str, job: Job, arrays: dict[str, Any]) -> Any:
    group, settings = file.create_group(name), BenchSettings.model_validate(job.order["bench"])
    group.attrs.update({key: json.dumps(job.order[key]) for key in ("bench", "parameters")})
    group.attrs["wavelength_m"] = settings.optics.wavelength_m
    group["pixels"] = pixels = hole_pixels(settings)
    group["lambda_over_d"] = detector_geometry(settings).frequencies(pixels)
    for key, values in arrays.items():
        shape = values.shape[1:]
        group.create_dataset(key, (0, *shape), values.dtype, maxshape=(None, *shape), chunks=(16, *shape))
        group[key].attrs["unit"] = _UNITS.get(key, "")
    return group
