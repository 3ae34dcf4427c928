"""A fit's warnings. A finding says that the model is off; a doubt, that the error bars may not cover."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from labctl.arrays import IntegerArray
from labctl.sensing.regression.estimate import CONTRADICTION, DOUBT, Flag

#: Noise beyond this share of the typical field earns a warning.
FAINT_ERROR = 0.4
#: The data contradict the model when its errors widen the error bars by more than this factor.
CONTRADICTION_WIDENING = 2.0
#: Or when the reduced χ² exceeds this, or a probe error that the data can see exceeds this.
CONTRADICTION_CHI_SQUARE = 1.5
CONTRADICTION_PROBE_ERROR = 0.03
#: And an error of py of more than this, where py is not the probe that counts.
CONTRADICTION_CROSS_ERROR = 0.3
CONTRADICTION_SCALE_ERROR = 0.01
#: The allowances for probe errors and for drift are first-order ones. Beyond this share they are in doubt.
LINEAR_ERROR = 0.1
#: And so are the error bars when χ² is still this high after every allowance.
UNEXPLAINED_CHI_SQUARE = 3.0
#: The allowance for turning is a rough one, which matters when it is most of the error bar and over this.
UNSEEN_ERROR = 0.02
#: Fewer cycles than this give the size of the drift only roughly.
ENOUGH_CYCLES = 3


@dataclass(frozen=True)
class Evidence:
    #: With the probes as modelled, and whether that is significantly above 1.
    reduced_chi_square: float
    is_misfit: bool
    #: The reduced χ² that is left with their errors allowed for.
    unexplained: float
    #: The error bars with those errors, over the error bars of noise alone.
    widening: float
    #: Whether the reference wave is px, not py.
    is_offset: bool
    amplitudes_measured: bool
    #: Relative rms errors: of the reference wave, of py, and of the probes' common scale.
    probe_error: float
    cross_error: float
    scale_error: float
    #: The error of that scale that was expected.
    shared_error: float
    #: 0 unless the exposures came in cycles.
    cycles: int
    angles: int
    #: Parts of the error bar, relative to the field: noise, drift, the turning that the angles miss, and all.
    noise: float
    drift: float
    unseen: float
    total: float
    flags: IntegerArray

    @property
    def probes_are_off(self) -> bool:
        if self.probe_error > CONTRADICTION_PROBE_ERROR and self.widening > 1.2:
            return True
        # Cycles gather so much light that their χ² shows errors of any size.
        if not self.is_misfit or self.cycles:
            return False
        # Measured amplitudes come with a mirror's rounding, which χ² sees and the error bars allow for.
        return self.widening > CONTRADICTION_WIDENING or (
            not self.amplitudes_measured and self.reduced_chi_square > CONTRADICTION_CHI_SQUARE
        )


def warnings_from(evidence: Evidence) -> tuple[str, ...]:
    return (*(f"{DOUBT}: {text}" for text in _doubts(evidence)), *_findings(evidence), *_advice(evidence))


def _findings(seen: Evidence) -> Iterator[str]:
    if seen.probes_are_off:
        yield (
            f"{CONTRADICTION}: reduced χ² is {seen.reduced_chi_square:.3g}, and the probe fields "
            f"are off by about {100 * seen.probe_error:.2g} %. The error bars are {seen.widening:.2g} times "
            "those of noise alone to allow for it."
        )
    if seen.cross_error > CONTRADICTION_CROSS_ERROR and (seen.is_offset or not seen.probes_are_off):
        yield (
            f"{CONTRADICTION}'s cross matrix, by about {100 * seen.cross_error:.0f} %. This result hardly "
            "depends on it. Near 200 % its sign is wrong: check analyzer.sense (or polarizer.sense), the "
            "parabolas' angles and mirror.sign. Changing any one silences this, so settle each on its own."
        )
    if abs(seen.scale_error) > max(CONTRADICTION_SCALE_ERROR, 2 * seen.shared_error):
        yield (
            f"{CONTRADICTION}'s scale: the probes' fields differ from it by {100 * seen.scale_error:+.2g} %. "
            "If the flux scale is to blame, so does the result, and the error bars allow for that. "
            "Calibrate the optics."
        )


def _doubts(seen: Evidence) -> Iterator[str]:
    if seen.probes_are_off and not seen.is_offset:
        yield (
            "this method rests on the model's cross matrix, and the counts put that "
            f"{100 * seen.probe_error:.2g} % off. Measure with method=offset, which hardly needs it."
        )
    elif seen.probes_are_off and not seen.cycles and seen.widening > CONTRADICTION_WIDENING:
        yield (
            f"the exposures disagree (reduced χ² {seen.reduced_chi_square:.3g}), and one visit to each "
            "angle cannot tell errors of the probes from a hole that drifted or turned. Repeat the angles "
            "in cycles."
        )
    elif seen.probe_error > LINEAR_ERROR and seen.widening > 1.2:
        yield (
            f"the probes' fields are {100 * seen.probe_error:.2g} % off, and what they share of that cannot "
            "be seen. Calibrate the optics, and check the bench file's optics and mirror."
        )
    if seen.unexplained > UNEXPLAINED_CHI_SQUARE:
        yield (
            f"reduced χ² is still {seen.unexplained:.3g} with every known error allowed for. Look in the "
            "frames for jitter and for light that comes and goes, and check the camera's gain and linearity."
        )
    if seen.drift > LINEAR_ERROR or (seen.drift > 0.7 * seen.total and seen.cycles < ENOUGH_CYCLES):
        yield (
            f"the bench drifted, so that its {seen.cycles} cycles agree on the field only to "
            f"{100 * seen.drift:.2g} %. Let it settle, or take more cycles at smaller angles."
        )
    if seen.unseen > max(0.7 * seen.total, UNSEEN_ERROR):
        cure = "Use smaller angles" if seen.angles > 2 else "Leave offset_deg unset, or give it two angles"
        yield (
            "the hole changes as the analyzer turns, in a way that these angles cannot separate. That adds "
            f"roughly {100 * seen.unseen:.2g} % to the error. {cure}."
        )
    if np.isnan(seen.reduced_chi_square):
        yield "no exposure is left over to test the model, so they are those of noise only. Take more probes."


def _advice(seen: Evidence) -> Iterator[str]:
    for flag, problem in (
        (Flag.AMBIGUOUS, "have a second solution that fits nearly as well: take more probes"),
        (Flag.ILL_CONDITIONED, "are barely constrained: take more probes, or more varied ones"),
        (Flag.POOR_FIT, "disagree with their best fit: look for bad pixels or frames"),
    ):
        if count := np.count_nonzero(seen.flags & flag):
            yield f"{count} of {seen.flags.size} pixels {problem}. They are marked in FLAGS."
    if not seen.noise <= FAINT_ERROR:
        yield "The cross field is barely above the noise, which inflates its intensity. Take more photons."
