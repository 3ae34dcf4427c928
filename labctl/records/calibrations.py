"""Calibrations that outlive a run: one file each, named by kind and date, in a folder for each bench."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Generic, TypeVar

from pydantic import ValidationError

from labctl.bench.file.conditions import HARDWARE, Conditions, conditions_of
from labctl.bench.settings import BenchSettings
from labctl.errors import LabctlError
from labctl.locations import data_folder
from labctl.records import codec
from labctl.records.folder import RunFolder

Value = TypeVar("Value")


@dataclass(frozen=True)
class StoredCalibration(Generic[Value]):
    kind: str
    bench: str
    #: Of the whole bench file.
    fingerprint: str
    #: Seconds since 1970.
    taken_s: float
    #: The run that holds its frames.
    run: str
    value: Value
    #: labctl 1.0 stored none.
    conditions: Conditions | None = None

    @property
    def date(self) -> str:
        return f"{datetime.fromtimestamp(self.taken_s, UTC):%Y-%m-%dT%H%M%S.%f}Z"


@dataclass(frozen=True)
class CalibrationStore:
    """One bench's calibrations, and its present conditions."""

    settings: BenchSettings
    conditions: Conditions
    fingerprint: str

    @property
    def root(self) -> Path:
        return self.settings.calibration.folder or data_folder() / "calibrations"

    @property
    def folder(self) -> Path:
        hardware = self.conditions.get(HARDWARE)
        return self.root / (f"{self._name}.{hardware}" if hardware else self._name)

    @property
    def _name(self) -> str:
        return re.sub(r"[^\w-]", "_", self.settings.name)

    def add(self, stored: StoredCalibration[Any]) -> Path:
        """Earlier ones are kept. The number in the name orders them, whatever the clocks said."""
        earlier = _newest_first(self.folder, stored.kind)
        number = int(earlier[0].name.split(".")[1]) + 1 if earlier else 1
        path = self.folder / f"{stored.kind}.{number:06d}.{stored.date}.npz"
        self.folder.mkdir(parents=True, exist_ok=True)
        codec.save(path, stored)
        return path

    def paths(self, kind: str) -> Iterator[Path]:
        """Newest first. labctl 1.0 made a folder for each version of the bench file, and those follow."""
        yield from _newest_first(self.folder, kind)
        same = self.root / f"{self._name}-{self.fingerprint}"
        yield from _newest_first(same, kind)
        others = set(self.root.glob(f"{self._name}-{'[0-9a-f]' * 16}")) - {same}
        paths = [path for folder in others for path in _newest_first(folder, kind)[:1]]
        yield from sorted(paths, key=lambda path: path.name.split(".", 2)[2], reverse=True)

    def conditions_then(self, stored: StoredCalibration[Any]) -> Conditions | None:
        """Those that labctl 1.0 did not store are known if the bench file is the same, or from their run."""
        if stored.conditions is not None:
            return stored.conditions
        if stored.fingerprint == self.fingerprint:
            return self.conditions
        try:
            run = RunFolder(stored.run).description()
            is_its_run = run["bench_fingerprint"] == stored.fingerprint
            return (
                conditions_of(BenchSettings.model_validate(run["bench"]), run["seed"]) if is_its_run else None
            )
        except (LabctlError, OSError, KeyError, ValidationError):
            return None


def _newest_first(folder: Path, kind: str) -> list[Path]:
    return sorted(folder.glob(f"{kind}.{'[0-9]' * 6}.*.npz"), reverse=True)


def read_calibration(path: Path, value_type: type[Value]) -> StoredCalibration[Value]:
    # The codec builds classes from annotations, and a type variable is not one that it can follow.
    tree, arrays = codec.read_tree(path)
    fields = codec.decode(tree, arrays, dict)
    return StoredCalibration(**{**fields, "value": codec.decode(tree["fields"]["value"], arrays, value_type)})
