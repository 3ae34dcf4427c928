"""Propagation through a Lyot coronagraph by matrix Fourier transforms.

Pupil coordinates are in beam widths D and focal ones in λ/D. The Lyot plane is drawn upright and at the
pupil's scale. A pupil field u reaches the detector as Σ u · exp(−2πj (kx·x + ky·y)).
"""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from labctl.arrays import ComplexArray, RealArray
from labctl.optics.openings import Opening

OCCULTER_SAMPLES_PER_LAMBDA_OVER_D = 4


def centred_grid(count: int, step: float) -> RealArray:
    return (np.arange(count) - (count - 1) / 2) * step


def fourier_matrix(frequencies: RealArray, coordinates: RealArray) -> ComplexArray:
    return _fourier_matrix(*(np.asarray(line, float).tobytes() for line in (frequencies, coordinates)))


@lru_cache(maxsize=32)
def _fourier_matrix(frequencies: bytes, coordinates: bytes) -> ComplexArray:
    """Kept, because frames and fits ask for the same few again and again."""
    matrix = np.exp(-2j * np.pi * np.outer(np.frombuffer(frequencies), np.frombuffer(coordinates)))
    matrix.flags.writeable = False
    return np.asarray(matrix)


def tilt(place: RealArray | tuple[float, float], coordinates: RealArray) -> ComplexArray:
    """The pupil field of a source at (y, x) in λ/D."""
    return np.outer(*fourier_matrix(-np.asarray(place), coordinates))


def transform(rows: ComplexArray, field: ComplexArray, columns: ComplexArray) -> ComplexArray:
    """rows · field · columnsᵀ for each field of a stack."""
    # One tall product is much quicker than a stack of small ones.
    half = (field.reshape(-1, field.shape[-1]) @ columns.T).reshape(*field.shape[:-1], -1)
    return np.asarray(rows @ half)


@dataclass(frozen=True)
class Occulter:
    """An opaque spot in the first focal plane. Only the light that it stops is transformed."""

    spot: Opening
    #: Focal samples × pupil samples.
    to_focus: ComplexArray
    #: The share of the field stopped at each focal sample, times the weights of both integrals.
    opacity: RealArray

    @classmethod
    def sample(cls, spot: Opening, coordinates: RealArray) -> "Occulter":
        step = 1 / OCCULTER_SAMPLES_PER_LAMBDA_OVER_D
        frequencies = centred_grid(2 * int(np.ceil(spot.outer_width / 2 / step)), step)
        weight = (step * (coordinates[1] - coordinates[0])) ** 2
        return cls(spot, fourier_matrix(frequencies, coordinates), spot.sample(frequencies) * weight)

    def apply(self, field: ComplexArray) -> ComplexArray:
        """From the pupil to the Lyot plane, in the field's precision. The operator is its own adjoint."""
        forward = self.to_focus.astype(field.dtype)
        stopped = transform(forward, field, forward) * self.opacity.astype(field.real.dtype)
        back = forward.conj().T
        return np.asarray(field - transform(back, stopped, back))


@dataclass(frozen=True)
class MaskErrors:
    """How the masks differ from their design. Offsets are (y, x), and scales are factors on a width."""

    occulter_offset_lambda_over_d: tuple[float, float] = (0.0, 0.0)
    occulter_scale: float = 1.0
    lyot_offset_widths: tuple[float, float] = (0.0, 0.0)
    lyot_scale: float = 1.0


@dataclass(frozen=True)
class Coronagraph:
    """Everything between the deformable mirror and the detector, scaled to an unocculted peak of 1."""

    coordinates: RealArray
    #: Jones matrices [out, in, y, x] before the occulter, the aperture included.
    entrance: ComplexArray
    occulter: Occulter
    #: Jones matrices after it, the Lyot stop included.
    exit: ComplexArray
    #: The aperture's transmission.
    aperture: RealArray
    spot: Opening
    lyot_stop: Opening
    #: `exit` without the Lyot stop.
    exit_jones: ComplexArray

    @classmethod
    def assemble(
        cls,
        coordinates: RealArray,
        aperture: Opening,
        spot: Opening,
        lyot_stop: Opening,
        jones_before: ComplexArray,
        jones_after: ComplexArray,
        flat_mirror: ComplexArray,
    ) -> "Coronagraph":
        """`flat_mirror` is the field that the mirror gives for no command."""
        transmission, stop = aperture.sample(coordinates), lyot_stop.sample(coordinates)
        entrance = jones_before * transmission
        exit_jones = jones_after / np.sum(jones_after[0] * stop * entrance[:, 0] * flat_mirror)
        return cls(
            coordinates=coordinates,
            entrance=entrance,
            occulter=Occulter.sample(spot, coordinates),
            exit=exit_jones * stop,
            aperture=transmission,
            spot=spot,
            lyot_stop=lyot_stop,
            exit_jones=exit_jones,
        )

    def with_masks(self, errors: MaskErrors) -> "Coronagraph":
        """From a coronagraph as assembled. Its unocculted peak stays 1."""
        if errors == MaskErrors():
            return self
        designed = self.lyot_stop.sample(self.coordinates)
        stop = self.lyot_stop.scaled(errors.lyot_scale).sample(self.coordinates, errors.lyot_offset_widths)
        stop *= np.sum(designed * self.aperture) / np.sum(stop * self.aperture)
        # Moving the occulter is moving the star the other way, and the image back.
        moved = tilt(errors.occulter_offset_lambda_over_d, self.coordinates)
        return replace(
            self,
            entrance=self.entrance * moved.conj(),
            occulter=Occulter.sample(self.spot.scaled(errors.occulter_scale), self.coordinates),
            exit=self.exit_jones * (stop * moved),
        )

    def lyot_fields(self, pupil: ComplexArray) -> ComplexArray:
        """The x and y fields [2, ..., y, x] behind the Lyot stop, for x-polarized pupil fields."""
        inner = [self.occulter.apply(self.entrance[axis, 0] * pupil) for axis in range(2)]
        return np.array([self.exit[axis, 0] * inner[0] + self.exit[axis, 1] * inner[1] for axis in range(2)])
