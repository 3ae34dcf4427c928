"""Polarization ray tracing. Vectors have their three components on the last axis."""

import numpy as np

from labctl.arrays import ComplexArray, RealArray
from labctl.optics.coatings import Coating, reflection_coefficients

_FORWARD = np.array([0.0, 0.0, 1.0])


def _dot(first: RealArray, second: RealArray) -> RealArray:
    return np.asarray(np.sum(first * second, axis=-1, keepdims=True))


def _unit(vector: RealArray) -> RealArray:
    return np.asarray(vector / np.linalg.norm(vector, axis=-1, keepdims=True))


def carry_along(transverse: RealArray, start: RealArray, end: RealArray) -> RealArray:
    """Turn a vector normal to `start` by the smallest rotation that takes `start` to `end`.

    This is what an ideal lens does to the field of a ray.
    """
    return np.asarray(transverse - _dot(transverse, end) * (start + end) / (1 + _dot(start, end)))


def parabola_jones_pupil(
    x_m: RealArray, y_m: RealArray, focal_length_m: float, off_axis_angle_deg: float, coating: Coating
) -> ComplexArray:
    """Jones matrices [out, in, ...] of a parabola that focuses a collimated beam and turns it about y."""
    focus_m = focal_length_m * _chief_ray(off_axis_angle_deg)
    x_m, y_m = np.broadcast_arrays(x_m, y_m)
    # Every ray's path to the focus is as long as the chief ray's.
    z_m = (focal_length_m**2 - focus_m[2] ** 2 - (focus_m[0] - x_m) ** 2 - y_m**2) / (
        2 * (focal_length_m - focus_m[2])
    )
    outgoing = _unit(focus_m - np.stack([x_m, y_m, z_m], axis=-1))
    return _reflection(_FORWARD, outgoing, off_axis_angle_deg, coating)


def flat_jones_pupil(
    x_slope: RealArray, y_slope: RealArray, angle_deg: float, coating: Coating
) -> ComplexArray:
    """The same for a flat that turns the beam about y, and rays with these slopes to the chief ray."""
    incoming = _unit(np.stack(np.broadcast_arrays(x_slope, y_slope, 1.0), axis=-1))
    normal = _unit(_chief_ray(angle_deg) - _FORWARD)
    return _reflection(incoming, incoming - 2 * _dot(incoming, normal) * normal, angle_deg, coating)


def _chief_ray(angle_deg: float) -> RealArray:
    return np.array([np.sin(np.radians(angle_deg)), 0.0, -np.cos(np.radians(angle_deg))])


def _reflection(incoming: RealArray, outgoing: RealArray, angle_deg: float, coating: Coating) -> ComplexArray:
    """The axes are x and y, and then the chief ray's mirror images of them, carried along to each ray."""
    chief, normal = _chief_ray(angle_deg), _unit(outgoing - incoming)
    # At normal incidence any s direction serves.
    s_axis = _unit(np.cross(incoming, normal) + np.array([0.0, 1e-30, 0.0]))
    p_in, p_out = np.cross(s_axis, incoming), np.cross(s_axis, outgoing)
    r_s, r_p = reflection_coefficients(coating, -_dot(incoming, normal))

    x_axis, y_axis, _ = np.eye(3)
    inputs = [carry_along(axis, _FORWARD, incoming) for axis in (x_axis, y_axis)]
    outputs = [carry_along(axis, chief, outgoing) for axis in (np.cross(chief, y_axis), y_axis)]
    reflected = [r_s * _dot(s_axis, axis) * s_axis + r_p * _dot(p_in, axis) * p_out for axis in inputs]
    return np.array([[-_dot(field, axis)[..., 0] for field in reflected] for axis in outputs])
