"""The measurement file, and the checks that any measurement from outside must pass."""

import dataclasses
import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from labctl.arrays import RealArray
from labctl.errors import InputError
from labctl.files.access import nearest
from labctl.files.array_file import ArrayFile, detect_format
from labctl.files.pixel_rows import checked_pixels
from labctl.files.stored_array import require_finite, shape_text
from labctl.records.atomic import check_version, write_bytes
from labctl.sensing.regression.measurement import Measurement

FORMAT_VERSION = 1

_FIELDS = {field.name: field for field in dataclasses.fields(Measurement)}
_REQUIRED = [name for name, field in _FIELDS.items() if field.default is dataclasses.MISSING]
#: Counts this many times the read noise below zero are not noise.
NEGATIVE_SIGMAS = 8.0


def read_measurement(path: str | Path) -> Measurement:
    """A `.npz` or `.mat` file with the fields of `Measurement` as arrays, and any `format_version` of 1."""
    path = Path(path)
    if detect_format(path) not in ("npz", "mat", "hdf5"):
        raise InputError(f"{path} is not a measurement file: a .npz or .mat of: {', '.join(_REQUIRED)}.")
    file = ArrayFile(path)
    if (version := file.get("format_version")) is not None:
        check_version(version.read().tolist(), FORMAT_VERSION, path)
    names = [name for name in file.names if name != "format_version"]
    if "cross" in names and "counts" not in names:
        raise InputError(f"{path} holds a model and no counts. Give a measurement, or name it with --model.")
    for name in names:
        if name not in _FIELDS:
            near = nearest(name, list(_FIELDS))
            cure = f"Did you mean {near}?" if near else f"A measurement file holds: {', '.join(_FIELDS)}."
            raise InputError(f"{path}: {name}: unknown array. {cure}")
    if missing := [name for name in _REQUIRED if name not in names]:
        raise InputError(
            f"{path}: {', '.join(missing)}: missing. A measurement needs: {', '.join(_REQUIRED)}."
        )
    return _checked({name: file.find(name).read() for name in names}, str(path))


def write_measurement(path: str | Path, measurement: Measurement) -> None:
    buffer = io.BytesIO()
    np.savez(buffer, format_version=FORMAT_VERSION, **_given(checked_measurement(measurement)))
    write_bytes(Path(path), buffer.getvalue())


def checked_measurement(measurement: Measurement, source: str = "measurement") -> Measurement:
    """The same measurement in double precision and full shapes, or an error that names the wrong field."""
    return _checked(_given(measurement), source)


def _given(measurement: Measurement) -> dict[str, Any]:
    return {name: value for name in _FIELDS if (value := getattr(measurement, name)) is not None}


class _Fields:
    """Hands out each array in the type and shape that it must have."""

    def __init__(self, values: Mapping[str, Any], source: str) -> None:
        self.values = values
        self.source = source

    def error(self, name: str, message: str) -> InputError:
        return InputError(f"{self.source}: {name}: {message}")

    def numbers(self, name: str, kind: type = float) -> RealArray:
        value = self.values.get(name, 0.0)
        if np.ma.is_masked(value):
            raise self.error(name, "has masked values. Mark the counts to leave out in `saturated`.")
        try:
            array = np.asarray(value)
        except ValueError as error:
            raise self.error(name, "its rows differ in length.") from error
        if array.dtype.kind not in ("biufc" if kind is complex else "biuf"):
            raise self.error(
                name, f"holds {array.dtype}, where {'' if kind is complex else 'real '}numbers are needed."
            )
        if kind is complex and array.dtype.kind != "c" and array.any():
            raise self.error(name, "real, where a complex field is needed.")
        return array.astype(kind)

    def shaped(
        self, name: str, shape: tuple[int, ...], axes: str, kind: type = float, *, spreads: bool = False
    ) -> RealArray:
        """With `spreads`, one value stands for all, and a vector for each exposure or each pixel."""
        array = self.numbers(name, kind)
        require_finite(array, f"{self.source}: {name}")
        if len(shape) < 2 and np.squeeze(array).shape == shape:
            # MATLAB keeps every vector as a row or a column.
            array = array.reshape(shape)
        if spreads and array.ndim == 1 and len(shape) == 2 and len(array) == shape[0] > 1:
            if shape[0] == shape[1]:
                raise self.error(name, f"a vector may be by exposure or by pixel here. Give it as {axes}.")
            array = array[:, None]
        if spreads and array.size == 1:
            array = array.reshape(())
        is_spreadable = array.ndim <= len(shape) and all(
            own in (1, needed) for own, needed in zip(array.shape[::-1], shape[::-1], strict=False)
        )
        if array.shape != shape and not (spreads and is_spreadable):
            cure = " It is transposed." if array.shape == shape[::-1] else ""
            raise self.error(
                name, f"is {shape_text(array.shape)}, and must be {shape_text(shape)} ({axes}).{cure}"
            )
        return np.broadcast_to(array, shape).copy()

    def require(self, name: str, is_right: RealArray, values: RealArray, rule: str) -> None:
        if not np.all(is_right):
            first = np.argwhere(~np.atleast_1d(is_right))[0]
            place = f" at {first.tolist()}" if values.ndim else ""
            raise self.error(name, f"{np.atleast_1d(values)[tuple(first)]:g}{place}. {rule}")

    def labels(self, name: str, exposures: int, lowest: int) -> RealArray | None:
        if name not in self.values:
            return None
        values = self.shaped(name, (exposures,), "exposures")
        is_right = (values == np.round(values)) & (values >= lowest) & (values < 2**31)
        self.require(name, is_right, values, f"It must hold whole numbers from {lowest} up.")
        return values.astype(np.int64)


