"""The sections of a bench file that describe the light's path."""

from pathlib import Path
from typing import Literal, Self

from pydantic import Field, model_validator

from labctl.bench.file.section import Section


class OpeningSettings(Section):
    """An aperture, stop or occulter."""

    shape: Literal["square", "circle"]
    width_m: float = Field(gt=1e-6, le=1.0)
    """Side or diameter of the part that is wholly clear (or, for the occulter, wholly opaque)."""
    edge_m: float = Field(default=0.0, ge=0.0, le=0.1)
    """Width of the soft border added on every side."""


class ParabolaSettings(Section):
    focal_length_m: float = Field(ge=0.01, le=20.0)
    off_axis_angle_deg: float = Field(ge=-120.0, le=120.0)
    """How far the mirror turns the beam, in the x-z plane."""


class LayerSettings(Section):
    index: float = Field(ge=1.0, le=5.0)
    thickness_m: float = Field(ge=0.0, le=1e-5)


class CoatingSettings(Section):
    """The parabolas' coating. The default is silver at 1 µm under thin glass."""

    metal_index: float = Field(default=0.21, ge=0.0, le=50.0)
    metal_extinction: float = Field(default=6.8, ge=0.0, le=1e6)
    layers: tuple[LayerSettings, ...] = (LayerSettings(index=1.45, thickness_m=2e-8),)
    """Clear layers over the metal, outermost first."""


class OpticsSettings(Section):
    wavelength_m: float = Field(ge=1e-7, le=2e-5)
    bandwidth: float = Field(default=0.0, ge=0.0, le=0.2)
    """The source's full width over its centre, which is `wavelength_m`."""
    aperture: OpeningSettings
    parabolas: tuple[ParabolaSettings, ParabolaSettings, ParabolaSettings]
    """Before the occulter, before the Lyot stop, and before the camera."""
    coating: CoatingSettings = CoatingSettings()
    occulter: OpeningSettings
    lyot_stop: OpeningSettings
    jones_pupil: Path | None = None
    """A ray tracer's Jones pupil (FITS), used in place of the parabolas' own."""
    samples_per_actuator: int = Field(default=4, ge=2, le=16)
    """Sampling of the pupil."""


class HoleSettings(Section):
    """The dark hole, in λ/D from the star. Pixels whose centres lie on its border are inside."""

    shape: Literal["rectangle", "annulus", "half-annulus"]
    x_lambda_over_d: tuple[float, float] | None = None
    """For a rectangle: from, to."""
    y_lambda_over_d: tuple[float, float] | None = None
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
