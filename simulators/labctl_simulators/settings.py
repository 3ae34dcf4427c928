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
    independent_birefringence: bool = False
    """Whether Jyx, Jxy and half of Jxx − Jyy each have a screen of that size. Otherwise Jxy is Jyx."""
    jones_map: Path | None = None
    """A Jones pupil, as for `optics.jones_pupil`, that multiplies the beam alike at every wavelength."""
    spectral_index: float = Field(default=2.5, ge=0.0, le=6.0)
    """The power of every random screen falls as frequency to this power."""
    relay_rms_rad: float = Field(default=0.0, ge=0.0, le=1.0)
    """Wavefront error of an optic after the mirrors that is not in a pupil plane."""
    relay_distance_m: float = Field(default=0.25, ge=0.0, le=5.0)
    """Its distance from the pupil."""
    phase_map: Path | None = None
    """A measured wavefront error in radians, centred on the beam. NaN counts as 0."""
    amplitude_map: Path | None = None
    """A measured amplitude error a, where the field is 1 + a."""
    lyot_phase_map: Path | None = None
    """A measured wavefront error in radians in the Lyot plane, scaled to the pupil's size."""
    map_sample_m: float | None = Field(default=None, gt=0.0, le=0.1)
    """The spacing of the samples in those and in each `cross_map`. By default, a map spans the aperture."""


class MaskTruth(Section):
    """Each mask is off centre in a random direction."""

    occulter_offset_lambda_over_d: float = Field(default=0.0, ge=0.0, le=2.0)
    """From the star."""
    lyot_offset_widths: float = Field(default=0.0, ge=0.0, le=0.1)
    """From the beam's centre, in beam widths."""
    occulter_place_lambda_over_d: tuple[float, float] = (0.0, 0.0)
    """A known (y, x) from the star, which adds to the random offset."""
    lyot_place_widths: tuple[float, float] = (0.0, 0.0)
    """A known (y, x) from the beam's centre, which adds to the random offset."""
    occulter_scale: float = Field(default=1.0, ge=0.5, le=2.0)
    """Its size over that in the bench file."""
    lyot_scale: float = Field(default=1.0, ge=0.5, le=2.0)
    """Likewise."""


class DriftTruth(Section):
    """What changes with time, from when the bench opens, and afresh at each resume."""

    contrast_per_hour: float = Field(default=0.0, ge=0.0, le=1e-3)
    """A random walk of the wavefront brightens an unattended hole by this much, on average."""
    pointing_lambda_over_d_per_hour: float = Field(default=0.0, ge=0.0, le=10.0)
    """The star creeps steadily, in a random direction."""
    jitter_lambda_over_d: float = Field(default=0.0, ge=0.0, le=0.2)
    """Rms along each axis."""
    jitter_time_s: float = Field(default=5e-3, gt=0.0)
    """Its correlation time. A shorter frame is displaced, and a longer one is blurred."""
    air_rms_rad: float = Field(default=0.0, ge=0.0, le=0.3)
    """Wavefront error from moving air, on the scales that the mirror can make."""
    air_time_s: float = Field(default=0.1, gt=0.0)
    """Its correlation time."""


class MirrorTruth(Section):
    surface: Literal["face-sheet", "phasor"] | None = None
    """By default, as the bench file says."""
    orientation: Orientation | None = None
    """By default, as the bench file says."""
    sign: Literal[1, -1] | None = None
    """By default, as the bench file says."""
    gain: float = Field(default=1.0, ge=0.1, le=10.0)
    """Mean response, relative to nominal."""
    gain_scatter: float = Field(default=0.0, ge=0.0, le=0.5)
    """Relative rms spread of the actuators' responses."""
    shift_pitches: float = Field(default=0.0, ge=0.0, le=3.0)
    """Distance from the beam's centre, in a random direction."""
    place_pitches: tuple[float, float] = (0.0, 0.0)
    """A known (y, x) from the beam's centre, which adds to that."""
    rotation_deg: float = Field(default=0.0, ge=-10.0, le=10.0)
    """Turn about the beam."""
    incidence_deg: float = Field(default=0.0, ge=0.0, le=30.0)
    """The angle at which the beam meets it, which shortens it along x."""
    dac_bits: int | None = Field(default=None, ge=4, le=32)
    """Resolution over the whole stroke."""
    stuck_surface_m: float = Field(default=0.0, ge=-1e-5, le=1e-5)
    """Where the dead actuators stand."""
    creep: float = Field(default=0.0, ge=0.0, le=0.5)
    """The share of each move that is made slowly."""
    creep_time_s: float = Field(default=10.0, gt=0.0)
    """The time constant of that share."""
    gain_map: Path | None = None
    """Measured gains, in any unit: they are taken relative to their median in the beam."""
    bias_deflection_m: float | None = Field(default=None, ge=1e-7, le=1e-4)
    """The surface follows the square of the voltage, and the flat is this far from rest."""
    influence_coupling: float | None = Field(default=None, ge=0.02, le=0.6)
    """The influence function is coupling^(r^power), at r pitches. By default, as the bench file says."""
    influence_power: float = Field(default=2.0, ge=1.0, le=4.0)
    """2 is a Gaussian; less has a sharper peak and a wider skirt."""
    influence_file: Path | None = None
    """A measured influence function, in place of that."""
    influence_samples_per_pitch: float | None = Field(default=None, ge=2.0, le=1000.0)
    """For a file that does not state it."""


