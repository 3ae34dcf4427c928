"""Build a coronagraph's matrices with HCIPy, and a bench file that runs labctl on them.

    python examples/outside_matrices.py outside
    labctl run cross-polarization --bench outside/bench.yaml --out outside/run

Put your own optics in `propagate`. A plain vortex, as here, is better described in the bench file, where
labctl can calibrate it: see the built-in bench `vortex`.
"""

import sys
from pathlib import Path
from typing import Any

import hcipy
import numpy as np
from scipy.interpolate import BSpline

ACTUATORS, PIXELS, PIXELS_PER_LAMBDA_OVER_D = 14, 32, 3

BENCH = f"""\
extends: paper
name: outside
# With outside matrices, the optics give only the wavelength and the beam's width.
optics:
  aperture: {{shape: circle, width_m: 0.02}}
mirror: {{actuators_across: {ACTUATORS}, pitch_m: {0.02 / ACTUATORS:.6e}}}
camera: {{shape: [{PIXELS}, {PIXELS}], pixels_per_lambda_over_d: {PIXELS_PER_LAMBDA_OVER_D}}}
hole: {{shape: half-annulus, radius_lambda_over_d: [2.0, 3.2]}}
model: {{dominant: model.npz, cross: model.npz}}
simulation:
  model: {{dominant: model.npz, cross: model.npz}}
procedures:
  cross-polarization: {{method: offset}}
"""


def build(folder: Path) -> None:
    """Lengths in the pupil are in beam widths, and in the focal plane in λ/D."""
    grid = hcipy.make_pupil_grid(4 * ACTUATORS)
    aperture, stop = (
        hcipy.evaluate_supersampled(hcipy.make_circular_aperture(width), grid, 8) for width in (1.0, 0.9)
    )
    vortex = hcipy.VortexCoronagraph(grid, 4, stop)
    line = (np.arange(PIXELS) - PIXELS // 2) / PIXELS_PER_LAMBDA_OVER_D
    to_camera = hcipy.FraunhoferPropagator(grid, hcipy.CartesianGrid(hcipy.SeparatedCoords([line, line])))
    # Fields are in √contrast: the star's peak is 1 with the mask out and the stop in.
    peak = np.abs(to_camera(hcipy.Wavefront(aperture * stop)).electric_field).max()

    def propagate(pupil: Any) -> Any:
        return np.array(to_camera(vortex(hcipy.Wavefront(aperture * pupil))).electric_field / peak)

    # E = D · exp(jc) needs influence functions that sum to 1. Actuators and pixels run along x first.
    offsets = grid.separated_coords[0][:, None] * ACTUATORS - np.arange(ACTUATORS) + (ACTUATORS - 1) / 2
    splines = np.nan_to_num(BSpline.basis_element(np.arange(-2, 3), extrapolate=False)(offsets))
    splines /= splines.sum(axis=1, keepdims=True)
    influences = np.kron(splines, splines).T
    # An f/40 parabola that turns the beam by 20° turns (y / f) · tan(10°) of the field into y.
    turned = np.asarray(grid.y) / 40 * np.tan(np.radians(10))

    folder.mkdir(parents=True, exist_ok=True)
    dominant, cross = (np.array([propagate(each * share) for each in influences]).T for share in (1, turned))
    np.savez(folder / "model.npz", dominant=dominant, cross=cross)
    (folder / "bench.yaml").write_text(BENCH, encoding="utf-8")


if __name__ == "__main__":
    build(Path(sys.argv[1]))
