"""A measurement made again from the raw frames of a run."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

from pydantic import Field

from labctl.analysis.comparing.stored_fields import bench_in_band
from labctl.analysis.models import chosen_model, matching_bench
from labctl.analysis.regressing.source import Source
from labctl.bench.band import band_label
from labctl.bench.file.section import Section
from labctl.bench.settings import BenchSettings
from labctl.errors import InputError
from labctl.files.checked import validated
from labctl.instrument.nominal import commands_rad, model_hash
from labctl.instrument.reduction import Probing, caveats, rebuild
from labctl.records.folder import RunFolder


class RunSettings(Section):
    """Each is the run's own unless it is set."""

    method: Literal["crossed", "offset"] | None = None
    """Which probing to fit, after a run whose `method` was `both`."""
    leakage: float | None = Field(default=None, ge=0.0, le=0.02)
    """The two polarizers' intensity leakage, summed."""
    saturation_counts: float | None = Field(default=None, gt=0.0)
    """Counts this high are left out."""
    analyzer_sense: Literal["y-to-x", "x-to-y"] | None = None
    """Which way its axis turns as the stage angle grows."""
    wavelength_m: float | None = Field(default=None, ge=1e-7, le=2e-5)
    """Which of a run's bands to fit. By default, the main one."""


def _chosen_band(run: RunFolder, bench: BenchSettings, wavelength_m: float | None) -> str | None:
    """None for the run's main band."""
    labels = run.band_labels()
    if wavelength_m is None or (not labels and band_label(wavelength_m) == band_label(bench.band.centre_m)):
        return None
    if band_label(wavelength_m) not in labels:
        raise InputError(
            f"--set wavelength_m: {run.path} has no band at {band_label(wavelength_m)}. It has: "
            f"{', '.join(labels) or band_label(bench.band.centre_m)}."
        )
    return band_label(wavelength_m)


def measure_run(path: Path, bench: str | None, model_file: Path | None, given: Mapping[str, Any]) -> Source:
    settings = validated(RunSettings, dict(given), "--set")
    description = RunFolder(path).description()
    own = BenchSettings.model_validate(description["bench"])
    label = _chosen_band(RunFolder(path), own, settings.wavelength_m)
    folder = RunFolder(path).in_band(label)
    taken = [name for name in ("offset", "crossed") if folder.has(f"probing_{name}")]
    if not taken:
        raise InputError(
            f"{path} holds no finished probing of the cross field. Give a run of cross-polarization."
        )
    camera = own.camera.model_copy(
        update={"saturation_counts": settings.saturation_counts or own.camera.saturation_counts}
    )
    analyzer = own.analyzer.model_copy(update={"sense": settings.analyzer_sense or own.analyzer.sense})
    own = own.model_copy(update={"camera": camera, "analyzer": analyzer})

    is_changed = model_hash(own) != description["model_hash"]
    own = bench_in_band(folder, own)

    model, warnings = None, []
    if bench or model_file:
        stored = folder.load(f"probing_{taken[0]}", Probing)
        other = matching_bench(bench, own) if bench else own
        model, _ = chosen_model(model_file, other, stored.pixels, stored.calibrated_axes)
        if stored.response.optics is not None:
            warnings.append(
                "The other model is used as it is, with nothing of the run's calibration but the star and "
                "the plate scale."
            )
    elif is_changed:
        warnings.append(
            "The optical model is no longer the one that the run used: its files, or labctl, changed."
        )
    probing, measurement = rebuild(path, own, settings.method, model, label)
    if settings.leakage is not None:
        measurement = replace(measurement, leakage=settings.leakage)
    return Source(
        kind="run",
        path=path,
        measurement=measurement,
        detector_shape=own.camera.shape,
        bench=own,
        axes=probing.calibrated_axes,
        command_rad=commands_rad(own, probing.surface_m),
        settings={
            **settings.model_dump(),
            "method": probing.method,
            "bench": bench,
            "model": model_file,
            "run_id": description["run_id"],
        },
        fit={"fit_dominant": probing.fit_dominant, "fit_angle": probing.fit_angle},
        finished=probing.finished,
        warnings=(*warnings, *caveats(own)),
        is_simulated=description["simulated"],
        truth=folder.truth(),
    )
