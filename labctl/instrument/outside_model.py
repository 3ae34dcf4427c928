"""Matrices, speckle fields and Jones pupils that were computed by other software.

A matrix is the D of E = D · exp(jc): pixels × actuators, complex, in √contrast. Actuators are in the order of
a flattened map [y, x]. The rows are the whole detector's pixels or the hole's, sorted by row and then column.
If the file has a `pixels` array of (row, column), they may be any that cover the hole, in any order. Only the
hole's rows are held in memory. A speckle field is an image of the detector, or a vector ordered as the rows
are. In a file with several arrays, the names are `dominant` and `cross`, `Dx` and `Dy`, or `Ex` and `Ey`. A
transposed square matrix or image shows only as a poor fit.

A Jones pupil is a FITS file. It holds one image of shape (2, 2, 2, rows, columns), indexed [real or
imaginary, out, in, y, x], or the complex elements `JXX`, `JXY`, `JYX` and `JYY`, with the output first: `JYX`
makes the cross field. The grid spans the aperture's width and is centred on it. A sample that is NaN or zero
in all four elements takes its nearest neighbour's value, since the aperture alone sets the beam's edge.
"""

from pathlib import Path

import numpy as np

from labctl.arrays import ComplexArray, IntegerArray
from labctl.bench.file.optics_sections import ModelFilesSettings
from labctl.errors import InputError
from labctl.files.array_file import ArrayFile, require_complex
from labctl.files.pixel_rows import checked_pixels, rows_in_list, rows_in_reading_order
from labctl.files.stored_array import StoredArray, require_finite, shape_text

NAMES = {"dominant": ("dominant", "dx", "ex"), "cross": ("cross", "dy", "ey")}
_OTHER = {"dominant": "cross", "cross": "dominant"}
_JONES_ELEMENTS = ("jxx", "jxy", "jyx", "jyy")
# The unocculted peak is 1. The margin is for models whose peak falls between two pixels.
_MAX_AMPLITUDE = 2.0


def load_matrices(
    files: ModelFilesSettings, pixels: IntegerArray, detector_shape: tuple[int, int], actuator_count: int
) -> tuple[ComplexArray, ComplexArray]:
    """Dx and Dy at M × 2 (row, column) pixels. No other row is held in memory."""
    dominant = _load_matrix(files.dominant, "dominant", pixels, detector_shape, actuator_count)
    cross = _load_matrix(files.cross, "cross", pixels, detector_shape, actuator_count)
    if np.array_equal(dominant, cross):
        raise InputError(f"{files.cross}: cross: the same matrix as dominant. Name the file that holds Dy.")
    if np.linalg.norm(cross) > np.linalg.norm(dominant):
        raise InputError(f"{files.cross}: cross: stronger than dominant. The two seem to be swapped.")
    return dominant, cross


def model_file_layout(path: Path) -> tuple[IntegerArray, int]:
    """The pixels that a model file lists, and its number of actuators."""
    file = ArrayFile(path, fits_axes_if_complex=[2])
    array, listed = file.find(*NAMES["dominant"], unlike=NAMES["cross"]), file.get("pixels")
    if listed is None:
        raise InputError(
            f"{path}: pixels: missing. Add each row's (row, column), or give a bench for the hole."
        )
    count = listed.shape[0] if listed.shape[1:] == (2,) else max(listed.shape, default=0)
    pixels = checked_pixels(listed.read(), count, listed.label)
    if len(array.shape) != 2 or array.shape[0] != count:
        raise InputError(
            f"{array.label}: is {shape_text(array.shape)}, and must be {count} pixels × actuators."
            + (" It is transposed." if array.shape[1:] == (count,) else "")
        )
    return pixels, array.shape[1]


def _load_matrix(
    path: Path, role: str, pixels: IntegerArray, detector_shape: tuple[int, int], actuator_count: int
) -> ComplexArray:
    file = ArrayFile(path, fits_axes_if_complex=[2])
    array = file.find(*NAMES[role], unlike=NAMES[_OTHER[role]])
    if len(array.shape) != 2 or array.shape[1] != actuator_count:
        is_transposed = len(array.shape) == 2 and array.shape[0] == actuator_count
        raise InputError(
            f"{array.label}: is {shape_text(array.shape)}, "
            f"and {role} must be pixels × {actuator_count} actuators. "
            + ("It is transposed: save its transpose." if is_transposed else "Check the mirror's size.")
        )
    require_complex(array)
    rows = _rows_of(file, array, pixels, detector_shape)
    matrix = np.asarray(array.read_rows(rows), complex)
    require_finite(matrix, array.label, rows)
    _require_contrast_units(max(np.abs(matrix).max(), np.abs(matrix.sum(axis=1)).max()), array.label)
    return matrix


