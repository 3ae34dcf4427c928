"""A whole bench file."""

from pathlib import Path
from typing import Any, Literal

from pydantic import Field, field_validator

from labctl.bench.file.device_sections import (
    AnalyzerSettings,
    CameraSettings,
    DeviceSettings,
    LaserSettings,
    MirrorSettings,
    MonitorSettings,
    PolarizerSettings,
)
from labctl.bench.file.optics_sections import HoleSettings, ModelFilesSettings, OpticsSettings
from labctl.bench.file.section import Section

Role = Literal["mirror", "camera", "polarizer", "analyzer", "laser", "monitor"]
#: In the order of connecting. The laser comes first, so that it is off while the others connect.
ROLES: tuple[Role, ...] = ("laser", "mirror", "polarizer", "analyzer", "camera", "monitor")


class CalibrationSettings(Section):
    enabled: bool = True
    """Off, procedures take this file at its word and the camera as ideal, as the paper does."""
    folder: Path | None = None
    """Where calibrations are kept. By default, in the user's data folder."""
    max_age_h: float = Field(default=24.0, ge=0.0)


class BenchSettings(Section):
    format_version: Literal[1] = 1
    name: str = Field(pattern=r"^[\w][\w .+-]*$", max_length=80)
    optics: OpticsSettings
    hole: HoleSettings
    model: ModelFilesSettings | None = None
    """An outside model, used in place of the one computed from `optics`."""
    mirror: MirrorSettings
    camera: CameraSettings
    polarizer: PolarizerSettings
    analyzer: AnalyzerSettings
    laser: LaserSettings
    monitor: MonitorSettings = MonitorSettings()
    devices: dict[str, DeviceSettings] = Field(default_factory=dict)
    """Further devices, such as a shutter, by the names that scripts use for them."""
    calibration: CalibrationSettings = CalibrationSettings()
    real_time_factor: float = Field(default=0.0, ge=0.0, le=1.0)
    """When every device is simulated: real seconds spent for each second on the bench's clock."""
    simulation: dict[str, Any] = Field(default_factory=dict)
    """The truth of a simulated bench. The simulators validate it, and procedures are not shown it."""
    procedures: dict[str, dict[str, Any]] = Field(default_factory=dict)
    """Default parameters, by procedure name."""

    @field_validator("devices")
    @classmethod
    def _names_are_free(cls, devices: dict[str, DeviceSettings]) -> dict[str, DeviceSettings]:
        for name in devices:
            if name in (*ROLES, "bench", "clock") or not name.replace("-", "_").isidentifier():
                raise ValueError(f"{name!r} cannot name a further device. Give it one word that is no role")
        return devices

    @property
    def device_sections(self) -> dict[str, DeviceSettings]:
        """Of each role, and then of each further device."""
        return {role: getattr(self, role).device for role in ROLES} | self.devices

    @property
    def unmonitored_wander(self) -> float:
        """The relative rms error of the flux that no monitor sees."""
        return 0.0 if self.monitor.is_present else self.laser.flux_wander
