"""The sections of a bench file that describe the light's path."""

from pathlib import Path
from typing import Literal, Self

from pydantic import Field, model_validator

from labctl.bench.file.section import Section


class OpeningSettings(Section):
    """An occulter or a field stop."""

    shape: Literal["square", "circle"]
    """Its outline."""
    width_m: float = Field(gt=1e-6, le=1.0)
    """Side or diameter of the part that is wholly clear (or, for the occulter, wholly opaque)."""
    edge_m: float = Field(default=0.0, ge=0.0, le=0.1)
    """Width of the soft border added on every side."""


class PupilSettings(Section):
    """An aperture, apodizer or Lyot stop."""

    shape: Literal["square", "circle", "file"]
    """Its outline, or an image."""
    width_m: float = Field(gt=1e-6, le=1.0)
    """Side or diameter of the part that is wholly clear. An image spans it, unless `sample_m` is given."""
    edge_m: float = Field(default=0.0, ge=0.0, le=0.1)
    """Width of the soft border added on every side, and round the obscuration."""
    obscuration_m: float = Field(default=0.0, ge=0.0, le=1.0)
    """Diameter of an opaque disc at the centre."""
    struts_deg: tuple[float, ...] = Field(default=(), max_length=24)
    """Bearings of opaque bars from the centre, from +x towards +y."""
    strut_width_m: float = Field(default=0.0, ge=0.0, le=0.1)
    """The width of those bars."""
    path: Path | None = None
    """For the shape `file`: an image of the field's transmission. The drawn shapes' other keys are unused."""
    sample_m: float | None = Field(default=None, gt=0.0, le=0.1)
    """The side of one of its pixels."""

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        if (self.shape == "file") != (self.path is not None):
            raise ValueError("`shape: file` and `path` go together. Give both, or neither")
        if self.shape != "file" and self.obscuration_m >= self.width_m:
            raise ValueError("obscuration_m must be less than width_m")
        if self.struts_deg and not self.strut_width_m:
            raise ValueError("struts need a strut_width_m")
        return self


_KEYS_OF_MASK = {"vortex": {"charge"}, "four-quadrant": set(), "file": {"path", "sample_m"}}


class FocalMaskSettings(Section):
    kind: Literal["vortex", "four-quadrant", "file"]
    """Which mask."""
    charge: int | None = Field(default=None, ge=-24, le=24)
    """Even. A vortex multiplies the field by exp(+j · charge · θ), with θ from +x towards +y."""
    path: Path | None = None
    """A complex image of the field's transmission."""
    sample_m: float | None = Field(default=None, gt=0.0, le=1.0)
    """The distance between its samples."""

    @model_validator(mode="after")
    def _has_its_keys(self) -> Self:
        needed = _KEYS_OF_MASK[self.kind]
        if {key for key, value in self if value is not None} != {"kind", *needed}:
            raise ValueError(
                f"a mask of kind {self.kind} takes {' and '.join(sorted(needed)) or 'nothing else'}"
            )
        if self.charge is not None and (self.charge % 2 or self.charge == 0):
            raise ValueError("only a vortex whose charge is even, and not 0, puts out the star")
        return self


class ElementSettings(Section):
    kind: Literal["flat", "parabola", "lens"]
    """A lens is ideal."""
    focal_length_m: float | None = Field(default=None, ge=0.01, le=20.0)
    """For all but a flat."""
    off_axis_angle_deg: float = Field(default=0.0, ge=-160.0, le=160.0)
    """Between the beam that arrives at a mirror and the beam that leaves it."""
    fold: Literal["x", "y"] = "x"
    """The axis towards which a positive angle sends the beam."""

    @model_validator(mode="after")
    def _has_its_keys(self) -> Self:
        if (self.kind == "flat") != (self.focal_length_m is None):
            raise ValueError("a parabola or a lens needs a focal_length_m, and a flat has none")
        if self.kind == "lens" and self.off_axis_angle_deg:
            raise ValueError("a lens does not turn the beam. Remove off_axis_angle_deg")
        return self


class TrainSettings(Section):
    """The optics in the order that light meets them. The beam leaves the deformable mirror collimated."""

    to_mask: tuple[ElementSettings, ...]
    """From the mirror to the focal mask."""
    to_stop: tuple[ElementSettings, ...]
    """On to the Lyot stop."""
    to_camera: tuple[ElementSettings, ...] = ()
    """On to the analyzer."""

    @model_validator(mode="after")
    def _has_its_planes(self) -> Self:
        for name, end in (("to_mask", "at a focus"), ("to_stop", "in a collimated beam")):
            if sum(each.kind != "flat" for each in getattr(self, name)) % 2 == 0:
                raise ValueError(f"{name} must end {end}, so it needs an odd number of parabolas and lenses")
        return self


