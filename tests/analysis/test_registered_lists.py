"""Listed frames of an image that walks, or from pixels that integrate. The optics are a Fourier sum."""

from itertools import product

import numpy as np
import pytest

from labctl.analysis import regress
from labctl.errors import InputError
from tests.analysis.listed import measure, write_list

ACROSS, SHAPE, CYCLES_PER_PIXEL = 8, (22, 24), 0.3
PIXELS = np.argwhere(np.ones((8, 10))) + 7
ACTUATORS = (np.argwhere(np.ones((ACROSS, ACROSS))) - (ACROSS - 1) / 2) / ACROSS
SCREEN = 4e-6 * np.exp(2j * np.pi * np.random.default_rng(0).random(ACROSS**2)) * ACROSS
ANGLES_DEG = [3, 1.5, -1.5, -3, -3, -1.5, 1.5, 3]


def matrix(places):
    return np.exp(-2j * np.pi * CYCLES_PER_PIXEL * places @ ACTUATORS.T) / ACROSS**2


def acquire(folder, walk=(0, 0), points=(0,), angles_deg=ANGLES_DEG):
    """The image moves by `walk` for each degree of the stage, and a pixel is the mean of these points."""
    generator, everywhere, rows = np.random.default_rng(1), np.argwhere(np.ones(SHAPE)), []
    np.savez(folder / "model.npz", dominant=matrix(PIXELS), cross=0 * matrix(PIXELS), pixels=PIXELS)
    np.save(folder / "hole.npy", np.zeros(ACROSS**2))
    probes_rad = generator.normal(0, 0.01, (4, ACROSS**2))
    for number, (angle_deg, probe_rad, sign) in enumerate(product(angles_deg, probes_rad, (1, -1))):
        angle_rad = np.radians(angle_deg)
        pupil = np.cos(angle_rad) * SCREEN + np.sin(angle_rad) * (np.exp(1j * sign * probe_rad) - 1)
        shifts = np.array(list(product(points, points))) - np.multiply(angle_deg, walk)
        contrast = np.mean([np.abs(matrix(everywhere + each) @ pupil) ** 2 for each in shifts], axis=0)
        np.save(folder / f"frame{number}.npy", generator.poisson(1e14 * contrast).reshape(SHAPE))
        np.save(folder / f"dm{number}.npy", sign * probe_rad)
        files = {"file": f"frame{number}.npy", "command": f"dm{number}.npy"}
        rows.append(files | {"analyzer_deg": angle_deg, "exposure_s": 1, "power_w": 1e-2})
    return rows


def measured(folder, rows, **settings):
    camera = {"electrons_per_count": 1, "saturation_counts": 1e9, "bias_counts": 0, "read_noise_e": 0}
    stage = {"crossed_deg": 0, "analyzer_sense": "y-to-x", "leakage": 0}
    write_list(folder, rows, hole_command="hole.npy", command_unit="rad", **camera, **stage, **settings)
    return measure(folder)


@pytest.mark.parametrize(
    ("fault", "cure"),
    [
        ({"walk": (0.5, -0.3)}, {"walk_pixels_per_deg": [0.5, -0.3]}),
        ({"points": (-(12**-0.5), 12**-0.5)}, {"pixel_area": 1}),
    ],
    ids=["wedge", "pixels that integrate"],
)
def test_frames_are_registered_and_sharpened(tmp_path, fault, cure):
    rows, truth = acquire(tmp_path, **fault), matrix(PIXELS) @ SCREEN
    without, cured = (
        np.linalg.norm(regress(measured(tmp_path, rows, **settings), fit_dominant=True).cross - truth)
        / np.linalg.norm(truth)
        for settings in ({}, cure)
    )
    assert cured < min(0.05, without / 3)


@pytest.mark.parametrize(
    ("angle_deg", "walk", "words"), [(90, [0.1, 0], "within 10°"), (9, [0, 1], "out of the frames")]
)
def test_a_walk_that_cannot_be_followed_is_refused(tmp_path, angle_deg, walk, words):
    rows = acquire(tmp_path, angles_deg=[2, -2, angle_deg])
    with pytest.raises(InputError, match=words):
        measured(tmp_path, rows, walk_pixels_per_deg=walk)
