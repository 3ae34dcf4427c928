"""Putting the polarizers where a step needs them."""

from labctl.bench.guard.light import StageState
from labctl.engine import Lab

#: From crossed. Every later angle is lower, so the analyzer arrives from one side and backlash repeats.
PARALLEL_DEG = 90.0


def turn_analyzer(lab: Lab, stage_deg: float) -> None:
    if lab.analyzer.commanded_deg != stage_deg:
        lab.analyzer.rotate(stage_deg)


def arrange_polarizers(lab: Lab, crossed_deg: float, polarizer_in: bool, analyzer_in: bool) -> None:
    """Move each in or out. An analyzer that is in ends up parallel."""
    aligned_deg = lab.settings.polarizer.aligned_deg
    # Turning the first polarizer again would spoil the crossed position.
    if polarizer_in and lab.polarizer.commanded_deg != aligned_deg:
        lab.polarizer.return_to(StageState(commanded_deg=aligned_deg))
    if analyzer_in:
        turn_analyzer(lab, crossed_deg + PARALLEL_DEG)
    lab.polarizer.set_inserted(polarizer_in)
    lab.analyzer.set_inserted(analyzer_in)
