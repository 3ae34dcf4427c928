"""Taking an exposure: laser power, exposure time and co-adding follow from the photons wanted."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from labctl.arrays import BooleanArray, RealArray
from labctl.bench.devices import Region
from labctl.bench.layout.mirrors import each_surface
from labctl.engine import Lab, step
from labctl.errors import MeasurementError, SaturationError
from labctl.instrument.calibrated import Calibration, Instrument
from labctl.instrument.photometry import CameraCalibration, Exposure, light_in
from labctl.records.folder import RunFolder
from labctl.records.frames import StoredFrame
from labctl.steps.dropouts import Seen, without_dropouts

#: The share of the camera's range that the brightest pixel should fill.
FILL = 0.7
#: An exposure ends after this many good frames, even if it is short of photons.
MAX_FRAMES = 64
MAX_RETAKES = 8
#: Readings before and after a frame that differ by more than this mean that the light was unsteady.
STEADY_POWER = 0.1
_LASER_CURE = "Check the laser, its shutter and the path to the monitor."


@dataclass(frozen=True)
class Request:
    #: Photoelectrons in a pixel at contrast 1.
    photons: float
    #: A guess at the highest contrast that must not saturate. The first frame corrects it.
    brightest: float
    purpose: str
    #: By default the hole, and then only its pixels count for saturation.
    region: Region | None = None
    #: The share of pixels that may saturate.
    may_saturate: float = 0.0
    min_frames: int = 1
    #: Pixels taken on each side of the hole, which may saturate.
    margin_pixels: int = 0
    #: False for a dark hole, whose light drift and jitter can change at any moment, just as a dropout would.
    is_steady: bool = True
    #: If some pixels may saturate, the share of them that may when no frame can be dimmer.
    maskable: float = 0.3
    #: The laser is dimmed, as far as it can be, so that a frame lasts this long and averages the jitter.
    least_s: float = 0.0


def expose(lab: Lab, instrument: Instrument, surface_m: RealArray, request: Request) -> Exposure:
    """Shape the mirror and co-add frames. A frame that is saturated or short of light is taken again."""
    region = request.region or instrument.around_hole(request.margin_pixels)
    fresh: list[StoredFrame] = []

    # The frames are on disk, so their sum is not stored. A stored Exposure of a release has these keys too.
    @step
    def expose(lab: Lab) -> dict[str, Any]:
        fresh.extend(_good_frames(lab, instrument, surface_m, request, region))
        return {"frames": [each.name for each in fresh], "region": region._asdict(), "attempt": lab.attempt}

    taken = expose(lab)
    frames = fresh or [RunFolder(lab.folder).frame(name) for name in taken["frames"]]
    summed = Exposure.of(frames, surface_m, Region(**taken["region"]), instrument.camera, lab.settings.camera)
    return replace(summed, attempt=taken.get("attempt", 0))


def _good_frames(
    lab: Lab, instrument: Instrument, surface_m: RealArray, request: Request, region: Region
) -> list[StoredFrame]:
    watched = _watched_pixels(instrument, request, region)
    limits, camera = lab.settings.camera, instrument.camera
    read = camera.region_to_read(region)
    summed = partial(Exposure.of, surface_m=surface_m, region=region, camera=camera, stated=limits)
    headroom = camera.saturation_counts(limits) - float(np.median(camera.bias_counts[region.slices]))
    dark_rate = np.quantile(camera.dark_counts_per_s[region.slices][watched], 1 - request.may_saturate)
    longest_s = min(limits.max_exposure_s, (1 - FILL) / 2 * headroom / max(dark_rate, 1e-9))
    wanted_j = request.photons / instrument.photons_per_joule
    counts_per_joule = request.brightest * instrument.response.peak_counts_per_joule

    tune(lab, instrument)
    shape_mirrors(lab, surface_m)
    frames: list[StoredFrame] = []
    frame: StoredFrame | None = None
    last_good: Seen | None = None
    # Jitter can make a hole flicker, so one dim frame is no reason to go back to a length that saturated.
    saturating = 0.0
    for _ in range(MAX_FRAMES + 4 * MAX_RETAKES):
        missing_j = wanted_j - sum(map(camera.energy_j, frames))
        if len(frames) >= MAX_FRAMES or (missing_j < 0.03 * wanted_j and len(frames) >= request.min_frames):
            if missing_j > wanted_j / 2:
                lab.log(f"{MAX_FRAMES} frames hold under half the photons wanted for this {request.purpose}.")
            return frames
        missing_j = max(missing_j, wanted_j / (4 * request.min_frames) * (len(frames) < request.min_frames))
        count = max(
            math.ceil(missing_j * counts_per_joule / (FILL * headroom)), request.min_frames - len(frames), 1
        )
        frame, is_dimmest = frame_of_energy(
            lab,
            camera,
            missing_j / count,
            longest_s=longest_s,
            region=read,
            purpose=request.purpose,
            previous=frame,
            least_s=request.least_s,
        )
        single = summed([frame])
        may_saturate = (
            max(request.may_saturate, request.maskable)
            if is_dimmest and request.may_saturate
            else request.may_saturate
        )
        if single.saturated[watched].mean() > may_saturate:
            if is_dimmest:
                raise SaturationError(
                    f"{'the hole' if request.region is None else 'the image'} is saturated at the lowest "
                    f"laser power and the camera's shortest exposure, {single.exposure_s:.2g} s "
                    f"({frame.name}). Attenuate the beam, and check that the star is behind the occulter."
                )
            lab.detail(f"{frame.name} is saturated: taking it again with less light.")
            saturating = headroom / single.energy_j
            counts_per_joule = 8 * saturating
            continue
        frames.append(frame)
        seen = Seen(single, light_in(single, camera))
        if request.is_steady and last_good:
            frames = without_dropouts(lab, camera, frames, (last_good, seen), watched)
        last_good = seen if frames[-1] is frame else last_good
        if request.may_saturate < 1:
            signal = seen.light.signal[watched] / camera.electrons_per_count
            peak = float(np.quantile(signal, 1 - request.may_saturate) if may_saturate else signal.max())
            counts_per_joule = (max(peak, 0) + 10 + 3 * camera.read_noise_counts) / single.energy_j
            counts_per_joule = max(counts_per_joule, 0.0 if request.is_steady else saturating)
    raise MeasurementError(
        f"frames of {request.purpose} keep differing in brightness, though their pattern and the monitor "
        "hold steady. The camera's exposure, ceiling or bias may not be as reported: set "
        "calibration.enabled and run darks, which measures them. Otherwise look for light lost after the "
        "monitor."
    )


def shape_mirrors(lab: Lab, surface_m: RealArray) -> None:
    """Apply a hole's surface, or any other that holds one mirror's or both."""
    for mirror, own_m in zip(lab.mirrors.values(), each_surface(surface_m, lab.settings), strict=True):
        mirror.apply(own_m)


def tune(lab: Lab, instrument: Instrument) -> None:
    """Put the filter, if there is one, in the band that the instrument describes."""
    if lab.settings.filter:
        lab.filter.return_to(instrument.settings.band)


def measure_contrast(
    lab: Lab,
    calibration: Calibration,
    surface_m: RealArray,
    photons: float = 1e12,
    polarizers_in: bool = False,
) -> RealArray:
    """The contrast in each pixel of the hole; NaN in bad ones. `polarizers_in` says how they now stand."""
    instrument = calibration.instrument(polarizers_in)
    contrast, variance = instrument.contrast(
        expose(lab, instrument, surface_m, Request(photons, 0.0, "hole", is_steady=False))
    )
    return np.where(np.isfinite(variance), contrast, np.nan)


def _watched_pixels(instrument: Instrument, request: Request, region: Region) -> BooleanArray:
    watched = ~instrument.camera.bad
    if request.region is None:
        in_hole = np.zeros_like(watched)
        in_hole[*instrument.pixels.T] = True
        watched = watched & in_hole
    watched = watched[region.slices]
    if not watched.any():
        raise MeasurementError(
            "every pixel wanted is bad or saturated in the dark. Check the camera and its cover."
        )
    return watched


def highest_power_w(lab: Lab) -> float:
    """What the monitor would read at the most power that the guard allows now. It lights the laser."""
    return _full_power_w(lab) * lab.laser.allowed_power_fraction()


def _full_power_w(lab: Lab) -> float:
    settings = lab.settings
    for attempt in range(MAX_RETAKES):
        lab.clock.sleep(attempt**2 / 2)
        fraction = lab.laser.power_fraction()
        if not lab.laser.is_emitting() or fraction < settings.laser.min_power_fraction:
            lab.laser.set_power(fraction := settings.laser.min_power_fraction)
            lab.laser.set_emission(True)
        reading_w = lab.monitor.read_power_w()
        if reading_w >= settings.monitor.min_power_w:
            return reading_w / fraction
        problem = f"there is no light: the monitor reads {reading_w:.2g} W with the laser on"
        lab.log(f"Waiting for the laser, because {problem}.")
    raise MeasurementError(f"{problem}. {_LASER_CURE}")


def frame_of_energy(
    lab: Lab,
    camera: CameraCalibration,
    energy_j: float,
    longest_s: float,
    region: Region,
    purpose: str,
    *,
    previous: StoredFrame | None = None,
    least_s: float = 0.0,
) -> tuple[StoredFrame, bool]:
    """A steady frame with about that energy, and whether none could be dimmer."""
    limits, lowest = lab.settings.camera, lab.settings.laser.min_power_fraction
    request_s = partial(camera.timing.request_s, shortest_s=limits.min_exposure_s, longest_s=longest_s)
    shortest_s, is_dimmest = camera.timing.true_s(request_s(0.0)), False

    def plan(full_w: float) -> tuple[float, float]:
        nonlocal is_dimmest
        # Whole decades, so that the power seldom changes; and exposures well above the shortest.
        allowed = lab.laser.allowed_power_fraction()
        decades = max(
            0,
            math.ceil(
                math.log10(max(5 * shortest_s, min(least_s, longest_s / 10)) * full_w * allowed / energy_j)
            ),
        )
        power = max(allowed / 10**decades, lowest)
        exposure_s = request_s(energy_j / (full_w * power))
        is_dimmest = power == lowest and exposure_s == request_s(0.0)
        return power, exposure_s

    return steady_frame(lab, plan, region, purpose, previous=previous), is_dimmest


def steady_frame(
    lab: Lab,
    plan: Callable[[float], tuple[float, float]],
    region: Region,
    purpose: str,
    *,
    previous: StoredFrame | None = None,
) -> StoredFrame:
    """A frame with no dropout at either end. `plan` turns the full power into a fraction and an exposure.

    A steady frame taken just before gives the full power, which spares three questions to the devices.
    """
    settings = lab.settings
    for attempt in range(MAX_RETAKES):
        lab.clock.sleep(attempt**2 / 2)
        if previous and not attempt and (fraction := lab.laser.known_power_fraction):
            power, exposure_s = plan(previous.power_after_w / fraction)
        else:
            power, exposure_s = plan(_full_power_w(lab))
        if not math.isclose(power, lab.laser.known_power_fraction or 0.0):
            lab.laser.set_power(power)
        frame = lab.take_frame(exposure_s, region, purpose)
        low_w, high_w = sorted((frame.power_before_w, frame.power_after_w))
        if low_w >= max(settings.monitor.min_power_w, (1 - STEADY_POWER) * high_w):
            return frame
        problem = (
            f"the laser dropped out: the monitor read {low_w:.2g} W and {high_w:.2g} W around {frame.name}"
        )
        lab.detail(f"Taking the frame again, because {problem}.")
    raise MeasurementError(f"{problem}. {_LASER_CURE}")
