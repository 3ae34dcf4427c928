"""Random sound benches, to show that no threshold stops or doubts one falsely."""

from typing import Any

import numpy as np

from labctl.optics.mirror import ORIENTATIONS

_PITCH_M, _FOCAL_LENGTH_M, _WAVELENGTH_M = 300e-6, 0.4, 1e-6
#: `laboratory` has this many electrons a second at contrast 1 for each electron per joule.
_RATE_PER_SENSITIVITY = 2e13 / 5.54e16


def random_bench(number: int) -> dict[str, Any]:
    """Changes to `laboratory`, which keeps all of its faults."""
    draw = np.random.default_rng(number)
    scale = float(2.5 * (12 / 2.5) ** draw.random())
    # The larger mirrors come with the coarser plate scales, which keeps the frames small.
    sizes = np.array([14, 15, 16, 17, 18, 20, 22, 24, 28, 34])
    across = int(draw.choice(sizes[sizes * scale < 180]))
    beam_pitches, shape = across - draw.uniform(0, 0.1 * across), str(draw.choice(["circle", "square"]))
    beam_m = beam_pitches * _PITCH_M
    is_soft, spot = draw.random() < 0.5, draw.uniform(1.5, min(3.2, beam_pitches / 6))
    inner = spot + draw.uniform(1.0, 1.5)
    outer = min(inner + draw.uniform(2, 4), beam_pitches / 2 - 0.5)
    hole: dict[str, Any] = {"shape": "rectangle"}
    for axis in ("x", "y"):
        hole[f"{axis}_lambda_over_d"] = sorted((draw.choice([-1, 1]) * np.array([inner, outer])).tolist())
    distance = (inner + outer) / 2**0.5
    if shape == "circle" and draw.random() < 0.3:
        radii = [inner, min(outer, inner + 2.5)]
        distance = sum(radii) / 2
        hole = {"shape": "half-annulus", "radius_lambda_over_d": radii, "direction_deg": draw.uniform(0, 360)}
    wedge_pixels, off_centre = draw.uniform(0, 2) * scale, draw.uniform(-1, 1, 2) * scale
    half = max(outer + 2, beam_pitches * draw.uniform(0.4, 0.6)) * scale + wedge_pixels + scale + 4
    rows, columns = (2 * half + draw.uniform(0, 12, 2)).astype(int).tolist()
    resolution_m, edge = _FOCAL_LENGTH_M * _WAVELENGTH_M / beam_m, 0.08 * is_soft
    # A band, or hours of faint light, makes several times the work. So only every tenth bench has each.
    bandwidth, decades = 0.03 * (number % 10 == 0), (12.5, 13.5) if number % 10 == 5 else (13.5, 15.5)
    # From a silicon camera's wells to an infrared one's, with read noise in proportion.
    depth = float(20 ** draw.random())
    return {
        "optics.aperture": {"shape": shape, "width_m": beam_m},
        "optics.occulter": {
            "shape": shape,
            "width_m": 2 * spot * resolution_m,
            "edge_m": 0.7 * is_soft * resolution_m,
        },
        "optics.lyot_stop": {
            "shape": shape,
            "width_m": (draw.uniform(0.7, 0.9) - edge) * beam_m,
            "edge_m": edge * beam_m,
        },
        "optics.samples_per_actuator": 3,
        "optics.bandwidth": bandwidth,
        "hole": hole,
        "mirror.actuators_across": across,
        "mirror.dead_actuators": [draw.integers(0, across, 2).tolist()],
        "camera.shape": [rows, columns],
        "camera.star_pixel": (np.array([rows, columns]) / 2 + off_centre).tolist(),
        "camera.pixels_per_lambda_over_d": scale,
        "camera.peak_electrons_per_joule": 10 ** draw.uniform(*decades) / _RATE_PER_SENSITIVITY,
        # The cross field is about as faint as on `laboratory`, wherever the hole is.
        "simulation.aberrations.birefringence_rms": 2e-4 * (distance / 9) ** 1.25,
        "camera.electrons_per_count": depth,
        "simulation.camera.electrons_per_count": 1.2 * depth,
        "simulation.camera.full_well_e": 70000 * depth,
        "simulation.camera.read_noise_e": 3 * depth,
        "simulation.camera.throughput": draw.uniform(0.3, 1.5),
        "simulation.camera.star_offset_pixels": draw.uniform(-2, 2, 2).tolist(),
        "simulation.camera.plate_scale_factor": draw.uniform(0.96, 1.04),
        "simulation.mirror.orientation": str(draw.choice(list(ORIENTATIONS))),
        "simulation.mirror.gain": draw.uniform(0.8, 1.25),
        "simulation.mirror.shift_pitches": draw.uniform(0, 0.5),
        "simulation.mirror.rotation_deg": draw.uniform(-1.5, 1.5),
        "simulation.analyzer.wedge_pixels": wedge_pixels,
    }
