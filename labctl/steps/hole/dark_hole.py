"""The dark hole as a step of a procedure: where digging starts, what is kept, and what a resume checks."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from labctl.arrays import RealArray
from labctl.bench.layout.mirrors import each_surface, joined_surface
from labctl.engine import Lab, step
from labctl.engine.scripting.band_lab import BandLab
from labctl.errors import MeasurementError
from labctl.instrument.calibrated import Calibration, Instrument
from labctl.sensing.fields import intensity
from labctl.steps.exposing import expose
from labctl.steps.hole.efc_loop import Hole, dig
from labctl.steps.hole.watch import unprobed_request
from labctl.steps.parameters import Digging, stored_hole_surface
from labctl.steps.survey import keep_image
from labctl.steps.turning import arrange_polarizers

#: After a resume, a hole this many times brighter than it was is not trusted.
_RESUME_FACTOR = 3.0
#: Coherent light of more than this contrast is worth a warning, whatever the target.
_BRIGHT_HOLE = 1e-8


def dig_dark_hole(
    lab: Lab, calibration: Calibration, digging: Digging | None = None, start_from: Path | None = None
) -> Hole:
    """Dig with the polarizers out if they can leave, from a flat mirror or the hole of an earlier run."""
    are_in = lab.settings.keeps_polarizers_in
    instrument = calibration.instrument(are_in)
    start_m = instrument.flat_m if start_from is None else _earlier_surface(lab, start_from)
    start_m = joined_surface(each_surface(start_m, lab.settings))
    arrange_polarizers(lab, calibration.crossed_deg, False, False)
    keep_image(lab, instrument, "dominant_before", start_m)
    instruments = [band.instrument(are_in) for band in calibration.each_band]
    hole = dig_here(
        lab,
        instruments,
        start_m,
        digging=digging or Digging(),
        crossed_deg=calibration.crossed_deg,
        inserted=(are_in, are_in),
    )
    keep_image(lab, instrument, "dominant_after", hole.surface_m)
    conclude(lab, "hole", calibration, hole)
    return hole


def conclude(lab: Lab, name: str, calibration: Calibration, hole: Hole) -> None:
    lab.keep(name, hole)
    lab.summarize(contrast=hole.contrast, target_reached=hole.is_dark)
    for band, its_hole in zip(calibration.bands, hole.each_band, strict=False):
        first = {} if hole.polarizers_in else {"contrast_without_polarizers": its_hole.contrast}
        BandLab(lab, band.with_polarizers.settings.band).summarize(contrast=its_hole.contrast, **first)
    if hole.is_dark:
        return
    coherent = float(np.mean([intensity(each.field) for each in hole.each_band]))
    reasons = " ".join(_what_is_left(lab, calibration, hole, coherent))
    lab.keep(f"{name}_shortfall", reasons)
    # Few benches reach the default target. Their floor is for the report, unless digging should have gone on.
    is_asked_for = hole.digging.target_contrast != Digging().target_contrast
    if is_asked_for or coherent > max(hole.contrast / 2, _BRIGHT_HOLE):
        which = "The hole with the polarizers in" if hole.polarizers_in else "The hole"
        lab.warn(
            f"{which} missed its target: {hole.contrast:.2e} after {len(hole.history) - 1} iterations, "
            f"against {hole.digging.target_contrast:.2e}. {reasons}".strip()
        )


def _what_is_left(lab: Lab, calibration: Calibration, hole: Hole, coherent: float) -> Iterator[str]:
    instrument = calibration.instrument(hole.polarizers_in)
    # Only fitted optics know the aberrations that the mirror cancels.
    chromatic = float(instrument.band_excess(hole.surface_m).mean()) if instrument.response.optics else 0.0
    if hole.bands:
        mirrors = "Two mirrors" if lab.settings.second_mirror else "One mirror"
        yield f"{mirrors} cannot null several bands at once."
    elif chromatic > 0:
        yield f"By the model, the width of the band leaves about {min(chromatic, hole.contrast):.0e}."
    if coherent + chromatic < hole.contrast / 2:
        band = ", the width of the band" if lab.settings.optics.bandwidth else ""
        yield (
            f"Only {coherent:.1e} of it answers to the probes. The rest is jitter, stray light, a "
            f"companion{band} or cross-polarized light, which no mirror can dig."
        )


@step
def _earlier_surface(lab: Lab, run: Path) -> RealArray:
    return stored_hole_surface(lab.settings, run)


def dig_here(
    lab: Lab,
    instruments: Sequence[Instrument],
    start_m: RealArray,
    digging: Digging,
    crossed_deg: float,
    inserted: tuple[bool, bool],
    first_iteration: int = 0,
) -> Hole:
    """Dig with the polarizers as `inserted` says, and have a resume check the hole as it then stands."""

    def guard(surface_m: RealArray, contrast: float) -> None:
        def check() -> None:
            arrange_polarizers(lab, crossed_deg, *inserted)
            _require_still_dark(lab, instruments[0], surface_m, max(contrast, digging.target_contrast))

        lab.check_on_resume(check)

    arrange_polarizers(lab, crossed_deg, *inserted)
    hole = dig(
        lab,
        instruments,
        start_m,
        digging=digging,
        polarizers_in=all(inserted),
        first_iteration=first_iteration,
        guard=guard,
    )
    guard(hole.surface_m, hole.each_band[0].contrast)
    return hole


def _require_still_dark(lab: Lab, instrument: Instrument, surface_m: RealArray, contrast: float) -> None:
    exposure = expose(lab, instrument, surface_m, unprobed_request(instrument, contrast))
    now = float(instrument.contrast(exposure)[0].mean())
    if not contrast / 1e3 < now <= _RESUME_FACTOR * contrast:
        raise MeasurementError(
            f"the hole is not as it was: its contrast is {now:.2e}, and was {contrast:.2e}. Start a new run, "
            f"with --set start_from={lab.folder} if this one finished its first hole."
        )
