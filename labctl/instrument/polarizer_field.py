"""The polarizers' own cross field in a hole, and a result without it."""

from dataclasses import dataclass, replace

import numpy as np

from labctl.arrays import ComplexArray, RealArray
from labctl.instrument.calibrated import Instrument
from labctl.optics.models import PropagatedModel
from labctl.sensing.checks import Check, doubts_of
from labctl.sensing.fields import intensity
from labctl.sensing.regression.estimate import Estimate
from labctl.sensing.retrieval.polarizer_maps import PolarizerMaps

_SOURCES = {
    True: "The error of the polarizers' own field, which was taken out: from draws of their measured maps.",
    False: "The polarizers' own field, which is still in the result: its size, from turning them by 180°.",
}


@dataclass(frozen=True)
class PolarizerField:
    """In M pixels."""

    mean: ComplexArray
    variance: RealArray
    #: As in `PolarizerMaps`.
    checks: tuple[Check, ...]
    is_measured: bool

    @classmethod
    def of(cls, maps: PolarizerMaps, instrument: Instrument, surface_m: RealArray) -> "PolarizerField":
        model, optics = instrument.model, instrument.response.optics
        assert isinstance(model, PropagatedModel) and optics is not None
        # The stage leaves the glass a little turned from where it was measured.
        angles_deg = (0.0, instrument.settings.polarizer.tolerance_deg)
        placed = maps.in_beam(model.coronagraph.coordinates, angles_deg)
        placed = np.concatenate([placed[:, :, 0], placed[:, :1, 1] - placed[:, :1, 0]], axis=1)
        field, *draws, turned = model.scattered_fields(instrument.radians(surface_m), *placed)
        # An uneven axis is the same at every wavelength, but stress is not, and the maps may be either.
        share = np.hypot(optics.field_error, instrument.settings.optics.wavelength_m / maps.wavelength_m - 1)
        # A later fit may put the whole beam a little aside, which tilts the phase. The mirror moves with it.
        aside = (
            np.subtract(optics.shift_pitches, maps.mirror_pitches or optics.shift_pitches)
            * model.mirror.pitch
        )
        shared = intensity(turned) + (
            share**2 + (2 * np.pi * instrument.frequencies @ aside) ** 2
        ) * intensity(field)
        return cls(
            field, intensity(np.array(draws)).mean(axis=0) + shared.mean(), maps.checks, maps.is_measured
        )


def without_polarizers(estimate: Estimate, field: PolarizerField | None) -> Estimate:
    """The bench's own field if the polarizers' was measured, or else with what is known of theirs."""
    if field is None:
        return estimate.assuming("The polarizers add no cross field of their own.")
    known = np.isfinite(estimate.cross)
    own = estimate.cross - field.mean
    theirs, bench = (intensity(field.mean) + field.variance)[known].sum(), intensity(own)[known].sum()
    is_shown = not all(each.passed for each in field.checks)
    if field.is_measured:
        estimate = replace(estimate, cross=own, as_seen=estimate.cross).assuming(
            "The parts of the polarizers' maps that mimic the bench's are as rough as the rest."
        )
    elif is_shown:
        # One hole holds few speckles, so the polarizers' mean power can exceed all that it shows.
        bench = max(bench - theirs, bench / 4)
    share = float(np.sqrt(theirs / bench)) if bench and theirs else None
    estimate = replace(estimate, polarizer_share=share)
    if field.is_measured or is_shown:
        widened = estimate.with_term("polarizers", field.variance, _SOURCES[field.is_measured])
        return _judged_again(widened, estimate).with_checks(*field.checks)
    return estimate.with_checks(*field.checks).assuming(
        f"The polarizers add no cross field of their own. Turning them by 180° would have shown one of "
        f"{100 * (share or np.nan):.2g} % of the bench's."
    )


def _judged_again(widened: Estimate, before: Estimate) -> Estimate:
    """What the fit's tests found in units of its own σ, in those of the wider one."""
    narrow, wide = (np.nansum(each.sigma_re**2 + each.sigma_im**2) for each in (before, widened))
    ratio = float(np.sqrt(narrow / wide)) if wide else 1.0
    checks = [replace(each, value=each.value * ratio) if each.unit == "σ" else each for each in before.checks]
    warnings = tuple(text for text in before.warnings if text not in doubts_of(before.checks))
    return replace(widened, checks=(), warnings=warnings).with_checks(*checks)
