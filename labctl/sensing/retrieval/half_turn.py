"""Whether two sets of maps differ by more than their errors: after half a turn, or after some days.

Half a turn of both polarizers leaves the bench's maps as they were, and turns the polarizers' own.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from labctl.arrays import ComplexArray, RealArray
from labctl.sensing.checks import Check
from labctl.sensing.fields import intensity, rough_surfaces
from labctl.sensing.retrieval.polarizer_maps import DRAWS, PolarizerMaps
from labctl.sensing.retrieval.pose_fit import PoseFit
from labctl.sensing.retrieval.sight import Sight

#: A difference is real beyond this many times its errors, rms. The fitted optics' errors, which all the
#: patterns share, can bring it to about two.
MOST_SIGMAS = 2.5
#: The modes that count, as shares of the highest: `whole` is measured well only where it is smooth.
_BANDS = np.array([[0.0, 0.2], [0.2, 0.45]])


class Difference(NamedTuple):
    """Of `whole` and of `ahead`."""

    #: Its rms over that of its errors.
    sigmas: RealArray
    #: The rms of a rough map that would look as large as those errors.
    error_rms: RealArray

    @property
    def is_real(self) -> bool:
        return bool(self.sigmas.max() > MOST_SIGMAS)


def difference(sight: Sight, fits: Sequence[PoseFit], expected: ComplexArray | None = None) -> Difference:
    """The first pose less the second, if there is one, less `expected`: [2, 1 + draw, y, x]."""
    generator, signs = np.random.default_rng(0), np.array([1, -1])[: len(fits)]
    maps = sight.maps(np.tensordot(signs, [each.series for each in fits], 1))
    radii = np.hypot(sight.cycles, sight.cycles[:, None]) / sight.cycles[-1]
    weights = np.array([(low <= radii) & (radii <= high) for low, high in _BANDS])
    weights = weights / np.sum([1 / each.information for each in fits], axis=0)

    def power(seen: ComplexArray) -> RealArray:
        return np.asarray(np.einsum("myx,mkyx->m", weights, intensity(seen)) / seen.shape[1])

    noise = power(sight.noise(generator, 8, fits).sum(axis=2))
    if expected is not None:
        maps, noise = maps - expected[:, 0], noise + power(sight.seen(expected[:, 1:]))
    unit = power(sight.seen(sight.maps(rough_surfaces(generator, sight.cycles, (DRAWS, 2)).swapaxes(0, 1))))
    return Difference(np.sqrt(power(sight.seen(maps[:, None])) / noise), np.sqrt(noise / unit))


def _as_check(found: Difference | None, ending: str = "") -> Check:
    name = f"the change of the cross field when both polarizers turn by 180°{ending}"
    if found is None:
        return Check(
            name, np.nan, MOST_SIGMAS, "Mend what stopped the test, or set check_polarizers=false.", "σ"
        )
    cure = "The polarizers add a cross field of their own. Run the procedure polarizers, which measures it."
    return Check(name, float(found.sigmas.max()), MOST_SIGMAS, cure, "σ")


def half_turn_check(sight: Sight, poses: Sequence[PoseFit], known: PolarizerMaps) -> Check:
    """`poses` are at 0° and at 180°, or empty if they could not be fitted."""
    if not poses:
        return _as_check(None)
    turned = known.in_poses(sight.coordinates, (0.0, 180.0))
    found = difference(sight, poses, turned[:, :, 0] - turned[:, :, 1])
    return _as_check(found, ", less what their maps predict")


def unmeasured_maps(
    sight: Sight, poses: Sequence[PoseFit], wavelength_m: float, first_matters: bool
) -> PolarizerMaps:
    """Maps of zero, whose draws are as large as the half turn shows, or else as large as it could miss."""
    rms, width, found = np.zeros(2), 2 * sight.reach, difference(sight, poses) if poses else None
    if found:
        sigmas = np.sqrt(np.maximum(found.sigmas**2 - 1, 0)) if found.is_real else MOST_SIGMAS
        # A map less itself turned has twice its variance.
        both, first = sigmas * found.error_rms / np.sqrt(2) * [1, first_matters]
        rms = np.array([first, np.sqrt(max(both**2 - first**2, both**2 / 4))])
    draws = rough_surfaces(np.random.default_rng(0), sight.cycles_on(width), (DRAWS, 2))
    draws = (rms[:, None, None] * draws).astype(np.complex64)
    checks = (_as_check(found),)
    return PolarizerMaps(wavelength_m, width, np.zeros(2, complex), 0 * draws[0], draws, checks, False)
