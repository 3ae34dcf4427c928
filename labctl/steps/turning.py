"""Putting the polarizers where a step needs them."""

from labctl.bench.guard.light import StageState
from labctl.engine import Lab
from labctl.instrument.calibrated import PARALLEL_DEG


def turn_analyzer(lab: Lab, stage_deg: float) -> None:
    if lab.analyzer.commanded_deg != stage_deg:
        lab.analyzer.rotate(stage_deg)


def _polarizer_deg(lab: Lab, turned_deg: float) -> float:
    """The stage angle that puts its pass axis this far from x, towards y."""
    polarizer = lab.settings.polarizer
    return polarizer.aligned_deg + (turned_deg if polarizer.sense == "x-to-y" else -turned_deg)


def crossed_when(lab: Lab, crossed_deg: float, turned_deg: float) -> float:
    """The analyzer's stage angle that should be crossed once the first polarizer is turned so far."""
    # Half a turn is the same either way, and upwards is shorter from parallel.
    is_upwards = lab.settings.analyzer.sense == "x-to-y" or turned_deg == 180
    return crossed_deg + (turned_deg if is_upwards else -turned_deg)


def align_polarizer(lab: Lab, turned_deg: float = 0.0) -> None:
    aligned_deg = _polarizer_deg(lab, turned_deg)
    # Turning the first polarizer again would spoil the crossed position.
    if lab.polarizer.commanded_deg != aligned_deg:
        lab.polarizer.return_to(StageState(commanded_deg=aligned_deg))


def turn_from_crossed(lab: Lab, crossed_deg: float, angle_deg: float, turned_deg: float = 0.0) -> None:
    """Open the pair by this stage angle: with the analyzer, or with a first polarizer before the pinhole.

    `crossed_deg` is for a first polarizer that was aligned `turned_deg` from x.
    """
    if not lab.settings.polarizer.before_pinhole:
        turn_analyzer(lab, crossed_deg + angle_deg)
        return
    if lab.analyzer.commanded_deg != crossed_deg:
        # From above, as the scan that found this angle came.
        turn_analyzer(lab, crossed_deg + 2.0)
        turn_analyzer(lab, crossed_deg)
    if lab.polarizer.commanded_deg != (stage_deg := _polarizer_deg(lab, turned_deg) + angle_deg):
        lab.polarizer.rotate(stage_deg)


def turning_stage(lab: Lab) -> str:
    """Its name, for messages."""
    return "polarizer" if lab.settings.polarizer.before_pinhole else "analyzer"


def arrange_polarizers(lab: Lab, crossed_deg: float, polarizer_in: bool, analyzer_in: bool) -> None:
    """Move each in or out. With the analyzer in, the pair ends up parallel.

    On a bench that keeps them in, both count as asked for.
    """
    if lab.settings.keeps_polarizers_in:
        polarizer_in = analyzer_in = True
    if polarizer_in and not lab.settings.polarizer.before_pinhole:
        align_polarizer(lab)
    if analyzer_in or (polarizer_in and lab.settings.polarizer.before_pinhole):
        turn_from_crossed(lab, crossed_deg, PARALLEL_DEG)
    lab.polarizer.set_inserted(polarizer_in)
    lab.analyzer.set_inserted(analyzer_in)
