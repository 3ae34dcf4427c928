"""Measured maps in files: an influence function, gains, amplitude or phase."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from labctl.arrays import RealArray
from labctl.errors import InputError
from labctl.files.array_file import ArrayFile, detect_format
from labctl.files.stored_array import require_finite, shape_text
from labctl.files.units import LENGTH

#: An influence function's volume over its peak, in square pitches. Real mirrors have 1.2 to 3.
_PLAUSIBLE_VOLUMES = (0.5, 8.0)
#: A PITCH card may be a length. In metres or millimetres that is less than this; in microns, it is more than
#: a file has samples for.
_FEWEST_SAMPLES = 6


class Influence(NamedTuple):
    """One actuator's surface. Its volume is one square pitch, so that a uniform command is a piston."""

    heights: RealArray
    #: From the actuator.
    rows_pitches: RealArray
    columns_pitches: RealArray


def read_map(path: Path, *, allows_gaps: bool = False) -> RealArray:
    """The file's one real image. With `allows_gaps`, NaN stays."""
    array = ArrayFile(path).find("map")
    values = np.squeeze(array.read())
    if values.ndim != 2 or array.is_complex or min(values.shape) < 4:
        raise InputError(f"{array.label}: is {shape_text(array.shape)}, and must be one real image.")
    if not allows_gaps:
        require_finite(values, array.label)
    return values.astype(float)


def read_influence(path: Path, samples_per_pitch: float | None) -> Influence:
    heights = read_map(path)
    samples_per_pitch = samples_per_pitch or _stated_sampling(path, min(heights.shape))
    # Some files hold a dent, since a voltage pulls the face sheet in.
    peak = heights.flat[np.abs(heights).argmax()]
    volume = heights.sum() / samples_per_pitch**2
    if not (peak and _PLAUSIBLE_VOLUMES[0] <= volume / peak <= _PLAUSIBLE_VOLUMES[1]):
        raise InputError(
            f"{path}: at {samples_per_pitch:g} samples a pitch, this influence function covers "
            f"{volume / (peak or 1):.2g} square pitches, where a real one covers 1 to 3. Check the file and "
            "influence_samples_per_pitch."
        )
    top = np.maximum(heights / peak - 0.5, 0)
    rows, columns = (
        (np.arange(count) - np.average(np.arange(count), weights=top.sum(axis=1 - axis))) / samples_per_pitch
        for axis, count in enumerate(heights.shape)
    )
    return Influence(heights / volume, rows, columns)


def _stated_sampling(path: Path, samples_across: int) -> float:
    """From FALCO's cards, the actuator pitch and the spacing of the samples; or from a PITCH in samples."""
    if detect_format(path) == "fits":
        from astropy.io import fits

        header = fits.getheader(path)
        pitch_m, sample_m = header.get("C2CDX_M"), header.get("P2PDX_M")
        if isinstance(pitch_m, float) and isinstance(sample_m, float) and min(pitch_m, sample_m) > 0:
            return pitch_m / sample_m
        pitch = header.get("PITCH")
        if pitch in range(_FEWEST_SAMPLES, samples_across // 2 + 1):
            words = re.findall(r"[^\W\d]+", header.comments["PITCH"])
            if not any(LENGTH.size(word) for word in words):
                return float(pitch)
    raise InputError(
        f"{path} does not give its sampling, by the cards C2CDX_M and P2PDX_M or by a PITCH that is plainly "
        "in samples. Set influence_samples_per_pitch."
    )
