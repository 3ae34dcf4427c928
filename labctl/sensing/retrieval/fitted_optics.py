"""What calibration learns of the optics, and the model that follows from it."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Self

import numpy as np

from labctl.arrays import RealArray
from labctl.optics.coronagraph import MaskErrors
from labctl.optics.detector import DetectorGeometry
from labctl.optics.mirror import COUPLED_RINGS, Actuation, MirrorGeometry
from labctl.optics.models import PropagatedModel
from labctl.optics.second_mirror import SecondMirror

#: The screens hold frequencies up to this many times the mirror's highest.
_SCREEN_BANDWIDTH = 2.2


@dataclass(frozen=True, kw_only=True)
class FittedMirror:
    orientation: str
    #: (y, x) of the mirror's centre in the beam.
    shift_pitches: tuple[float, float]
    rotation_rad: float
    #: N: each actuator's response, relative to nominal. Negative if the sign is not the one assumed.
    gains: RealArray
    #: Relative rms error of the field on frames kept out of the fit, beyond their noise.
    field_error: float
    #: The influence function: its Gaussian's σ, and `Actuation.coupling`. None for the bench file's.
    influence_sigma_pitches: float | None = None
    coupling: tuple[float, ...] | None = None
    curvature_per_rad: float = 0.0
    #: As in `MirrorGeometry`. Only two mirrors, which must cancel each other, need it fitted.
    stretch: tuple[float, float] | None = None

    def with_influence_of(self, geometry: MirrorGeometry, actuation: Actuation) -> Self:
        """With the model's influence function spelt out wherever this has none of its own."""
        return replace(
            self,
            influence_sigma_pitches=self.influence_sigma_pitches or geometry.gaussian_sigma_pitches,
            coupling=self.coupling or actuation.coupling or (0.0,) * len(COUPLED_RINGS),
        )

    def placed(self, geometry: MirrorGeometry, actuation: Actuation) -> tuple[MirrorGeometry, Actuation]:
        """From the nominal ones."""
        shaped = self.with_influence_of(geometry, actuation)
        return replace(
            geometry,
            orientation=self.orientation,
            shift_pitches=self.shift_pitches,
            rotation_rad=self.rotation_rad,
            stretch=self.stretch or geometry.stretch,
            gaussian_sigma_pitches=shaped.influence_sigma_pitches,
        ), Actuation(self.gains, shaped.coupling or (), self.curvature_per_rad)


@dataclass(frozen=True, kw_only=True)
class FittedSecondMirror(FittedMirror):
    #: Its distance over the bench file's.
    distance_factor: float
    #: As in `SecondMirror`.
    is_ahead: bool


