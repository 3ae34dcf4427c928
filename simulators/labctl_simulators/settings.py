"""The `simulation` section of a bench file: the truth. Every effect is off unless it is set."""

from pathlib import Path
from typing import Literal

from pydantic import Field

from labctl.bench.file.device_sections import Orientation
from labctl.bench.file.optics_sections import ModelFilesSettings
from labctl.bench.file.section import Section


class SpeckleSettings(Section):
    """Fields added to both polarizations, whatever the mirror does."""

    dominant_contrast: float = Field(default=0.0, ge=0.0, le=1e-2)
    """Mean intensity, in the hole, of random speckles in the dominant field."""
    cross_contrast: float = Field(default=0.0, ge=0.0, le=1e-2)
    """Likewise in the cross field."""
    dominant: Path | None = None
    """A file of dominant speckles in √contrast, for the hole or the whole detector."""
    cross: Path | None = None
    """Likewise for the cross field."""


class AberrationSettings(Section):
    """Random screens that multiply the beam."""

    phase_rms_rad: float = Field(default=0.0, ge=0.0, le=1.0)
    """Wavefront error, without piston or tilt."""
    amplitude_rms: float = Field(default=0.0, ge=0.0, le=0.3)
    """Relative error of the field's amplitude."""
    birefringence_rms: float = Field(default=0.0, ge=0.0, le=0.1)
    """The complex off-diagonal element of a Jones screen."""
    spectral_index: float = Field(default=2.5, ge=0.0, le=6.0)
    """The power of every random screen falls as frequency to this power."""


class MirrorTruth(Section):
    surface: Literal["face-sheet", "phasor"] | None = None
    """By default, as the bench file says."""
    orientation: Orientation | None = None
    """By default, as the bench file says."""
    gain: float = Field(default=1.0, ge=0.1, le=10.0)
    """Mean response, relative to nominal."""
    gain_scatter: float = Field(default=0.0, ge=0.0, le=0.5)
    """Relative rms spread of the actuators' responses."""
    shift_pitches: float = Field(default=0.0, ge=0.0, le=3.0)
    """Distance from the beam's centre, in a random direction."""
    rotation_deg: float = Field(default=0.0, ge=-10.0, le=10.0)
    """Turn about the beam."""
    dac_bits: int | None = Field(default=None, ge=4, le=32)
    """Resolution over the whole stroke."""
    stuck_surface_m: float = Field(default=0.0, ge=-1e-5, le=1e-5)
    """Where the dead actuators stand."""


class PolarizerTruth(Section):
    """Applies to each of the two."""

    transmission: float = Field(default=1.0, gt=0.0, le=1.0)
    """Of the intensity along the pass axis."""
    wavefront_rms_rad: float = Field(default=0.0, ge=0.0, le=1.0)
    """Added in the pupil by the first, and in the Lyot plane by the analyzer."""
    leakage: float | None = Field(default=None, ge=0.0, le=0.1)
    """By default, as the bench file says."""


class StageTruth(Section):
    """Applies to each of the two. Their encoders see none of the angle errors."""

    max_zero_error_deg: float = Field(default=0.0, ge=0.0, le=10.0)
    """The zero is drawn evenly within this."""
    repeatability_deg: float = Field(default=0.0, ge=0.0, le=2.0)
    """Rms error of each move and each homing."""
    backlash_deg: float = Field(default=0.0, ge=0.0, le=2.0)
    """Lost on each reversal."""
    speed_deg_per_s: float | None = Field(default=None, gt=0.0)
    """By default, moves take no time."""
    insertion_s: float = Field(default=0.0, ge=0.0, le=600.0)
    """Time to move in or out."""


class LaserTruth(Section):
    full_power_w: float = Field(default=2e-3, gt=0.0, le=1e3)
    """At the monitor, with the polarizer out."""
    power_drift: float = Field(default=0.0, ge=0.0, le=0.2)
    """Relative rms."""
    polarization_drift: float = Field(default=0.0, ge=0.0, le=0.2)
    """Rms of Stokes Q/I and U/I. Without it the light is unpolarized."""
    drift_time_s: float = Field(default=120.0, gt=0.0)
    """Correlation time of both."""


class MonitorTruth(Section):
    relative_noise: float = Field(default=0.0, ge=0.0, le=0.2)
    """Rms of one reading."""
    noise_w: float = Field(default=0.0, ge=0.0, le=1.0)
    """Rms of one reading in the dark."""


class CameraTruth(Section):
    throughput: float = Field(default=1.0, ge=0.0, le=1e6)
    """Relative to the bench file's peak_electrons_per_joule."""
    star_offset_pixels: tuple[float, float] = (0.0, 0.0)
    """(row, column), from the bench file's star."""
    plate_scale_factor: float = Field(default=1.0, ge=0.5, le=2.0)
    """Relative to the bench file's pixels_per_lambda_over_d."""
    electrons_per_count: float | None = Field(default=None, gt=0.0)
    """By default, as the bench file says."""
    bits: int = Field(default=31, ge=8, le=31)
    """Depth of the converter."""
    full_well_e: float | None = Field(default=None, gt=0.0)
    """The most that a pixel holds."""
    bias_counts: float = Field(default=0.0, ge=0.0)
    """Added to every pixel."""
    read_noise_e: float = Field(default=0.0, ge=0.0)
    """Rms of each frame."""
    dark_current_e_per_s: float = Field(default=0.0, ge=0.0)
    """In each pixel."""
    hot_pixel_fraction: float = Field(default=0.0, ge=0.0, le=0.1)
    """Share of pixels that are hot."""
    hot_pixel_e_per_s: float = Field(default=5e3, ge=0.0)
    """Their mean dark current."""
    stray_light_e_per_s: float = Field(default=0.0, ge=0.0)
    """Constant light in each pixel, with the laser on or off."""
    stale_frame_probability: float = Field(default=0.0, ge=0.0, le=1.0)
    """How often the first frame after a mirror move was begun before it."""
    readout_s: float = Field(default=0.0, ge=0.0, le=60.0)
    """Time that a frame takes beyond its exposure."""


class CompanionSettings(Section):
    """An unpolarized point source, incoherent with the star."""

    contrast: float = Field(default=0.0, ge=0.0, le=1e-2)
    """Its peak over the star's, were neither occulted."""
    x_lambda_over_d: float = 6.0
    """Position from the star."""
    y_lambda_over_d: float = 7.0
    """Position from the star."""


class FaultSettings(Section):
    dropouts_s: tuple[tuple[float, float], ...] = ()
    """(start, length) of spells without light, from when the bench opened."""
    analyzer_jams_after_moves: int | None = Field(default=None, ge=0)
    """After this many turns the analyzer stays where it is."""
    analyzer_slips: bool = False
    """Whether a jammed analyzer's encoder goes on turning, so that only the light shows the fault."""


class SimulationSettings(Section):
    model: ModelFilesSettings | None = None
    """Outside matrices as the truth, in place of `optics`. They light the hole's pixels only."""
    speckles: SpeckleSettings = SpeckleSettings()
    aberrations: AberrationSettings = AberrationSettings()
    mirror: MirrorTruth = MirrorTruth()
    polarizers: PolarizerTruth = PolarizerTruth()
    stages: StageTruth = StageTruth()
    laser: LaserTruth = LaserTruth()
    monitor: MonitorTruth = MonitorTruth()
    camera: CameraTruth = CameraTruth()
    companion: CompanionSettings = CompanionSettings()
    faults: FaultSettings = FaultSettings()
