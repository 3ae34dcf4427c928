"""A procedure with nested steps, device calls between them, and every kind of note."""

from dataclasses import dataclass

import numpy as np

from labctl.bench.devices import Region
from labctl.engine import Lab, step
from labctl.errors import MeasurementError

REGION = Region(3, 5, 6, 9)


@dataclass(frozen=True)
class Shot:
    frame: str
    surface_m: np.ndarray


@step
def shoot(lab: Lab, index: int) -> Shot:
    # Relative to the last shape, so that a wrong restore shows in the answer.
    lab.mirror.apply(lab.mirror.surface_m + 1e-9)
    frame = lab.take_frame(1e-3, REGION, f"shot {index}")
    lab.report_contrast(index, 10.0**-index)
    return Shot(frame.name, lab.mirror.surface_m)


@step
def sweep(lab: Lab, first: int, count: int) -> list[Shot]:
    lab.warn(f"sweep from {first}")
    shots = []
    for index in range(first, first + count):
        lab.analyzer.rotate(90.0 + index)
        shots.append(shoot(lab, index))
    return shots


def check_light(lab: Lab) -> None:
    lab.mirror.apply(np.zeros((16, 16)))
    if lab.take_frame(1e-3, REGION, "check").power_w <= 0.0 or (lab.folder / "bright").exists():
        raise MeasurementError("the hole is no longer dark.")


def procedure(lab: Lab, count: int = 3) -> None:
    """Step the mirror and the analyzer."""
    lab.polarizer.set_inserted(True)
    lab.analyzer.set_inserted(True)
    lab.analyzer.rotate(90.0)
    lab.laser.set_power(0.5)
    lab.laser.set_emission(True)
    lab.check_on_resume(lambda: check_light(lab))
    shots = sweep(lab, 0, count)
    lab.summarize(halfway_nm=round(1e9 * shots[-1].surface_m.max()))
    shots += sweep(lab, count, count)
    lab.keep("shots", shots)
    lab.summarize(height_nm=round(1e9 * shots[-1].surface_m.max()))
