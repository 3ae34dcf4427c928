"""What `labctl regress` does: tells what kind of data it was given, fits it, and writes the folder."""

import time
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from labctl.analysis.frame_lists.measurement import measure_listed_frames
from labctl.analysis.frame_lists.schema import ListSettings, find_frame_list, is_frame_list, read_frame_list
from labctl.analysis.regressing.fitting import FitSettings
from labctl.analysis.regressing.flux_scale import with_flux_scale
from labctl.analysis.regressing.measurement_file import read_measurement
from labctl.analysis.regressing.output import require_new_folder, write_regression
from labctl.analysis.regressing.source import Source
from labctl.errors import InputError, MeasurementError
from labctl.files.access import require_file, suggestion
from labctl.files.checked import validated
from labctl.records.folder import RunFolder
from labctl.records.pack import is_run
from labctl.sensing.regression.cross_field import regress
from labctl.sensing.regression.stops import Pairs

#: Beyond this, the analyzer passes more of the dominant field than of any cross field.
_OFFSET_DEG = 0.1


def regress_files(
    path: Path,
    out: Path,
    *,
    bench: str | None = None,
    model: Path | None = None,
    settings: Mapping[str, Any] | None = None,
    report: bool = True,
) -> dict[str, Any]:
    """Returns the summary. Nothing is written unless the fit succeeds."""
    require_new_folder(out)
    given = dict(settings or {})
    asked = {name: given.pop(name) for name in FitSettings.model_fields if name in given}
    validated(FitSettings, asked, "--set")
    source = _read_source(path, out, bench, model, given)

    fit = validated(FitSettings, source.fit | asked, "--set")
    warnings = list(source.warnings)
    if not source.knows_dominant:
        fit, note = _without_dominant(source, fit, "fit_dominant" in asked)
        warnings += note
    started_s = time.perf_counter()
    estimate = regress(source.measurement, **fit.model_dump())
    if not np.isfinite(estimate.cross).any():
        raise MeasurementError(
            f"{path}: these exposures determine the cross field in no pixel. Each pixel needs two or more "
            "unsaturated counts near crossed, with different probes, and a model that is not far off."
        )
    estimate = source.finished(estimate) if source.finished else estimate
    estimate = replace(estimate, warnings=(*warnings, *estimate.warnings))
    return write_regression(
        out,
        source,
        estimate,
        parameters=fit.model_dump(),
        duration_s=time.perf_counter() - started_s,
        report=report,
    )


def _read_source(
    path: Path, out: Path, bench: str | None, model: Path | None, given: dict[str, Any]
) -> Source:
    if (label := RunFolder.band_of(path)) and is_run(path.parent):
        path, given = path.parent, {"wavelength_m": int(label.removesuffix("nm")) / 1e9} | given
    if is_run(path):
        if out.resolve().is_relative_to(path.resolve()):
            raise InputError(f"{out} is inside the run, which is left as it is. Choose a folder outside it.")
        # The optical model takes a while to import, and only a run needs it.
        from labctl.analysis.regressing.run_measurement import RunSettings, measure_run

        _require_known(given, list(RunSettings.model_fields))
        return measure_run(path, bench, model, given)
    if path.is_dir() or is_frame_list(path):
        _require_known(given, list(ListSettings.model_fields))
        listed = find_frame_list(path) if path.is_dir() else path
        return measure_listed_frames(
            read_frame_list(listed, bench, given | ({"model": model} if model else {}))
        )
    require_file(path)
    _require_known(given, [])
    if bench or model:
        raise InputError(
            f"{path} holds its own probe fields, so --bench and --model do not apply. Leave them out."
        )
    pairs = Pairs(read_measurement(path))
    return Source("measurement file", path, pairs.measurement, finished=partial(with_flux_scale, pairs=pairs))


def _require_known(given: Mapping[str, Any], names: list[str]) -> None:
    known = [*FitSettings.model_fields, *(name for name in names if name != "format_version")]
    for name in given:
        if name not in known:
            cure = suggestion(name, known) or f" The settings for these data are: {', '.join(known)}."
            raise InputError(f"--set {name}: unknown setting.{cure}")


def _without_dominant(source: Source, fit: FitSettings, is_chosen: bool) -> tuple[FitSettings, list[str]]:
    """With no measured dominant field, it is fitted if the analyzer moved, and otherwise taken as zero."""
    angles_deg = np.asarray(source.measurement.analyzer_angle_deg)
    if np.ptp(angles_deg) > _OFFSET_DEG and not is_chosen:
        fit = fit.model_copy(update={"fit_dominant": True})
    if fit.fit_dominant and np.ptp(angles_deg) > _OFFSET_DEG:
        return fit, []
    if np.abs(angles_deg).max() > _OFFSET_DEG:
        raise InputError(
            f"{source.path}: dominant: missing. Away from crossed, "
            "the dominant field passes for a cross field. "
            "Name its file, or let it be fitted from frames at two or more analyzer angles."
        )
    return fit, [
        "The dominant field in the hole was not given, "
        "so its leakage is in neither the fit nor the error bars. "
        "Name its file in `dominant`, or add probed frames with the analyzer parallel."
    ]
