"""The beam's true way over the deformable mirrors."""

import functools
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from labctl.arrays import ComplexArray, RealArray
from labctl.bench.settings import BenchSettings
from labctl.optics.models import PropagatedModel
from labctl_simulators.face_sheet import true_mirror_field
from labctl_simulators.out_of_pupil import OutOfPupil
from labctl_simulators.settings import SimulationSettings


class TrueMirrors:
    """At one wavelength. `centre` is the same at the bench file's, whose face sheets it shares."""

    def __init__(
        self,
        settings: BenchSettings,
        truth: SimulationSettings,
        nominal: PropagatedModel,
        seed: int,
        centre: "TrueMirrors | None",
    ) -> None:
        optics, self._first_count = settings.optics, nominal.actuation.gains.size
        parts = [(nominal.mirror, nominal.actuation, truth.mirror, seed, "mirror")]
        self.second: OutOfPupil | None = None
        if (stated := settings.second_mirror) and nominal.second:
            distance_m = stated.distance_m * truth.second_mirror.distance_factor
            self._is_ahead, line = distance_m < 0, nominal.mirror.coordinates
            self.second = OutOfPupil(line, optics.aperture.width_m, optics.wavelength_m, distance_m)
            geometry = replace(nominal.second.geometry, coordinates=self.second.line)
            parts.append((geometry, nominal.second.actuation, truth.second_mirror, seed, "second mirror"))
        self._sheets: list[Callable[[RealArray], ComplexArray]] = (
            centre._sheets if centre else [true_mirror_field(*each) for each in parts]
        )
        # Frames that are co-added share both shapes, and probes the second mirror's.
        self._field = functools.lru_cache(2)(self._fresh_field)

    def _fresh_field(self, index: int, phases_rad: bytes, precision: np.dtype) -> ComplexArray:
        return self._sheets[index](np.frombuffer(phases_rad, precision))

    def reflected(self, beam: ComplexArray, phases_rad: RealArray) -> ComplexArray:
        """Beams [..., y, x], in an image of the pupil that follows all mirrors."""
        own_rad = np.split(phases_rad.astype(beam.real.dtype), [self._first_count])[: len(self._sheets)]
        first, *others = (
            self._field(index, each.tobytes(), each.dtype) for index, each in enumerate(own_rad)
        )
        first = first.astype(beam.dtype, copy=False)
        if self.second is None:
            return beam * first
        if self._is_ahead:
            return self.second.passed(beam, others[0]) * first
        return self.second.passed(beam * first, others[0])
