"""From the raw counts of another program's frames to photoelectrons."""

from dataclasses import dataclass

import numpy as np

from labctl.analysis.frame_lists.schema import FrameList, ListedFrame, ListSettings
from labctl.analysis.regressing.measurement_file import NEGATIVE_SIGMAS
from labctl.arrays import RealArray
from labctl.errors import InputError
from labctl.instrument.photometry import Light

#: A ceiling holds more than this many times the pixels of any of so many levels below it.
_PILE = 2
_LEVELS_BELOW = 5


@dataclass(frozen=True)
class ListedExposure:
    frame: ListedFrame
    label: str
    exposure_s: float
    #: M raw counts.
    counts: RealArray
    ceiling_counts: float
    is_int16: bool
    doubts: dict[str, str]


def light_of(lights: list[ListedExposure], darks: list[ListedExposure], listed: FrameList) -> Light:
    """P × M, above the dark level."""
    settings = listed.settings
    raw = np.array([each.counts for each in lights])
    level, noise_e = np.empty_like(raw), np.empty_like(raw)
    for each in (*lights, *darks):
        if each.is_int16 and each.counts.min() < -(2**14):
            raise _negative_counts(each, settings)
    times_s = np.array([each.exposure_s for each in lights])
    if darks:
        for time_s, first in zip(*np.unique(times_s, return_index=True), strict=True):
            level[times_s == time_s], noise_e[times_s == time_s] = _dark_level(darks, lights[first], settings)
    elif settings.bias_counts is None or settings.read_noise_e is None:
        raise InputError(
            f"{listed.path}: bias_counts, read_noise_e: with no dark frames in the list, both are needed. "
            "Give 0 for frames that have neither."
        )
    else:
        level[:], noise_e[:] = settings.bias_counts, settings.read_noise_e
    ceilings = np.minimum([[each.ceiling_counts] for each in lights], _seen_ceiling_counts(raw))
    is_bad = ~np.isfinite(raw) | ~np.isfinite(level) | (raw >= ceilings)
    is_negative = (raw - level) * settings.electrons_per_count < -NEGATIVE_SIGMAS * noise_e
    for each, bad, negative in zip(lights, is_bad, is_negative, strict=True):
        if (negative & ~bad).any():
            raise _negative_counts(each, settings)
        if bad.all():
            raise InputError(
                f"{each.label}: every pixel of the hole is saturated or NaN. Leave the frame out."
            )
    electrons = np.where(is_bad, 0.0, raw) - np.where(is_bad, 0.0, level)
    background = np.broadcast_to(settings.background_e_per_s * times_s[:, None], raw.shape)
    return Light(
        electrons * settings.electrons_per_count, background, np.where(is_bad, 0.0, noise_e**2), is_bad
    )


def _seen_ceiling_counts(raw: RealArray) -> float:
    """Light thins out towards its highest count. A ceiling that nobody stated piles the counts up there."""
    levels, repeats = np.unique(raw[np.isfinite(raw)], return_counts=True)
    if len(levels) > _LEVELS_BELOW and repeats[-1] > _PILE * repeats[-1 - _LEVELS_BELOW : -1].max():
        return float(levels[-1])
    return np.inf


def _negative_counts(exposure: ListedExposure, settings: ListSettings) -> InputError:
    lowest = np.nanmin(exposure.counts)
    cure = "Check bias_counts and read_noise_e, or the darks. The frames must be raw, with their bias."
    if exposure.is_int16 and lowest < 0 and settings.int16_as == "signed":
        is_shifted = np.median(exposure.counts) < 0
        cure = (
            "It is stored as signed 16-bit numbers, with no BZERO. If the camera's counts are unsigned, set "
            "int16_as to `unsigned` where those above 32767 have turned negative, or to `shifted` where all "
            f"are 32768 too low. It looks {'shifted' if is_shifted else 'unsigned'}."
        )
    return InputError(
        f"{exposure.label}: {exposure.frame.file.name} has counts far below the dark level, down to "
        f"{lowest:g}. {cure}"
    )


def _dark_level(
    darks: list[ListedExposure], light: ListedExposure, settings: ListSettings
) -> tuple[RealArray, RealArray]:
    """M each: the mean dark in counts, and the rms electrons that remain once it is subtracted."""
    fewest = 1 if settings.read_noise_e is not None else 2
    own, biases = (
        [each.counts for each in darks if np.isclose(each.exposure_s, time_s, rtol=0.01, atol=0)]
        for time_s in (light.exposure_s, 0.0)
    )
    stack = np.array(own if len(own) >= fewest else biases)
    if len(stack) < fewest:
        raise InputError(
            f"{light.label}: {len(own)} dark frames have its exposure of {light.exposure_s:g} s. "
            "List two or more, or bias frames, or one and set read_noise_e."
        )
    level = stack.mean(axis=0)
    is_good = np.isfinite(level)
    if not is_good.any():
        return level, level
    gain = settings.electrons_per_count
    excess_e = gain * (level - np.median(level[is_good]))
    if len(stack) > 1:
        # A few frames say little of one pixel's variance, so it is pooled over the ordinary pixels.
        is_ordinary = is_good & (excess_e <= np.percentile(excess_e[is_good], 95))
        variance = gain**2 * stack[:, is_ordinary].var(axis=0, ddof=1).mean()
    else:
        variance = (settings.read_noise_e or 0.0) ** 2
    # A hot pixel has the shot noise of its extra current as well.
    return level, np.sqrt((variance + np.maximum(excess_e, 0)) * (1 + 1 / len(stack)))