class SecondMirrorTruth(MirrorTruth):
    distance_factor: float = Field(default=1.0, ge=-2.0, le=2.0)
    """Its distance over that in the bench file."""


class PolarizerTruth(Section):
    """Applies to each of the two."""

    transmission: float = Field(default=1.0, gt=0.0, le=1.0)
    """Of the intensity along the pass axis."""
    wavefront_rms_rad: float = Field(default=0.0, ge=0.0, le=1.0)
    """Added in the pupil by the first, and in the Lyot plane by the analyzer."""
    leakage: float | None = Field(default=None, ge=0.0, le=0.1)
    """By default, as the bench file says."""


class PlateTruth(Section):
    """One polarizer's glass. Directions are random, and turn with it."""

    wavefront_turns: bool = False
    """Whether its wavefront error turns with it."""
    cross_rms: float = Field(default=0.0, ge=0.0, le=0.1)
    """Its own cross field: it passes x + s · y, where s is a complex random map of this rms."""
    cross_map: Path | None = None
    """A measured s, which adds to that: centred on the point about which it turns, with its axis along x."""
    ghost: float = Field(default=0.0, ge=0.0, le=0.01)
    """The intensity of a displaced copy of the beam, which is coherent with it."""
    ghost_lambda_over_d: float = Field(default=6.0, ge=0.0, le=50.0)
    """How far away that lies."""
    axis_offset_widths: float = Field(default=0.0, ge=0.0, le=0.2)
    """From the beam's centre to the point about which it turns, in beam widths."""
    axis_place_widths: tuple[float, float] = (0.0, 0.0)
    """A known (y, x) of that point, which adds to the random offset."""


class FirstPolarizerTruth(PlateTruth):
    """With `polarizer.before_pinhole`, none of it reaches the bench."""

    wedge_lambda_over_d: float = Field(default=0.0, ge=0.0, le=5.0)
    """How far it steers the star on the focal mask."""


class AnalyzerTruth(PlateTruth):
    wedge_pixels: float = Field(default=0.0, ge=0.0, le=500.0)
    """The radius of the circle round which the image walks as it turns."""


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
    unseen_drift: float = Field(default=0.0, ge=0.0, le=0.2)
    """Relative rms wander of the flux behind the monitor, as from the coupling into a pinhole."""
    unseen_drift_time_s: float = Field(default=300.0, gt=0.0)
    """Its correlation time."""


class SpectrumTruth(Section):
    """Each quantity varies as the wavelength to this power, and is as stated at `optics.wavelength_m`."""

    source_index: float = Field(default=0.0, ge=-30.0, le=30.0)
    """The laser's power in each nanometre."""
    camera_index: float = Field(default=0.0, ge=-30.0, le=30.0)
    """The camera's electrons for each joule."""
    monitor_index: float = Field(default=0.0, ge=-30.0, le=30.0)
    """The share of the beam that reaches the monitor."""
    leakage_index: float = Field(default=0.0, ge=-30.0, le=30.0)
    """Each polarizer's leakage."""
    birefringence_index: float = Field(default=-1.0, ge=-30.0, le=30.0)
    """`birefringence_rms`, and each `cross_rms` and `cross_map`. A fixed difference of path gives −1."""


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
    pixel_width: float = Field(default=0.0, ge=0.0, le=1.0)
    """The share of its pitch over which a pixel gathers light. 0 samples the image at its centre."""
    nonlinearity: float = Field(default=0.0, ge=-0.2, le=0.2)
    """The share of the signal that is lost at `camera.saturation_counts`, and less in proportion below."""
    bias_wander_counts: float = Field(default=0.0, ge=0.0)
    """Rms change of the bias with time, alike in all pixels."""
    pixel_gain_scatter: float = Field(default=0.0, ge=0.0, le=0.2)
    """Relative rms spread of the pixels' responses to light."""
    cosmic_rays_per_s: float = Field(default=0.0, ge=0.0, le=1.0)
    """Tracks that begin in each pixel. They are one to four pixels long."""
    cosmic_ray_e: float = Field(default=5e3, ge=0.0)
    """The mean charge that a track leaves in each of its pixels."""
    persistence: float = Field(default=0.0, ge=0.0, le=0.1)
    """The share of a frame's starlight that shows again in the next."""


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
    """Every effect is off unless it is set, and the seed draws the random ones."""

    model: ModelFilesSettings | None = None
    """Outside matrices as the truth. They light the hole only, and go with no effect that needs a pupil."""
    speckles: SpeckleSettings = SpeckleSettings()
    aberrations: AberrationSettings = AberrationSettings()
    masks: MaskTruth = MaskTruth()
    drift: DriftTruth = DriftTruth()
    mirror: MirrorTruth = MirrorTruth()
    second_mirror: SecondMirrorTruth = SecondMirrorTruth()
    polarizers: PolarizerTruth = PolarizerTruth()
    first_polarizer: FirstPolarizerTruth = FirstPolarizerTruth()
    analyzer: AnalyzerTruth = AnalyzerTruth()
    stages: StageTruth = StageTruth()
    laser: LaserTruth = LaserTruth()
    spectrum: SpectrumTruth = SpectrumTruth()
    monitor: MonitorTruth = MonitorTruth()
    camera: CameraTruth = CameraTruth()
    companion: CompanionSettings = CompanionSettings()
    faults: FaultSettings = FaultSettings()