def _checked(values: Mapping[str, Any], source: str) -> Measurement:
    fields = _Fields(values, source)
    counts = fields.numbers("counts")
    both = "exposures × pixels"
    if counts.ndim != 2 or counts.size == 0:
        raise fields.error("counts", f"is {shape_text(counts.shape)}, and must be {both}.")
    exposures, pixel_count = counts.shape
    if exposures != pixel_count and np.size(values["dominant"]) == exposures:
        raise fields.error("counts", f"is {shape_text(counts.shape)}, and must be {both}. It is transposed.")

    saturated = None
    if "saturated" in values:
        saturated = fields.shaped("saturated", counts.shape, both, spreads=True) != 0
        counts = np.where(saturated & ~np.isfinite(counts), 0.0, counts)
    require_finite(counts, f"{source}: counts")
    photons = fields.shaped("photons", (exposures,), "exposures", spreads=True)
    fields.require("photons", photons > 0, photons, "The photons of each exposure must be above 0.")
    leakage = fields.shaped("leakage", (), "for all exposures")
    fields.require(
        "leakage", (leakage >= 0) & (leakage < 1), leakage, "It is a share of the intensity, such as 5e-6."
    )
    angles_deg = fields.shaped("analyzer_angle_deg", (exposures,), "exposures", spreads=True)
    fields.require("analyzer_angle_deg", np.abs(angles_deg) <= 360, angles_deg, "It must be within ±360.")
    read_noise = fields.shaped("read_noise", counts.shape, both, spreads=True)
    fields.require("read_noise", read_noise >= 0, read_noise, "It cannot be negative.")
    background = fields.shaped("background", counts.shape, both, spreads=True)
    # A background that was measured has noise of its own.
    floor = -NEGATIVE_SIGMAS * read_noise
    fields.require("background", background >= floor, background, "It cannot be negative.")
    fields.require(
        "counts",
        (counts >= floor) | (False if saturated is None else saturated),
        counts,
        "That is more negative than read_noise allows. Give read_noise, "
        "and leave the background in the counts.",
    )

    cross_variance = fields.shaped("cross_variance", (pixel_count,), "pixels", spreads=True)
    fields.require("cross_variance", cross_variance >= 0, cross_variance, "It cannot be negative.")

    def field(name: str, shape: tuple[int, ...], axes: str) -> RealArray:
        array = fields.shaped(name, shape, axes, complex)
        fields.require(
            name,
            np.abs(array) <= 2,
            np.abs(array),
            "That is brighter than the star: fields are in √contrast.",
        )
        return array

    def relative_error(name: str, shape: tuple[int, ...]) -> RealArray:
        array = fields.shaped(name, shape, "exposures" if shape else "for all exposures", spreads=True)
        fields.require(name, (array >= 0) & (array <= 1), array, "It is a relative error, from 0 to 1.")
        return array

    return Measurement(
        counts=counts,
        photons=photons,
        dominant=field("dominant", (pixel_count,), "pixels"),
        probe_dominant=field("probe_dominant", counts.shape, both),
        probe_cross=field("probe_cross", counts.shape, both),
        leakage=float(leakage),
        analyzer_angle_deg=angles_deg,
        background=background,
        read_noise=read_noise,
        pixels=checked_pixels(fields.numbers("pixels"), pixel_count, f"{source}: pixels")
        if "pixels" in values
        else None,
        saturated=saturated,
        probe_index=fields.labels("probe_index", exposures, -1),
        analyzer_stop=fields.labels("analyzer_stop", exposures, 0),
        photons_error=relative_error("photons_error", (exposures,)),
        shared_error=float(relative_error("shared_error", ())),
        scale_error=float(fields.shaped("scale_error", (), "for all exposures")),
        turning_per_deg=float(relative_error("turning_per_deg", ())),
        cross_variance=cross_variance,
    )
