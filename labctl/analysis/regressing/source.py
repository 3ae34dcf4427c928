"""A measurement, with what is known of where it came from."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from labctl.arrays import RealArray
from labctl.bench.settings import BenchSettings
from labctl.optics.detector import DetectorGeometry
from labctl.records.result import StoredTruth
from labctl.sensing.regression.estimate import Estimate
from labctl.sensing.regression.measurement import Measurement


@dataclass(frozen=True)
class Source:
    kind: Literal["measurement file", "frames", "run"]
    path: Path
    measurement: Measurement
    detector_shape: tuple[int, int] | None = None
    bench: BenchSettings | None = None
    #: The star and the plate scale, if they were measured.
    axes: DetectorGeometry | None = None
    #: N: the mirror's command in the hole, without a probe.
    command_rad: RealArray | None = None
    #: False where `measurement.dominant` is only a placeholder of zeros.
    knows_dominant: bool = True
    #: How the measurement was made from the files, for the record.
    settings: dict[str, Any] = field(default_factory=dict)
    #: The settings of the fit that these data call for.
    fit: dict[str, Any] = field(default_factory=dict)
    #: Adds to the fit what is known apart from the measurement.
    finished: Callable[[Estimate], Estimate] | None = None
    warnings: tuple[str, ...] = ()
    is_simulated: bool = False
    #: A simulated run's truth.fits, which is passed on and scored against after the fit.
    truth: StoredTruth | None = None
