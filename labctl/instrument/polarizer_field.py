"""The polarizers' own cross field in a hole, and a result without it."""

from dataclasses import dataclass, replace

import numpy as np

from labctl.arrays import ComplexArray, RealArray
from labctl.instrument.calibrated import Instrument
from labctl.optics.models import PropagatedModel
from labctl.sensing.checks import Check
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
        first, second = maps.in_beam(model.coronagraph.coordinates)[:, :, 0]
        fields = model.scattered_fields(instrument.radians(surface_m), first, second)
        # An uneven axis is the same at every wavelength, but stress is not, and the maps may be either.
        share = np.hypot(optics.field_error, instrument.settings.optics.wavelength_m / maps.wavelength_m - 1)
        variance = intensity(fields[1:]).mean(axis=0) + share**2 * intensity(fields[0]).mean()
        return cls(fields[0], variance, maps.checks, maps.is_measured)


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
    estimate = replace(estimate, polarizer_share=share).with_checks(*field.checks)
    if field.is_measured or is_shown:
        return estimate.with_term("polarizers", field.variance, _SOURCES[field.is_measured])
    return estimate.assuming(
        f"The polarizers add no cross field of their own. Turning them by 180° would have shown one of "
        f"{100 * (share or np.nan):.2g} % of the bench's."
    )
