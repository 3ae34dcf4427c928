from pathlib import Path

import numpy as np

from labctl.engine import Lab, step


@step
def expose(lab: Lab, number: int, exposure_s: float) -> float:
    lab.mirror.apply(np.full_like(lab.mirror.surface_m, 1e-9 * (number % 50 + 1)))
    frame = lab.take_frame(exposure_s, purpose=f"frame {number}")
    lab.report_contrast(number, 10.0 ** -(5 + number % 6))
    return float(frame.counts.sum())


def procedure(
    lab: Lab, frames: int = 3, exposure_s: float = 1e-3, say: str = "hello", start_from: Path | None = None
) -> None:
    """Take some frames."""
    print("a script may print")
    lab.log(say)
    lab.laser.set_power(0.05)
    lab.laser.set_emission(True)
    for number in range(frames):
        expose(lab, number, exposure_s)
        lab.progress("frames", number + 1, frames)
    lab.summarize(start_from=start_from)
