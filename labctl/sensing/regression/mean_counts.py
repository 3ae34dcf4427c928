"""The mean of the counts at given values of the unknowns, and its slopes. Arrays are M × P."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from labctl.arrays import ComplexArray, RealArray
from labctl.sensing.fields import intensity
from labctl.sensing.regression.likelihood import Exposures
from labctl.sensing.regression.unknowns import Own, Shared, Unknowns

_IN_DOMINANT = (Own.DOMINANT, Own.TURNING, Own.AMPLITUDE, Own.PHASE, Own.EVEN, Own.TURNING_PROBE)


class Light(NamedTuple):
    #: With every unknown in the fields, but α, at its value.
    exposures: Exposures
    #: α + py, and the field behind the analyzer.
    cross: ComplexArray
    through: ComplexArray
    #: The counts from incoherent and stray light, and from all light.
    unstirred: RealArray
    starlight: RealArray

    @property
    def mean(self) -> RealArray:
        return np.asarray(np.maximum(self.starlight, 0) + self.exposures.offset)


@dataclass(frozen=True)
class CountModel:
    given: Exposures
    unknowns: Unknowns

    def of(self, pixels: slice) -> "CountModel":
        names = ("counts", "usable", "offset", "dominant", "probe_dominant", "probe_cross")
        return CountModel(
            replace(self.given, **{name: getattr(self.given, name)[pixels] for name in names}),
            replace(self.unknowns, direction=self.unknowns.direction[pixels]),
        )

    def light(self, own: RealArray, shared: RealArray) -> Light:
        """`own` is M × Q and `shared` is G."""
        given, unknowns, px = self.given, self.unknowns, self.given.probe_dominant
        by_kind = unknowns.shared_pattern * shared @ (unknowns.shared_kinds[:, None] == list(Shared))
        angle, ellipticity, leakage_change, flux, gain, phase, cross_gain = by_kind.T
        values = own * unknowns.direction

        def added(*kinds: Own) -> ComplexArray:
            chosen = np.isin(unknowns.kinds, kinds)
            return np.asarray(values[:, chosen] @ unknowns.pattern[:, chosen].T)

        now = replace(
            given,
            photons=given.photons * np.exp(flux),
            angle_rad=given.angle_rad + angle,
            leakage=given.leakage * float(np.exp(leakage_change[0])),
            dominant=given.dominant + px * (gain + 1j * phase) + added(*_IN_DOMINANT),
            probe_cross=given.probe_cross * (1 + cross_gain + 1j * phase)
            + 1j * ellipticity * px
            + added(Own.CROSS_PROBE),
        )
        cos, sin = np.cos(now.angle_rad), np.sin(now.angle_rad)
        cross = added(Own.CROSS) + now.probe_cross
        through = cos * cross + sin * now.dominant
        unstirred = now.photons * ((sin**2 + now.leakage) * added(Own.INCOHERENT) + added(Own.STRAY)).real
        starlight = now.photons * (intensity(through) + now.leakage * intensity(now.dominant)) + unstirred
        return Light(now, cross, through, unstirred, starlight)

    def slopes(self, light: Light) -> tuple[RealArray, RealArray]:
        """Derivatives of the mean by the own unknowns (M × P × Q) and the shared ones (M × P × G)."""
        now, unknowns = light.exposures, self.unknowns
        cos, sin = np.cos(now.angle_rad), np.sin(now.angle_rad)
        # A change d in a field changes the mean by Re(slope · d).
        by_through = 2 * now.photons * light.through.conj()
        by_cross = cos * by_through
        by_dominant = sin * by_through + 2 * now.photons * now.leakage * now.dominant.conj()
        by_own = dict.fromkeys(_IN_DOMINANT, by_dominant) | {
            Own.CROSS: by_cross,
            Own.CROSS_PROBE: by_cross,
            Own.INCOHERENT: now.photons * (sin**2 + now.leakage),
            Own.STRAY: now.photons,
        }
        columns = zip(unknowns.kinds, unknowns.direction.T, unknowns.pattern.T, strict=True)
        own = [(by_own[kind] * direction[:, None]).real * pattern for kind, direction, pattern in columns]

        px, py = self.given.probe_dominant, self.given.probe_cross
        by_shared = {
            Shared.ANGLE: (by_through * (cos * now.dominant - sin * light.cross)).real,
            Shared.ELLIPTICITY: -(by_cross * px).imag,
            Shared.LEAKAGE: now.photons * now.leakage * intensity(now.dominant),
            Shared.FLUX: light.starlight,
            Shared.PROBE_GAIN: (by_dominant * px).real,
            Shared.PROBE_PHASE: -(by_dominant * px + by_cross * py).imag,
            Shared.CROSS_GAIN: (by_cross * py).real,
        }
        shared = np.stack([by_shared[kind] for kind in Shared], axis=-1)[..., unknowns.shared_kinds]
        return np.stack(own, axis=-1), shared * unknowns.shared_pattern
