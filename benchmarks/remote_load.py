"""The procedure that the server runs while it is measured."""

import itertools
import time
from typing import Literal

import numpy as np

from labctl.engine import Lab, step
from labctl.remote.worker.events import KEPT_ARRAY_BYTES


@step
def compute(lab: Lab) -> float:
    """Algebra on every core that it is given, Python that holds the interpreter, and an exposure."""
    matrix = np.ones((1089, 1089), complex)
    total = abs((matrix @ matrix)[0, 0]) + sum(number * number for number in range(1_000_000))
    return float(total + lab.take_frame(1e-3).counts.sum())


def procedure(lab: Lab, work: Literal["compute", "publish"], frames: int = 0, side: int = 0) -> None:
    """Work until aborted."""
    counts = np.ones((side, side), np.int32)
    counts.flags.writeable = False
    facts = {"name": "000001.fits", "purpose": "", "exposure_s": 1.0, "power_w": 1e-3}
    # The worker keeps its latest frames for clients that catch up. Memory can be flat only once that is full.
    taken_bytes = 0
    while work == "compute" and taken_bytes <= KEPT_ARRAY_BYTES:
        taken_bytes += lab.take_frame(1e-3).counts.size * counts.itemsize
    for done in itertools.count():
        lab.progress(work, done, done + 1)
        if work == "compute":
            compute(lab)
            continue
        lab.ask("Publish?")
        time.sleep(0.02)  # For the subscriber to start listening.
        # Where `take_frame` announces its frame: taking and storing one are no part of the transport.
        for _ in range(frames):
            lab._recorder.emit("frame", **facts, region=[0, 0, side, side], counts=counts)
