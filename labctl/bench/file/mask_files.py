"""Images of apertures, apodizers, stops and focal masks."""

from functools import lru_cache
from pathlib import Path

import numpy as np

from labctl.arrays import ComplexArray, RealArray
from labctl.errors import InputError
from labctl.files.access import require_file
from labctl.files.array_file import ArrayFile
from labctl.files.stored_array import require_finite, shape_text
from labctl.optics.masks.image import MaskPicture

#: Resampled images ring a little beyond 0 and 1.
_RINGING = 0.02


def read_pupil_mask(path: Path) -> RealArray:
    values = read_focal_mask(path).values
    if np.abs(values.imag).max() > 1e-6 or values.real.min() < -_RINGING:
        raise InputError(
            f"{path}: holds negative or complex values, but a mask in a pupil is a transmission from 0 to 1."
        )
    return np.asarray(np.maximum(values.real, 0))


def read_focal_mask(path: Path) -> MaskPicture:
    require_file(path)
    status = path.stat()
    return _picture(path, status.st_mtime_ns, status.st_size)


@lru_cache(maxsize=8)
def _picture(path: Path, *_version: int) -> MaskPicture:
    """One object for each version of a file, so that what is derived from it can be kept too."""
    array = ArrayFile(path, fits_axes_if_complex=[2]).find("mask")
    values: ComplexArray = np.squeeze(array.read()).astype(complex)
    if values.ndim != 2 or min(values.shape) < 8:
        raise InputError(
            f"{array.label}: is {shape_text(array.shape)}, and must be one image, at least 8 samples across."
        )
    require_finite(values, array.label)
    peak = np.abs(values).max()
    if peak < 1e-3:
        raise InputError(f"{array.label}: passes no light. It must hold the field's transmission, up to 1.")
    if peak > 1 + _RINGING:
        raise InputError(
            f"{array.label}: reaches {peak:.3g}, but no mask transmits more than 1. It must hold the field's "
            "transmission, not grey levels or a phase."
        )
    return MaskPicture(values)