class ParabolaSettings(Section):
    focal_length_m: float = Field(ge=0.01, le=20.0)
    """Of the parent parabola."""
    off_axis_angle_deg: float = Field(ge=-120.0, le=120.0)
    """How far the mirror turns the beam, in the x-z plane."""


class LayerSettings(Section):
    index: float = Field(ge=1.0, le=5.0)
    """The layer's refractive index."""
    thickness_m: float = Field(ge=0.0, le=1e-5)
    """Its thickness."""


class CoatingSettings(Section):
    """The mirrors' coating. The default is silver at 1 µm under thin glass."""

    metal_index: float = Field(default=0.21, ge=0.0, le=50.0)
    """The real part of the metal's index."""
    metal_extinction: float = Field(default=6.8, ge=0.0, le=1e6)
    """Its imaginary part."""
    layers: tuple[LayerSettings, ...] = (LayerSettings(index=1.45, thickness_m=2e-8),)
    """Clear layers over the metal, outermost first. By default, 20 nm of glass."""


class OpticsSettings(Section):
    wavelength_m: float = Field(ge=1e-7, le=2e-5)
    """The wavelength, or the centre of the band."""
    bandwidth: float = Field(default=0.0, ge=0.0, le=0.2)
    """The source's full width over its centre. Not with `model`."""
    aperture: PupilSettings
    """The entrance pupil. Its width is the D of λ/D."""
    apodizer: PupilSettings | None = None
    """In the aperture's plane, and at its scale."""
    parabolas: tuple[ParabolaSettings, ParabolaSettings, ParabolaSettings] | None = None
    """Three: before the occulter, the Lyot stop and the camera. Their folds' cross-polarizations add."""
    train: TrainSettings | None = None
    """Any flats, parabolas and lenses, in place of `parabolas`."""
    coating: CoatingSettings = CoatingSettings()
    occulter: OpeningSettings | None = None
    """An opaque spot in the focal plane. Give it or `focal_mask`."""
    focal_mask: FocalMaskSettings | None = None
    """In place of `occulter`."""
    field_stop: OpeningSettings | None = None
    """In the focal mask's plane."""
    lyot_stop: PupilSettings
    """In its own plane, at the beam's size there."""
    jones_pupil: Path | None = None
    """A ray tracer's Jones pupil (FITS), used in place of the train's own."""
    samples_per_actuator: int = Field(default=4, ge=2, le=16)
    """The model's pupil samples across one actuator pitch."""

    @model_validator(mode="after")
    def _is_a_coronagraph(self) -> Self:
        for simple, general in (("parabolas", "train"), ("occulter", "focal_mask")):
            if getattr(self, simple) is None and getattr(self, general) is None:
                raise ValueError(f"give `{simple}` or `{general}`")
        return self


class HoleSettings(Section):
    """The dark hole, in λ/D from the star. Pixels whose centres lie on its border are inside."""

    shape: Literal["rectangle", "annulus", "half-annulus"]
    """Its outline."""
    x_lambda_over_d: tuple[float, float] | None = None
    """For a rectangle: from, to."""
    y_lambda_over_d: tuple[float, float] | None = None
    """Likewise."""
    radius_lambda_over_d: tuple[float, float] | None = None
    """For an annulus or half-annulus: inner, outer."""
    direction_deg: float = Field(default=0.0, ge=-360.0, le=360.0)
    """Where a half-annulus faces, from +x towards +y."""

    @model_validator(mode="after")
    def _has_its_ranges(self) -> Self:
        is_rectangle = self.shape == "rectangle"
        for name in ("x_lambda_over_d", "y_lambda_over_d") if is_rectangle else ("radius_lambda_over_d",):
            bounds = getattr(self, name)
            if bounds is None or bounds[0] >= bounds[1]:
                raise ValueError(f"a hole of shape {self.shape} needs {name}: [from, to], with from < to")
        return self


class ModelFilesSettings(Section):
    """Matrices computed elsewhere, for the hole's pixels or for the whole detector."""

    dominant: Path
    """Dx: pixels × actuators, complex, in √contrast."""
    cross: Path
    """Dy, likewise."""
