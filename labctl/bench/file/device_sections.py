"""The sections of a bench file that describe each role: what is known of it, its limits, its backend."""

from pathlib import Path
from typing import ClassVar, Literal, Self

from pydantic import ConfigDict, Field, model_validator

from labctl.bench.band import TuningRange
from labctl.bench.file.section import Section

Actuator = tuple[int, int]
MirrorRole = Literal["mirror", "second_mirror"]
Orientation = Literal[
    "identity", "rotate-90", "rotate-180", "rotate-270", "flip-x", "flip-y", "transpose", "anti-transpose"
]


class DeviceSettings(Section):
    """Names a backend. The other keys are that backend's options, which it validates."""

    model_config = ConfigDict(extra="allow")

    backend: str
    """The driver."""


class MirrorSettings(Section):
    role: ClassVar[MirrorRole] = "mirror"

    device: DeviceSettings
    actuators_across: int = Field(ge=4, le=128)
    """The grid is square."""
    pitch_m: float = Field(ge=1e-5, le=0.05)
    """The distance between actuators, in the beam."""
    influence: Literal["b-spline", "gaussian"] = "b-spline"
    """The influence function."""
    gaussian_sigma_pitches: float = Field(default=0.55, ge=0.4, le=1.0)
    """The Gaussian's σ."""
    influence_file: Path | None = None
    """A measured influence function (FITS), in place of `influence`. Calibration refines its shape."""
    influence_samples_per_pitch: float | None = Field(default=None, ge=2.0, le=1000.0)
    """For a file without the cards C2CDX_M and P2PDX_M, or a PITCH in samples."""
    surface: Literal["face-sheet", "phasor"] = "face-sheet"
    """A real face sheet interpolates heights; the paper's model interpolates phasors."""
    orientation: Orientation = "identity"
    """What turns a command, in the device's order, into the map that the beam meets."""
    sign: Literal[1, -1, "unknown"] | None = None
    """1 if a positive command lengthens the light's path, -1 if it shortens it. `mirror-sign` finds out."""
    max_stroke_m: float = Field(gt=0.0, le=1e-4)
    """The largest surface height from flat, either way."""
    max_neighbour_difference_m: float = Field(gt=0.0, le=1e-4)
    """The largest difference between adjacent actuators, diagonals included."""
    least_step_m: float | None = Field(default=None, gt=0.0, le=1e-8)
    """The converter's step in surface height. Commands are rounded to it, so the model knows the rounding."""
    dead_actuators: tuple[Actuator, ...] = ()
    """(row, column) of actuators that do not respond. They are always commanded to zero."""
    tied_actuators: tuple[tuple[Actuator, ...], ...] = ()
    """Groups of actuators that must share one command."""
    settle_s: float = Field(default=0.0, ge=0.0, le=60.0)
    """Wait after each move."""

    @model_validator(mode="after")
    def _actuators_exist(self) -> Self:
        for actuator in (*self.dead_actuators, *(one for group in self.tied_actuators for one in group)):
            if not all(0 <= index < self.actuators_across for index in actuator):
                raise ValueError(
                    f"actuator {list(actuator)} is off the mirror: rows and columns run from 0 to "
                    f"{self.actuators_across - 1}"
                )
        return self

    @property
    def phase_sign(self) -> int:
        """A command c multiplies the beam by exp(j · this · c)."""
        return -1 if self.sign == -1 else 1

    @property
    def is_sign_settled(self) -> bool:
        return self.sign in (1, -1) or (self.sign is None and self.device.backend == "simulated")


class SecondMirrorSettings(MirrorSettings):
    role: ClassVar[MirrorRole] = "second_mirror"

    distance_m: float = Field(ge=-10.0, le=10.0)
    """How far behind the first mirror it lies, in the collimated beam; negative if ahead of it."""


