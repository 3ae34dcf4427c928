"""Calibrations that outlive a run: one file each, named by kind and date, in a folder for each bench."""

import re
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Generic, TypeVar

from labctl.bench.settings import BenchSettings
from labctl.locations import data_folder
from labctl.records import codec

Value = TypeVar("Value")


@dataclass(frozen=True)
class StoredCalibration(Generic[Value]):
    kind: str
    bench: str
    #: Of the bench's settings; a calibration is valid for these alone.
    fingerprint: str
    #: Seconds since 1970.
    taken_s: float
    #: The run that holds its frames.
    run: str
    value: Value

    @property
    def date(self) -> str:
        return f"{datetime.fromtimestamp(self.taken_s, UTC):%Y-%m-%dT%H%M%S.%f}Z"


def _folder(settings: BenchSettings, fingerprint: str) -> Path:
    root = settings.calibration.folder or data_folder() / "calibrations"
    return root / "{}-{}".format(re.sub(r"[^\w-]", "_", settings.name), fingerprint[:16])


def store_calibration(settings: BenchSettings, calibration: StoredCalibration[Any]) -> Path:
    """Earlier ones are kept. The number in the name orders them, whatever the clocks said."""
    folder = _folder(settings, calibration.fingerprint)
    latest = newest_calibration_path(settings, calibration.fingerprint, calibration.kind)
    number = int(latest.name.split(".")[1]) + 1 if latest else 1
    path = folder / f"{calibration.kind}.{number:06d}.{calibration.date}.npz"
    folder.mkdir(parents=True, exist_ok=True)
    codec.save(path, calibration)
    return path


def newest_calibration_path(settings: BenchSettings, fingerprint: str, kind: str) -> Path | None:
    return max(_folder(settings, fingerprint).glob(f"{kind}.{'[0-9]' * 6}.*.npz"), default=None)


def read_calibration(path: Path, value_type: type[Value]) -> StoredCalibration[Value]:
    # The codec builds classes from annotations, and a type variable is not one that it can follow.
    tree, arrays = codec.read_tree(path)
    fields = codec.decode(tree, arrays, dict)
    return StoredCalibration(**{**fields, "value": codec.decode(tree["fields"]["value"], arrays, value_type)})
