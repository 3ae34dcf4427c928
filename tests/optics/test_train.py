"""A folded train against rays traced through its real surfaces, in three dimensions."""

import numpy as np
import pytest

from labctl.optics.coatings import Coating, reflection_coefficients
from labctl.optics.train import Beam, Element, jones_pupil

SILVER = Coating(0.21 + 6.8j, [(1.45, 0.02)])
LINE_M = np.array([-2e-3, 0.0, 2e-3])
GAP_M = 0.05


def unit(vector):
    return vector / np.linalg.norm(vector)


def traced(elements, x_m, y_m):
    """The Jones matrix of one ray. The train must end collimated."""
    axes, vertex = np.eye(3), np.zeros(3)
    place, ray, fields = np.array([x_m, y_m, 0.0]), axes[2], axes[:2] + 0j
    focus = None
    for element in elements:
        angle_rad, length_m = np.radians(element.angle_deg), element.focal_length_m
        chief = np.sin(angle_rad) * axes["xy".index(element.fold)] - np.cos(angle_rad) * axes[2]
        tilt = unit(chief - axes[2])
        vertex = focus + length_m * axes[2] if length_m and focus is not None else vertex + GAP_M * axes[2]
        if length_m is None:
            place, normal = place + ray * ((vertex - place) @ tilt) / (ray @ tilt), tilt
            focus = None if focus is None else focus - 2 * ((focus - vertex) @ tilt) * tilt
        else:
            # A parabola's points are as far from its focus as from a plane.
            centre, axis = (vertex + length_m * chief, -axes[2]) if focus is None else (focus, chief)
            place = place + ray * ((vertex - place) @ tilt) / (ray @ tilt)
            for _ in range(8):
                normal = axis - unit(place - centre)
                excess = np.linalg.norm(place - centre) - length_m - (place - vertex) @ axis
                place = place + ray * excess / (ray @ normal)
            normal, focus = unit(normal), centre if focus is None else None
        leaving, s_axis = ray - 2 * (ray @ normal) * normal, unit(np.cross(ray, normal))
        r_s, r_p = reflection_coefficients(SILVER, abs(ray @ normal))
        fields = r_s * np.outer(fields @ s_axis, s_axis) + r_p * np.outer(
            fields @ np.cross(s_axis, ray), np.cross(s_axis, leaving)
        )
        ray, axes = leaving, axes - 2 * np.outer(axes @ tilt, tilt)
    return (-1) ** len(elements) * axes[:2] @ fields.T


@pytest.mark.parametrize(
    "elements",
    [
        [Element("parabola", 0.4, 20), Element("parabola", 0.2, -20)],
        [Element("parabola", 0.4, 20, "y"), Element("parabola", 0.3, 15)],
        [
            Element("flat", None, 90, "y"),
            Element("parabola", 0.4, -12),
            Element("flat", None, 70),
            Element("flat", None, -40, "y"),
            Element("parabola", 0.6, 25, "y"),
            Element("parabola", 0.3, 10),
            Element("flat", None, 90, "y"),
            Element("parabola", 0.3, 18),
        ],
    ],
)
def test_the_jones_pupil_is_that_of_the_real_surfaces(elements):
    ours = jones_pupil(elements, Beam(), LINE_M, SILVER)
    theirs = np.moveaxis([[traced(elements, x_m, y_m) for x_m in LINE_M] for y_m in LINE_M], (0, 1), (2, 3))
    assert ours[..., 1, 1] == pytest.approx(theirs[..., 1, 1], abs=1e-9)
    # The train leaves out the pupil's distortion, which is of second order.
    for element in ((1, 0), (0, 1)):
        assert np.abs(ours[element] - theirs[element]).max() < 0.01 * np.abs(theirs[element]).max()


def test_each_focus_inverts_and_scales_the_pupil():
    lenses = [Element("lens", length_m) for length_m in (0.4, 0.2, 0.3)]
    assert Beam().through([*lenses, Element("flat")]) == (-0.5, 0.3)
