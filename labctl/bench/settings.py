"""A whole bench file."""

from pathlib import Path
from typing import Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from labctl.bench.band import Band
from labctl.bench.file.device_sections import (
    AnalyzerSettings,
    CameraSettings,
    DeviceSettings,
    FilterSettings,
    LaserSettings,
    MirrorRole,
    MirrorSettings,
    MonitorSettings,
    PolarizerSettings,
    SecondMirrorSettings,
)
from labctl.bench.file.optics_sections import HoleSettings, ModelFilesSettings, OpticsSettings
from labctl.bench.file.section import Section

Role = Literal["mirror", "second_mirror", "camera", "polarizer", "analyzer", "laser", "monitor", "filter"]
#: Those of every bench, in the order of connecting. The laser is first, to be off while the others connect.
ROLES: tuple[Role, ...] = ("laser", "mirror", "polarizer", "analyzer", "camera", "monitor")
OPTIONAL_ROLES: tuple[Role, ...] = ("second_mirror", "filter")


class CalibrationSettings(Section):
    enabled: bool = True
    """Off, procedures take this file at its word and the camera as ideal, as the paper does."""
    folder: Path | None = None
    """Where calibrations are kept. By default, in the user's data folder."""
    max_age_h: float = Field(default=24.0, ge=0.0)
    """An older calibration is taken again. Some kinds last a multiple of this."""


class BenchSettings(Section):
    format_version: Literal[1] = 1
    """The version of this format."""
    name: str = Field(pattern=r"^[\w][\w .+-]*$", max_length=80)
    """Names the bench in runs, calibrations and its lock. Letters, digits, spaces and `_ . + -`."""
    optics: OpticsSettings
    hole: HoleSettings
    model: ModelFilesSettings | None = None
    """An outside model, used in place of the one computed from `optics`."""
    mirror: MirrorSettings
    second_mirror: SecondMirrorSettings | None = None
    """Out of the pupil, so that a hole can lie all round the star. Null for a bench with one mirror."""
    camera: CameraSettings
    polarizer: PolarizerSettings
    analyzer: AnalyzerSettings
    laser: LaserSettings
    monitor: MonitorSettings = MonitorSettings()
    """Null for a bench with no power monitor."""
    filter: FilterSettings | None = None
    """A tunable filter behind the laser. Null for a source with a fixed band."""
    devices: dict[str, DeviceSettings] = Field(default_factory=dict)
    """Further devices, such as a shutter, by the names that scripts use for them."""
    calibration: CalibrationSettings = CalibrationSettings()
    real_time_factor: float = Field(default=0.0, ge=0.0, le=1.0)
    """When every device is simulated: real seconds spent for each second on the bench's clock."""
    simulation: dict[str, Any] = Field(default_factory=dict)
    """The truth of a simulated bench. The simulators validate it, and procedures are not shown it."""
    procedures: dict[str, dict[str, Any]] = Field(default_factory=dict)
    """Default parameters, by procedure name."""
    _own_wavelength_m: float | None = None

    @field_validator("devices")
    @classmethod
    def _names_are_free(cls, devices: dict[str, DeviceSettings]) -> dict[str, DeviceSettings]:
        for name in devices:
            if name in (*ROLES, "filter", "bench", "clock") or not name.replace("-", "_").isidentifier():
                raise ValueError(f"{name!r} cannot name a further device. Give it one word that is no role")
        return devices

    @model_validator(mode="after")
    def _matrices_have_one_wavelength(self) -> Self:
        if self.optics.bandwidth and (self.model is not None or self.simulation.get("model")):
            raise ValueError(
                "outside matrices hold one wavelength, and cannot model a band. Remove optics.bandwidth, or "
                "describe the coronagraph under `optics`"
            )
        return self

    @model_validator(mode="after")
    def _second_mirror_makes_sense(self) -> Self:
        if (second := self.second_mirror) is None:
            return self
        if "second_mirror" in self.devices:
            raise ValueError("second_mirror is both a section and a further device. Remove one")
        if self.model is not None or self.simulation.get("model"):
            raise ValueError(
                "outside matrices hold one mirror. Remove second_mirror, or describe the coronagraph under "
                "`optics`"
            )
        # A server tells its mirrors apart by their roles.
        if (
            second.device == self.mirror.device
            and second.device.model_extra
            and second.device.backend != "remote"
        ):
            raise ValueError(
                "second_mirror.device is the same as mirror.device, so both would drive one mirror. Give the "
                "second its own serial number, channels or stream"
            )
        if "phasor" in (second.surface, self.mirror.surface):
            raise ValueError(
                "light is propagated between face sheets only. Set `surface: face-sheet` for both mirrors"
            )
        if second.distance_m == 0.0:
            raise ValueError(
                "second_mirror.distance_m is 0, and a mirror in the plane of the first adds no control of "
                "the amplitude. Give the length of the beam between the two, in metres"
            )
        return self

    @property
    def mirrors(self) -> dict[MirrorRole, MirrorSettings]:
        """One or two, by role."""
        return {each.role: each for each in (self.mirror, self.second_mirror) if each}

    @property
    def is_sign_settled(self) -> bool:
        """Calibration finds the first mirror's sign from the side on which a second lies."""
        return self.mirror.is_sign_settled or (self.second_mirror is not None and self.calibration.enabled)

    def with_only(self, mirror: MirrorSettings) -> Self:
        """For code that knows of one mirror: the same bench, with this one as its `mirror`."""
        return self.model_copy(update={"mirror": mirror, "second_mirror": None})

    @property
    def keeps_polarizers_in(self) -> bool:
        """If either cannot leave the beam, procedures work with both in from the start."""
        return self.polarizer.is_fixed or self.analyzer.is_fixed

    @property
    def band(self) -> Band:
        return Band(self.optics.wavelength_m, self.optics.bandwidth * self.optics.wavelength_m)

    def in_band(self, band: Band) -> Self:
        """The same bench in other light. The hole keeps its pixels, so its place in λ/D changes."""
        if band == self.band:
            return self
        ratio = band.centre_m / self.optics.wavelength_m
        ranges = {
            name: (bounds[0] / ratio, bounds[1] / ratio)
            for name, bounds in self.hole
            if name.endswith("lambda_over_d") and bounds is not None
        }
        changes: dict[str, dict[str, Any]] = {
            "optics": {"wavelength_m": band.centre_m, "bandwidth": band.width_m / band.centre_m},
            "camera": {"pixels_per_lambda_over_d": self.camera.pixels_per_lambda_over_d * ratio},
            "hole": ranges,
        }
        other = self.model_copy(
            update={name: getattr(self, name).model_copy(update=keys) for name, keys in changes.items()}
        )
        other._own_wavelength_m = self.own_wavelength_m
        return other

    @property
    def own_wavelength_m(self) -> float:
        """That of the bench file, in whatever band this is."""
        return self._own_wavelength_m or self.optics.wavelength_m

    @property
    def roles(self) -> tuple[Role, ...]:
        return (*ROLES, *(role for role in OPTIONAL_ROLES if getattr(self, role)))

    @property
    def device_sections(self) -> dict[str, DeviceSettings]:
        """Of each role, and then of each further device."""
        return {role: getattr(self, role).device for role in self.roles} | self.devices

    @property
    def unmonitored_wander(self) -> float:
        """The relative rms error of the flux that no monitor sees."""
        return 0.0 if self.monitor.is_present else self.laser.flux_wander