def load_speckles(
    path: Path, pixels: IntegerArray, detector_shape: tuple[int, int], role: str | None = None
) -> ComplexArray:
    """A field at M pixels. `role` picks "dominant" or "cross" where a file has both."""
    file = ArrayFile(path, fits_axes_if_complex=[1, 2])
    array = file.find(*NAMES[role], "speckles", unlike=NAMES[_OTHER[role]]) if role else file.find("speckles")
    require_complex(array)
    if array.shape == tuple(detector_shape):
        field = array.read()[pixels[:, 0], pixels[:, 1]]
    elif len(array.shape) == 1:
        field = array.read()[_rows_of(file, array, pixels, detector_shape)]
    else:
        raise InputError(
            f"{array.label}: is {shape_text(array.shape)}, and must be a vector or an image of the detector, "
            f"{shape_text(detector_shape)}."
            + (" It is transposed." if array.shape == detector_shape[::-1] else "")
        )
    require_finite(field, array.label)
    _require_contrast_units(np.abs(field).max(), array.label)
    return np.asarray(field, complex)


def load_jones_pupil(path: Path) -> ComplexArray:
    """Shape (2, 2, rows, columns), indexed [out, in, y, x]. Gaps take their neighbours' values."""
    file = ArrayFile(path, fits_axes_if_complex=[2, 4])
    if any(name in file.names for name in _JONES_ELEMENTS):
        arrays = [file.find(name, unlike=_JONES_ELEMENTS) for name in _JONES_ELEMENTS]
        if len({array.shape for array in arrays}) > 1:
            raise InputError(f"{path}: JXX, JXY, JYX and JYY must have one shape.")
        shape = (2, 2, *arrays[0].shape)
    else:
        arrays = [file.find("jones")]
        shape = arrays[0].shape
    if len(shape) != 4 or shape[:2] != (2, 2) or min(shape[2:]) < 4:
        raise InputError(
            f"{arrays[0].label}: is {shape_text(shape)}, and a Jones pupil must be 2 × 2 × rows × columns "
            "(out, in, y, x), at least 4 samples across."
        )
    for array in arrays:
        require_complex(array)
    jones = np.array([array.read() for array in arrays], complex).reshape(shape)
    return _extended_over_gaps(jones, str(path))


def _extended_over_gaps(jones: ComplexArray, label: str) -> ComplexArray:
    """The aperture sets the beam's edge; a second edge from the ray grid would add false speckles."""
    from scipy import ndimage

    is_gap = np.isnan(jones).all(axis=(0, 1)) | (jones == 0).all(axis=(0, 1))
    require_finite(np.where(is_gap, 0, jones), label)
    if is_gap.all():
        raise InputError(f"{label}: the Jones pupil passes no light.")
    rows, columns = ndimage.distance_transform_edt(is_gap, return_distances=False, return_indices=True)
    return jones[:, :, rows, columns]


def _rows_of(
    file: ArrayFile, array: StoredArray, pixels: IntegerArray, detector_shape: tuple[int, int]
) -> IntegerArray:
    count = array.shape[0]
    if (listed := file.get("pixels")) is not None:
        return rows_in_list(checked_pixels(listed.read(), count, listed.label), pixels, listed.label)
    if count == detector_shape[0] * detector_shape[1]:
        return np.asarray(np.ravel_multi_index((pixels[:, 0], pixels[:, 1]), detector_shape))
    if count == len(pixels):
        return rows_in_reading_order(pixels)
    raise InputError(
        f"{array.label}: has {count} rows, but the hole has {len(pixels)} pixels and the detector "
        f"{shape_text(detector_shape)}. Give one row for each of either, or add a `pixels` array."
    )


def _require_contrast_units(amplitude: float, label: str) -> None:
    if amplitude > _MAX_AMPLITUDE:
        raise InputError(
            f"{label}: gives a field of {amplitude:.3g}, brighter than the star. "
            "Divide by the unocculted peak's amplitude, so that it is in √contrast."
        )
