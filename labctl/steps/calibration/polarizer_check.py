"""The quick test of the polarizers by half a turn, and the checks of stored maps on fresh frames."""

import functools
from dataclasses import replace

import numpy as np

from labctl.bench.band import band_label
from labctl.engine import Lab, step
from labctl.errors import MeasurementError
from labctl.instrument.calibrated import Instrument
from labctl.sensing.retrieval.half_turn import difference, half_turn_check, unmeasured_maps
from labctl.sensing.retrieval.jones_pupil import JonesPupil, series_basis
from labctl.sensing.retrieval.polarizer_maps import DRAWS, PolarizerMaps, nearest
from labctl.sensing.retrieval.pose_fit import PoseFit
from labctl.steps.calibration import kinds
from labctl.steps.calibration.stored import StoredCalibrations
from labctl.steps.calibration.turned_pair import measure_turned, sight_of
from labctl.steps.turning import align_polarizer, turn_from_crossed

_PATTERNS = 6


class PolarizerCheck:
    """`parallel` has fitted optics. The polarizers are imaged where they usually stand at most once."""

    def __init__(
        self, lab: Lab, stored: StoredCalibrations, parallel: Instrument, crossed_deg: float, may_image: bool
    ) -> None:
        self._lab, self._stored, self._sight, self._may_image = lab, stored, sight_of(parallel), may_image
        self._pose = functools.cache(functools.partial(_try_pose, lab, parallel, crossed_deg))
        self._wavelength_m = lab.settings.optics.wavelength_m

    def maps(self, may_turn: bool) -> tuple[PolarizerMaps, ...]:
        """The stored maps if they hold, or else what half a turn tells of them. Empty if nothing is known."""
        if not (may_turn and self._may_image):
            return self._stored.if_stored(kinds.POLARIZERS, lambda known: known) or ()
        poses = self._stored.obtain(kinds.POLARIZER_CHECK, self._half_turn, self._unchanged)

        def checked(known: tuple[PolarizerMaps, ...]) -> tuple[PolarizerMaps, ...] | str:
            check = half_turn_check(self._sight, poses, nearest(known, self._wavelength_m))
            if poses and not check.passed:
                return "half a turn of the polarizers does not do what it predicts"
            return tuple(replace(each, checks=(*each.checks, check)) for each in known)

        first_matters = not self._lab.settings.polarizer.before_pinhole
        measured = self._stored.if_stored(kinds.POLARIZERS, checked)
        return measured or (unmeasured_maps(self._sight, poses, self._wavelength_m, first_matters),)

    def _half_turn(self) -> tuple[PoseFit, ...]:
        turned = self._pose(180.0)
        home = turned and self._pose(0.0)
        align_polarizer(self._lab)
        return (home, turned) if home and turned else ()

    def _unchanged(self, known: tuple[PoseFit, ...]) -> tuple[PoseFit, ...] | str:
        if not (known and (home := self._pose(0.0))):
            return "it could not be made"
        is_alike = home.series.shape == known[0].series.shape
        is_alike = is_alike and not difference(self._sight, (home, known[0])).is_real
        return known if is_alike else "the cross field of fresh patterns has changed"

    def pupils(self, maps: tuple[PolarizerMaps, ...]) -> tuple[JonesPupil, ...]:
        """The stored Jones pupils, unless the one in the bench's own band fails to predict fresh images."""

        def checked(known: tuple[JonesPupil, ...]) -> tuple[JonesPupil, ...] | str:
            own = [each for each in known if band_label(each.wavelength_m) == band_label(self._wavelength_m)]
            if not (own and self._may_image and (home := self._pose(0.0))):
                return known
            line, yx = self._sight.coordinates, np.array([own[0].series, *own[0].draws[:DRAWS]])[:, 0]
            basis = series_basis(line, yx.shape[-1])
            expected = np.array([basis @ yx @ basis.T] * 2)
            if maps:
                expected += nearest(maps, self._wavelength_m).in_poses(line, (0.0,))[:, :, 0]
            is_wrong = difference(self._sight, (home,), expected).is_real
            return "it does not predict fresh images" if is_wrong else known

        return self._stored.if_stored(kinds.JONES_PUPIL, checked) or ()


@step
def _try_pose(lab: Lab, parallel: Instrument, crossed_deg: float, turned_deg: float) -> PoseFit | None:
    """A test that cannot be made fails, but does not stop the run."""
    try:
        pose = measure_turned(lab, parallel, crossed_deg, turned_deg, _PATTERNS)
    except MeasurementError as error:
        lab.warn(f"The polarizers could not be tested for a cross field of their own: {error}")
        pose = None
    if not turned_deg:
        turn_from_crossed(lab, crossed_deg, 0.0)
    return pose
