"""Polarization ray tracing. Vectors have their three components on the last axis."""

import numpy as np

from labctl.arrays import ComplexArray, RealArray
from labctl.optics.coatings import Coating, reflection_coefficients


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
    """Jones matrices [out, in, ...] of a parabola that focuses a collimated beam and turns it about y.

    The output axes are the chief ray's mirror images of x and y, carried along to each ray.
    """
    angle_rad = np.radians(off_axis_angle_deg)
    incoming = np.array([0.0, 0.0, 1.0])
    chief = np.array([np.sin(angle_rad), 0.0, -np.cos(angle_rad)])
    focus_m = focal_length_m * chief
    x_m, y_m = np.broadcast_arrays(x_m, y_m)
    # Every ray's path to the focus is as long as the chief ray's.
    z_m = (focal_length_m**2 - focus_m[2] ** 2 - (focus_m[0] - x_m) ** 2 - y_m**2) / (
        2 * (focal_length_m - focus_m[2])
    )
    outgoing = _unit(focus_m - np.stack([x_m, y_m, z_m], axis=-1))
    normal = _unit(outgoing - incoming)
    # At normal incidence any s direction serves.
    s_axis = _unit(np.cross(incoming, normal) + np.array([0.0, 1e-30, 0.0]))
    p_in, p_out = np.cross(s_axis, incoming), np.cross(s_axis, outgoing)
    r_s, r_p = reflection_coefficients(coating, -_dot(incoming, normal))

    chief_axes = (np.array([np.cos(angle_rad), 0.0, np.sin(angle_rad)]), np.array([0.0, 1.0, 0.0]))
    output_axes = [carry_along(axis, chief, outgoing) for axis in chief_axes]
    reflected = [r_s * s_axis[..., [i]] * s_axis + r_p * p_in[..., [i]] * p_out for i in range(2)]
    return np.array([[-_dot(field, axis)[..., 0] for field in reflected] for axis in output_axes])
