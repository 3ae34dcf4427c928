"""What a run folder holds, read once. Any part of it may be missing."""

import math
from functools import cached_property
from pathlib import Path
from typing import Any

from labctl.arrays import ComplexArray, IntegerArray
from labctl.bench.layout.geometry import detector_geometry
from labctl.bench.settings import BenchSettings
from labctl.errors import RecordError
from labctl.optics.detector import DetectorGeometry
from labctl.records.folder import RunFolder
from labctl.records.journal import Entry
from labctl.records.logbook import read_logbook
from labctl.records.result import StoredResult, read_calibrated_axes

SURVEYS = ("dominant_before", "dominant_after", "cross_before", "cross_after")


class Contents:
    """A damaged file counts as missing, and is named in `problems`."""

    def __init__(self, path: Path) -> None:
        self.folder = RunFolder(path)
        self.description = self.folder.description()
        self.problems: list[str] = []
        self._products: dict[str, Any] = {}
        self.summary: dict[str, Any] = self._read(self.folder.summary) or {}
        self.journal: list[Entry] = self._read(self.folder.journal) or []
        self.logbook: dict[str, Any] = self._read(read_logbook, self.folder.path) or {"tags": [], "notes": []}

    def _read(self, reader: Any, *arguments: Any) -> Any:
        try:
            return reader(*arguments)
        except RecordError as error:
            self.problems.append(str(error))
            return None

    def product(self, name: str, *fields: str) -> Any:
        """None unless it has these fields: a user's script may keep anything under any name."""
        if name not in self._products:
            self._products[name] = self._read(self.folder.load, name) if self.folder.has(name) else None
        value = self._products[name]
        is_wanted = not fields or (isinstance(value, dict) and value.keys() >= set(fields))
        return value if is_wanted else None

    def survey(self, name: str) -> Any:
        return self.product(name, "contrast", "star_pixel", "pixels_per_lambda_over_d")

    def hole(self, name: str) -> Any:
        return self.product(name, "pixels", "history", "digging")

    def entries(self, kind: str) -> list[Entry]:
        return [entry for entry in self.journal if entry["kind"] == kind]

    def number(self, key: str) -> float | None:
        """A finite number of the summary."""
        value = self.summary.get(key)
        is_number = isinstance(value, int | float) and not isinstance(value, bool)
        return self.summary[key] if is_number and math.isfinite(self.summary[key]) else None

    @cached_property
    def settings(self) -> BenchSettings | None:
        bench = self.description.get("bench")
        return BenchSettings.model_validate(bench) if bench else None

    @cached_property
    def result(self) -> StoredResult | None:
        """From result.fits, so that the page shows the very numbers that are handed on."""
        return self._read(self.folder.result) if self.folder.result_path.is_file() else None

    def band_result(self, label: str) -> StoredResult | None:
        folder = self.folder.in_band(label)
        return self._read(folder.result) if folder.result_path.is_file() else None

    @cached_property
    def true_cross(self) -> ComplexArray | None:
        truth = self._read(self.folder.truth)
        return truth.cross if truth else None

    @cached_property
    def pixels(self) -> IntegerArray | None:
        """The hole's, M × 2."""
        if self.result:
            return self.result.pixels
        hole = self.hole("hole") or self.hole("polarized_hole")
        return hole["pixels"] if hole else None

    @cached_property
    def geometry(self) -> DetectorGeometry | None:
        """As calibrated where the run knows that, and otherwise as the bench file says."""
        if self.result and (axes := read_calibrated_axes(self.folder.result_path)):
            return axes
        for name in reversed(SURVEYS):
            if survey := self.survey(name):
                return geometry_of(survey)
        response = self.product("calibration_optics", "optics")
        if response and response["optics"]:
            return geometry_of(response["optics"])
        return detector_geometry(self.settings) if self.settings else None


def geometry_of(product: dict[str, Any]) -> DetectorGeometry:
    return DetectorGeometry(product["star_pixel"], product["pixels_per_lambda_over_d"])