@dataclass(frozen=True, kw_only=True)
class FittedOptics(FittedMirror):
    """The mirror in the pupil, and all else."""

    star_pixel: tuple[float, float]
    pixels_per_lambda_over_d: float
    #: Counts in the unocculted peak pixel for each joule at the monitor.
    peak_counts_per_joule: float
    #: 3 × modes × modes: cosine series of the pupil's phase and amplitude, and of the Lyot plane's phase.
    screens: RealArray
    #: Whether it has also been held against the frames of a dark hole.
    is_refined: bool = False
    #: As in `MaskErrors`.
    occulter_offset_lambda_over_d: tuple[float, float] = (0.0, 0.0)
    occulter_scale: float = 1.0
    lyot_offset_widths: tuple[float, float] = (0.0, 0.0)
    lyot_scale: float = 1.0
    #: The blur of a pixel, as the area of a square that gathers light evenly. 1 is the whole pixel.
    pixel_area: float = 0.0
    second: FittedSecondMirror | None = None

    @classmethod
    def nominal(cls, model: PropagatedModel, peak_counts_per_joule: float) -> "FittedOptics":
        mirror, samples = model.mirror, model.coronagraph.coordinates
        modes = min(samples.size, round(_SCREEN_BANDWIDTH * np.ptp(samples) / mirror.pitch))
        return cls(
            orientation=mirror.orientation,
            shift_pitches=mirror.shift_pitches,
            rotation_rad=mirror.rotation_rad,
            gains=model.actuation.gains,
            star_pixel=model.detector.star_pixel,
            pixels_per_lambda_over_d=model.detector.pixels_per_lambda_over_d,
            peak_counts_per_joule=peak_counts_per_joule,
            screens=np.zeros((3, modes, modes)),
            field_error=0.3,
            stretch=mirror.stretch if model.second else None,
        ).with_influence_of(mirror, model.actuation)

    @property
    def mirrors(self) -> list[FittedMirror]:
        return [self, self.second] if self.second else [self]

    @property
    def relative_sign(self) -> int:
        """The first mirror's sign over the one assumed."""
        return 1 if np.median(self.gains) > 0 else -1

    @property
    def all_gains(self) -> RealArray:
        return np.concatenate([each.gains for each in self.mirrors])

    def with_gains(self, all_gains: RealArray) -> "FittedOptics":
        first, second = np.split(all_gains, [self.gains.size])
        return replace(self, gains=first, second=self.second and replace(self.second, gains=second))

    def screen_maps(self, samples: int) -> RealArray:
        basis = cosine_basis(samples, self.screens.shape[-1])
        return np.asarray(basis @ self.screens @ basis.T)

    def translated(self, nominal: PropagatedModel, widths: RealArray) -> "FittedOptics":
        """With all but the aperture moved by (y, x). Images cannot tell that from moving the aperture."""
        line, modes = nominal.coronagraph.coordinates, self.screens.shape[-1]
        along_y, along_x = (
            cosine_basis(line.size, modes).T @ cosine_basis(line.size, modes, shift)
            for shift in (widths / (line[1] - line[0])).tolist()
        )
        mirror_y, mirror_x = (self.shift_pitches + widths / nominal.mirror.pitch).tolist()
        stop_y, stop_x = (self.lyot_offset_widths + widths).tolist()
        return replace(
            self,
            shift_pitches=(mirror_y, mirror_x),
            lyot_offset_widths=(stop_y, stop_x),
            screens=along_y @ self.screens @ along_x.T,
        )

    def without_screens(self, nominal: PropagatedModel) -> PropagatedModel:
        (mirror, actuation), second = self.placed(nominal.mirror, nominal.actuation), nominal.second
        if second and self.second:
            placed = self.second.placed(second.geometry, second.actuation)
            second = SecondMirror(
                *placed, second.distance * self.second.distance_factor, self.second.is_ahead
            )
        masks = MaskErrors(
            occulter_offset_lambda_over_d=self.occulter_offset_lambda_over_d,
            occulter_scale=self.occulter_scale,
            lyot_offset_widths=self.lyot_offset_widths,
            lyot_scale=self.lyot_scale,
        )
        return replace(
            nominal,
            coronagraph=nominal.coronagraph.with_masks(masks),
            mirror=mirror,
            detector=DetectorGeometry(self.star_pixel, self.pixels_per_lambda_over_d),
            actuation=actuation,
            second=second,
        )

    def applied_to(self, nominal: PropagatedModel) -> PropagatedModel:
        phase, amplitude, lyot_phase = self.screen_maps(nominal.coronagraph.coordinates.size)
        return self.without_screens(nominal).with_screens(
            (1 + amplitude) * np.exp(1j * phase), np.exp(1j * lyot_phase)
        )


@lru_cache(maxsize=16)
def cosine_basis(samples: int, modes: int, shift_samples: float = 0.0) -> RealArray:
    """samples × modes, orthonormal unless it is shifted."""
    places = np.arange(samples) + 0.5 - shift_samples
    basis = np.cos(np.pi * np.outer(places, np.arange(modes)) / samples) * np.sqrt(2 / samples)
    basis[:, 0] /= np.sqrt(2)
    basis.flags.writeable = False
    return np.asarray(basis)
