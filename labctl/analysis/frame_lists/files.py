"""The frames and mirror commands that a frame list names."""

import contextlib
import math
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from labctl.analysis.frame_lists.schema import ListedFrame, ListSettings
from labctl.arrays import RealArray
from labctl.errors import InputError
from labctl.files.array_file import ArrayFile, detect_format
from labctl.files.images import stated_exposure_s, stated_orientation
from labctl.files.numbers import without_numbering
from labctl.files.stored_array import Image, StoredArray, require_finite, shape_text
from labctl.files.units import COMMAND_UNITS, LENGTH
from labctl.optics.mirror import radians_per_metre

_RADIANS = ("rad", "radian", "radians")
#: Sixteen waves of surface: more than any mirror's stroke, and far less than a mistaken unit gives.
_MAX_COMMAND_RAD = 200.0


def choose_image(frame: ListedFrame, images: list[Image]) -> Image:
    if not images:
        raise InputError(f"{frame.file} holds no image.")
    wanted = frame.extension.upper().lstrip("/") if isinstance(frame.extension, str) else frame.extension
    found = [image for image in images if wanted in (None, image.index, image.name)]
    if len(found) != 1:
        held = ", ".join(f"{image.index} {image.name}".strip() for image in images[:10])
        problem = f"{len(found)} images could be the frame" if found else f"no image in extension {wanted}"
        raise InputError(f"{frame.file}: {problem}. Set `extension` to one of: {held}.")
    return found[0]


def plane_numbers(image: Image, plane: int | str | None) -> range:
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
    return range(plane, plane + 1) if isinstance(plane, int) else range(count)


def read_counts(image: Image, plane: int, settings: ListSettings) -> RealArray:
    counts = image.read_plane(plane)
    if image.is_int16 and settings.int16_as != "signed":
        return counts + 2**15 if settings.int16_as == "shifted" else counts % 2**16
    return counts


def exposure_s(frame: ListedFrame, image: Image) -> float:
    """The list's value, or else the header's."""
    if frame.kind == "bias":
        return 0.0
    time_s = stated_exposure_s(image) if frame.exposure_s is None else frame.exposure_s
    if time_s == 0 and frame.kind == "light":
        raise InputError(f"{image.label}: its exposure is 0 s. Give exposure_s, or mark it as kind: bias.")
    if time_s is None:
        raise InputError(f"exposure_s: missing, and {image.label} has no EXPTIME. Give it in the list.")
    return time_s


def doubts(frame: ListedFrame, image: Image, settings: ListSettings) -> dict[str, str]:
    """Where the header says otherwise than the list, by kind. Either may be the one that is wrong."""
    found = {}
    with contextlib.suppress(InputError):
        stated_s = stated_exposure_s(image)
        if stated_s and frame.exposure_s and not math.isclose(stated_s, frame.exposure_s, rel_tol=0.01):
            found["exposure"] = (
                f"The header of {frame.file.name} gives an exposure of {stated_s:g} s, and the list "
                f"{frame.exposure_s:g} s. The list's times were used."
            )
    if settings.flip is None and stated_orientation(image) != 1:
        found["flip"] = (
            f"The header of {frame.file.name} says that it is stored flipped or turned, which was undone. "
            "If the model has the stored orientation, set `flip: none`."
        )
    unit = str(image.header.get("BUNIT", "")).strip()
    is_rate = re.search(r"/ ?s|\bs\W*-1|per s", unit.lower())
    is_electrons = re.fullmatch(r"(photo)?electrons?|e-?", unit.lower())
    if is_rate or (is_electrons and settings.electrons_per_count != 1):
        found["unit"] = (
            f"The BUNIT of {frame.file.name} is {unit}, but its values were taken for raw counts, of "
            f"{settings.electrons_per_count:g} electrons each. If they are not, the result's scale is wrong."
        )
    return found


def read_command_rad(path: Path, plane: int | None, actuator_count: int, settings: ListSettings) -> RealArray:
    """N phases, from a map [y, x], a vector, or one plane of a stack of either."""
    file = ArrayFile(path)
    # catkit2 stores a map beside a vector that leaves out the corners.
    array = file.get("dm_map") or file.find("command")
    if detect_format(path) == "mat" and (len(array.shape) == 3 or array.shape[:1] == (actuator_count,)):
        # MATLAB stacks maps and vectors along the last axis.
        array = StoredArray.of(array.label, np.moveaxis(array.read(), -1, 0))
    across = math.isqrt(actuator_count)
    single = [(actuator_count,), (across, across)] if across**2 == actuator_count else [(actuator_count,)]
    if detect_format(path) is None and array.shape not in single:
        array = replace(StoredArray.of(array.label, without_numbering(array.read())), unit=array.unit)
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
    def size_rad(unit: str) -> float | None:
        size_m = LENGTH.size(unit)
        return 1.0 if unit in _RADIANS else size_m and size_m * radians_per_metre(settings.wavelength_m)

    unit: str = settings.command_unit
    if size_rad(array.unit) and "command_unit" not in settings.model_fields_set:
        unit = array.unit
    if (array.unit in COMMAND_UNITS or size_rad(array.unit)) and size_rad(array.unit) != size_rad(unit):
        raise InputError(
            f"{array.label}: its stated unit is {array.unit}, but command_unit is {unit}. Make them agree."
        )
    phases_rad = command * (size_rad(unit) or math.nan)
    if np.abs(phases_rad).max() > _MAX_COMMAND_RAD:
        raise InputError(
            f"{array.label}: a surface of {np.abs(command).max():.3g} {unit} is beyond any mirror. "
            "Set command_unit to m, um, nm or rad."
        )
    return settings.mirror_sign * phases_rad
