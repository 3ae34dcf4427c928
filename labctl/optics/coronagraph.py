"""A coronagraph: its masks and Jones pupils, on the pupil's grid."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from labctl.arrays import ComplexArray, RealArray
from labctl.optics import jones
from labctl.optics.focal_plane import Convolution, FocalPlane, Occulter
from labctl.optics.openings import PupilMask
from labctl.optics.propagation import tilt


@dataclass(frozen=True)
class Design:
    """The masks: in beam widths in the pupils, and in λ/D in the focal plane."""

    aperture: PupilMask
    focal_plane: FocalPlane
    lyot_stop: PupilMask
    apodizer: PupilMask | None = None

    @property
    def needs_smooth_aperture(self) -> bool:
        """A phase mask throws whatever the aperture's edge aliases into the hole, at a contrast of 1e-9."""
        return self.focal_plane.mask.pattern is not None


@dataclass(frozen=True)
class MaskErrors:
    """How the masks differ from their design. Offsets are (y, x), and scales are factors on a width."""

    occulter_offset_lambda_over_d: tuple[float, float] = (0.0, 0.0)
    occulter_scale: float = 1.0
    lyot_offset_widths: tuple[float, float] = (0.0, 0.0)
    lyot_scale: float = 1.0


@dataclass(frozen=True)
class Coronagraph:
    """All of the optics but the deformable mirrors, scaled to an unocculted peak of 1."""

    coordinates: RealArray
    #: The field that meets the mirrors: the aperture, with any aberrations.
    beam: ComplexArray
    #: Jones matrices [out, in, y, x] from the mirrors to the focal mask.
    entrance_jones: ComplexArray
    focal_plane: FocalPlane
    #: Jones matrices after it, the Lyot stop included.
    exit: ComplexArray
    #: The transmission of the aperture and the apodizer.
    aperture: RealArray
    lyot_stop: PupilMask
    #: `exit` without the Lyot stop.
    exit_jones: ComplexArray

    @classmethod
    def assemble(
        cls,
        coordinates: RealArray,
        design: Design,
        jones_before: ComplexArray,
        jones_after: ComplexArray,
        flat_mirror: ComplexArray,
    ) -> "Coronagraph":
        """`flat_mirror` is the field that the mirror gives for no command."""
        transmission = design.aperture.sample(coordinates, is_smooth=design.needs_smooth_aperture)
        stop = design.lyot_stop.sample(coordinates)
        if design.apodizer:
            transmission = transmission * design.apodizer.sample(coordinates)
        entrance = jones_before[:, 0] * transmission
        exit_jones = jones_after / np.sum(jones_after[0] * stop * entrance * flat_mirror)
        return cls(
            coordinates=coordinates,
            beam=transmission.astype(complex),
            entrance_jones=jones_before,
            focal_plane=design.focal_plane,
            exit=exit_jones * stop,
            aperture=transmission,
            lyot_stop=design.lyot_stop,
            exit_jones=exit_jones,
        )

    @cached_property
    def mask(self) -> Occulter | Convolution:
        """From the pupil to the Lyot plane."""
        return self.focal_plane.on(self.coordinates)

    @property
    def entrance(self) -> ComplexArray:
        """All that lies before the focal mask, while a second mirror is flat."""
        return self.entrance_jones * self.beam

    @property
    def lit(self) -> RealArray:
        """The intensity that both the aperture and the Lyot stop pass, relative to its highest."""
        passed = np.abs(self.exit[0, 0] * self.aperture) ** 2
        return np.asarray(passed / passed.max())

    def turned(self, angle_rad: float) -> "Coronagraph":
        """The same optics, with x standing for the polarization at this angle."""
        entrance, exit_, exit_jones = (
            jones.in_frame(each, angle_rad) for each in (self.entrance_jones, self.exit, self.exit_jones)
        )
        return replace(self, entrance_jones=entrance, exit=exit_, exit_jones=exit_jones)

    def with_masks(self, errors: MaskErrors) -> "Coronagraph":
        """From a coronagraph as assembled. Its unocculted peak stays 1."""
        if errors == MaskErrors():
            return self
        designed = self.lyot_stop.sample(self.coordinates)
        stop = self.lyot_stop.scaled(errors.lyot_scale).sample(self.coordinates, errors.lyot_offset_widths)
        stop *= np.sum(designed * self.aperture) / np.sum(stop * self.aperture)
        # Moving the focal mask is moving the star the other way, and the image back.
        moved = tilt(errors.occulter_offset_lambda_over_d, self.coordinates)
        return replace(
            self,
            entrance_jones=self.entrance_jones * moved.conj(),
            focal_plane=replace(self.focal_plane, mask=self.focal_plane.mask.scaled(errors.occulter_scale)),
            exit=self.exit_jones * (stop * moved),
        )

    def lyot_fields(self, pupil: ComplexArray) -> ComplexArray:
        """The x and y fields [2, ..., y, x] behind the Lyot stop, for x-polarized `Passage.field`s."""
        inner = [self.mask.apply(self.entrance_jones[axis, 0] * pupil) for axis in range(2)]
        return np.array([self.exit[axis, 0] * inner[0] + self.exit[axis, 1] * inner[1] for axis in range(2)])