class CameraSettings(Section):
    device: DeviceSettings
    shape: tuple[int, int]
    """Rows, columns."""
    pixels_per_lambda_over_d: float = Field(ge=1.0, le=50.0)
    """The plate scale. Calibration refines it."""
    star_pixel: tuple[float, float] | None = None
    """(row, column) of the optical axis, counted from 0. By default, half the shape."""
    electrons_per_count: float = Field(default=1.0, gt=0.0, le=1e4)
    """The gain. Calibration refines it."""
    saturation_counts: float = Field(default=65535.0, gt=0.0)
    """A raw value this high is not trusted."""
    min_exposure_s: float = Field(default=1e-4, gt=0.0, le=10.0)
    """The shortest exposure."""
    max_exposure_s: float = Field(default=10.0, gt=0.0, le=3600.0)
    """The longest."""
    peak_electrons_per_joule: float = Field(gt=0.0)
    """Electrons in the unocculted peak pixel for each joule at the monitor. Calibration refines it."""
    flat_field: Path | None = None
    """Each pixel's response to even light, in any unit, as frames are cropped and turned. Calibration
    refines it from pixel to pixel, but cannot see what varies slowly."""

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.min_exposure_s > self.max_exposure_s:
            raise ValueError("min_exposure_s must not exceed max_exposure_s")
        if not all(8 <= count <= 8192 for count in self.shape):
            raise ValueError("shape must be from 8 to 8192 pixels each way")
        return self

    @property
    def star(self) -> tuple[float, float]:
        return self.star_pixel or (self.shape[0] // 2, self.shape[1] // 2)


class StageSettings(Section):
    device: DeviceSettings
    leakage: float = Field(ge=0.0, le=0.01)
    """The share of the blocked intensity that passes."""
    tolerance_deg: float = Field(default=0.1, gt=0.0, le=5.0)
    """A stage that reports an angle farther than this from its target has failed."""
    fixed: bool = False
    """It cannot leave the beam. A `paired` stage says so by the inserter `{model: fixed}`."""

    @property
    def is_fixed(self) -> bool:
        return self.fixed or getattr(self.device, "inserter", None) == {"model": "fixed"}


class PolarizerSettings(StageSettings):
    aligned_deg: float = Field(default=0.0, ge=-360.0, le=360.0)
    """The stage angle at which it passes x."""
    before_pinhole: bool = False
    """It can turn without touching the wavefront, so it takes the offset and the analyzer stays still."""
    sense: Literal["x-to-y", "y-to-x"] = "x-to-y"
    """Which way its pass axis turns as the stage angle grows: for `before_pinhole` and the Jones pupil."""


class AnalyzerSettings(StageSettings):
    crossed_deg: float = Field(default=90.0, ge=-360.0, le=360.0)
    """The stage angle at which it blocks x. Calibration refines it."""
    sense: Literal["y-to-x", "x-to-y"] = "y-to-x"
    """Which way its pass axis turns from crossed as the stage angle grows. It fixes the result's sign."""
    open_beyond_deg: float = Field(default=10.0, gt=0.0, le=45.0)
    """Farther than this from crossed, the laser is held to `max_open_power_fraction`."""


class LaserSettings(Section):
    device: DeviceSettings
    min_power_fraction: float = Field(default=0.01, gt=0.0, le=1.0)
    """The lowest steady power, as a fraction of full scale."""
    max_power_fraction: float = Field(default=1.0, gt=0.0, le=1.0)
    """The cap on the power, whatever the polarizers do."""
    max_open_power_fraction: float = Field(default=0.1, gt=0.0, le=1.0)
    """The cap whenever the polarizers are not both in and crossed."""
    flux_wander: float = Field(default=0.03, ge=0.0, le=0.5)
    """With no monitor: the relative rms by which the flux behind the polarizer wanders during a run."""

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.min_power_fraction > min(self.max_power_fraction, self.max_open_power_fraction):
            raise ValueError(
                "min_power_fraction must not exceed max_power_fraction or max_open_power_fraction"
            )
        return self


class MonitorSettings(Section):
    device: DeviceSettings = DeviceSettings(backend="none")
    min_power_w: float = Field(default=1e-9, gt=0.0, le=10.0)
    """A lower reading means that there is no light."""
    nominal_power_w: float = Field(default=1e-3, gt=0.0, le=10.0)
    """With no monitor: the reading that stands in for it at full power, with the polarizer out."""

    @property
    def is_present(self) -> bool:
        return self.device.backend != "none"


class FilterSettings(Section):
    device: DeviceSettings
    min_wavelength_m: float | None = Field(default=None, ge=1e-7, le=2e-5)
    """No edge of a band may be shorter. This and the next three can only narrow the device's own range."""
    max_wavelength_m: float | None = Field(default=None, ge=1e-7, le=2e-5)
    """Nor longer than this."""
    min_width_m: float | None = Field(default=None, ge=0.0, le=2e-5)
    """The narrowest band."""
    max_width_m: float | None = Field(default=None, ge=0.0, le=2e-5)
    """The widest. A wider band passes more light."""
    tolerance_m: float = Field(default=5e-10, gt=0.0, le=1e-7)
    """A filter that reports an edge farther than this from its target has failed."""
    settle_s: float = Field(default=0.0, ge=0.0, le=60.0)
    """Wait after each change of band."""

    @property
    def tuning_range(self) -> TuningRange:
        given = {name: getattr(self, name) for name in TuningRange._fields}
        return TuningRange(**{name: value for name, value in given.items() if value is not None})
