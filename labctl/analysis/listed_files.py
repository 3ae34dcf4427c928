"""The FITS frames and mirror commands that a frame list names."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from labctl.analysis.frame_list import ListedFrame, ListSettings
from labctl.arrays import RealArray
from labctl.errors import InputError
from labctl.files.array_file import ArrayFile, detect_format
from labctl.files.fits_file import FitsImage, list_images
from labctl.files.stored_array import StoredArray, require_finite, shape_text
from labctl.optics.mirror import radians_per_metre

_METRES = {"m": 1.0, "um": 1e-6, "nm": 1e-9}
#: Sixteen waves of surface: more than any mirror's stroke, and far less than a mistaken unit gives.
_MAX_COMMAND_RAD = 200.0


def images_in(path: Path) -> list[FitsImage]:
    if detect_format(path) != "fits":
        raise InputError(f"{path} is not a FITS file, or has lost its beginning.")
    return list_images(path)


def choose_image(frame: ListedFrame, images: list[FitsImage]) -> FitsImage:
    wanted = frame.extension.upper() if isinstance(frame.extension, str) else frame.extension
    found = [image for image in images if wanted in (None, image.index, image.name) and len(image.shape) > 1]
    if len(found) != 1:
        held = ", ".join(f"{image.index} {image.name}".strip() for image in images[:10])
        problem = f"{len(found)} images could be the frame" if found else f"no image in extension {wanted}"
        raise InputError(f"{frame.file}: {problem}. Set `extension` to one of: {held}.")
    return found[0]


def plane_numbers(image: FitsImage, plane: int | str | None) -> list[int]:
    count = math.prod(image.shape[:-2])
    if count != max(image.shape[:-2], default=1):
        raise InputError(f"{image.label}: is {shape_text(image.shape)}, and must be an image or a cube.")
    if plane is None and count > 1:
        raise InputError(
            f"{image.label}: a cube of {count} planes. Set `plane` to a number from 0, or to `all` if each "
            "plane is an exposure of the same state."
        )
    if isinstance(plane, int) and plane >= count:
        raise InputError(f"{image.label}: has no plane {plane}. Planes run from 0 to {count - 1}.")
    return [plane] if isinstance(plane, int) else list(range(count))


def read_plane(image: FitsImage, plane: int) -> RealArray:
    """At most one of the axes before the image's two is longer than 1."""
    return image.array(*(plane if length > 1 else 0 for length in image.shape[:-2])).read()


def exposure_s(frame: ListedFrame, image: FitsImage) -> float:
    """The list's value, or else the header's."""
    value: Any = image.header.get("EXPTIME") if frame.exposure_s is None else frame.exposure_s
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 < value < math.inf:
        raise InputError(
            f"exposure_s: missing, and {image.label} has no EXPTIME above 0. Give it, in seconds."
        )
    return float(value)


def read_command_rad(path: Path, plane: int | None, actuator_count: int, settings: ListSettings) -> RealArray:
    """N phases, from a map [y, x], a vector, or one plane of a stack of either."""
    file = ArrayFile(path)
    # catkit2 stores a map beside a vector that leaves out the corners.
    array = file.get("dm_map") or file.find("command")
    across = math.isqrt(actuator_count)
    single = [(actuator_count,), (across, across)] if across**2 == actuator_count else [(actuator_count,)]
    if array.is_complex or not (array.shape in single or array.shape[1:] in single):
        raise InputError(
            f"{array.label}: is {shape_text(array.shape)}{', complex' * array.is_complex}, "
            "and a command must be "
            f"{' or '.join(map(shape_text, single))} real numbers, "
            f"as the model has {actuator_count} actuators."
        )
    commands = array.read().astype(float).reshape(-1, actuator_count)
    if (plane is None and len(commands) > 1) or (plane or 0) >= len(commands):
        raise InputError(
            f"{array.label}: holds {len(commands)} commands. Give the plane, from 0 to {len(commands) - 1}."
        )
    command = commands[plane or 0]
    require_finite(command, array.label)
    return _in_radians(command, array, settings)


def _in_radians(command: RealArray, array: StoredArray, settings: ListSettings) -> RealArray:
    unit = settings.command_unit
    if array.unit and array.unit != unit and array.unit in (*_METRES, "rad", "v"):
        raise InputError(
            f"{array.label}: its BUNIT is {array.unit}, but command_unit is {unit}. Make them agree."
        )
    phases_rad = (
        command if unit == "rad" else command * _METRES[unit] * radians_per_metre(settings.wavelength_m)
    )
    if np.abs(phases_rad).max() > _MAX_COMMAND_RAD:
        raise InputError(
            f"{array.label}: a surface of {np.abs(command).max():.3g} {unit} is beyond any mirror. "
            "Set command_unit to m, um, nm or rad."
        )
    return phases_rad
