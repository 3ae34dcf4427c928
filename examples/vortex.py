"""Build a vortex coronagraph's matrices with HCIPy, and a bench file that runs labctl on them.

    python examples/vortex.py vortex
    labctl run cross-polarization --bench vortex/bench.yaml --out vortex/run
    labctl compare vortex/run --model vortex/as-built.npz
    labctl compare vortex/run --model vortex/design.npz

The procedure is given the design. The simulator is given the optics as built, with a wavefront error and an
uneven coating. The measurement then agrees with the second model, and not with the first.
"""

import argparse
from pathlib import Path
from typing import Any

import hcipy
import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import BSpline

Array = NDArray[Any]

CHARGE = 4
DETECTOR_PIXELS = 64
PIXELS_PER_LAMBDA_OVER_D = 3
INNER_LAMBDA_OVER_D = 2.0
SAMPLES_PER_ACTUATOR = 4

BENCH = """\
extends: paper
name: vortex

# With outside matrices, the optics give only the wavelength and the beam's width.
optics:
  wavelength_m: 1.0e-6
  aperture: {{shape: circle, width_m: 0.02}}
mirror:
  actuators_across: {actuators}
  pitch_m: {pitch_m:.6e}
camera:
  shape: [{detector}, {detector}]
  pixels_per_lambda_over_d: {sampling}
hole:
  shape: half-annulus
  radius_lambda_over_d: [{inner}, {outer}]

model: {{dominant: design.npz, cross: design.npz}}
simulation:
  model: {{dominant: as-built.npz, cross: as-built.npz}}
  speckles: null

procedures:
  cross-polarization: {{method: offset}}
"""


class Vortex:
    """Lengths in the pupil are in beam widths, and in the focal plane in λ/D."""

    def __init__(self, actuators: int) -> None:
        self.actuators = actuators
        self.grid = hcipy.make_pupil_grid(SAMPLES_PER_ACTUATOR * actuators)
        self.aperture = hcipy.evaluate_supersampled(hcipy.make_circular_aperture(1.0), self.grid, 8)
        lyot_stop = hcipy.evaluate_supersampled(hcipy.make_circular_aperture(0.9), self.grid, 8)
        self.coronagraph = hcipy.VortexCoronagraph(self.grid, CHARGE, lyot_stop)
        step = 1 / PIXELS_PER_LAMBDA_OVER_D
        coordinates = hcipy.RegularCoords(
            [step] * 2, [DETECTOR_PIXELS] * 2, [-step * (DETECTOR_PIXELS // 2)] * 2
        )
        self.focal_grid = hcipy.CartesianGrid(coordinates)
        self.to_camera = hcipy.FraunhoferPropagator(self.grid, self.focal_grid)
        # Fields are in √contrast: the star's peak is 1 with the vortex out and the stop in.
        unocculted = self.to_camera(hcipy.Wavefront(self.aperture * lyot_stop))
        self.peak = float(np.abs(unocculted.electric_field).max())

    def influence(self) -> Array:
        """Samples × actuators along one axis. E = D · exp(jc) needs functions that sum to 1."""
        offsets = self.grid.separated_coords[0][:, None] * self.actuators
        spline = BSpline.basis_element(np.arange(-2, 3), extrapolate=False)
        weights = np.nan_to_num(spline(offsets - np.arange(self.actuators) + (self.actuators - 1) / 2))
        return np.asarray(weights / weights.sum(axis=1, keepdims=True))

    def responses(self, pixels: Array) -> Array:
        """[pixel, sample]: what each sample of the pupil adds to each pixel.

        Going backwards takes one propagation for each pixel, whatever the numbers of actuators and pupils.
        """
        rows = []
        for row, column in pixels:
            spot = self.focal_grid.zeros(dtype=complex)
            spot[row * DETECTOR_PIXELS + column] = 1
            pupil = self.coronagraph.backward(self.to_camera.backward(hcipy.Wavefront(spot)))
            rows.append(np.conj(pupil.electric_field))
        return np.asarray(np.array(rows) * self.grid.weights / self.focal_grid.weights / self.peak)

    def matrix(self, responses: Array, pupil: Array) -> Array:
        """[pixel, actuator], with the actuators in rows of x, as labctl flattens a map [y, x]."""
        influence = self.influence()
        maps = (responses * np.asarray(self.aperture * pupil)).reshape(len(responses), *self.grid.shape)
        return np.asarray(influence.T @ maps @ influence).reshape(len(responses), -1)

    def screen(self, generator: np.random.Generator, rms: float) -> Array:
        """Random, with a power spectrum that falls as frequency to the power 2.5, and no tilt."""
        frequencies = np.fft.fftfreq(self.grid.shape[0], 1 / self.grid.shape[0])
        radius = np.hypot(frequencies, frequencies[:, None])
        spectrum = (
            np.fft.fft2(generator.normal(size=radius.shape)) * (radius > 1.5) / np.maximum(radius, 1) ** 1.25
        )
        values = np.fft.ifft2(spectrum).real.ravel()
        return np.asarray(rms * values / values.std())


def hole_pixels(outer_lambda_over_d: float) -> Array:
    """(row, column) of the half-annulus. A model file may list more pixels than the hole has."""
    y, x = (np.indices((DETECTOR_PIXELS,) * 2) - DETECTOR_PIXELS // 2) / PIXELS_PER_LAMBDA_OVER_D
    radius = np.hypot(x, y)
    return np.argwhere((x > 0) & (radius > INNER_LAMBDA_OVER_D - 0.1) & (radius < outer_lambda_over_d + 0.1))


def build(folder: Path, actuators: int, outer_lambda_over_d: float) -> None:
    vortex, pixels, generator = Vortex(actuators), hole_pixels(outer_lambda_over_d), np.random.default_rng(0)
    responses = vortex.responses(pixels)
    # An f/40 parabola that turns the beam by 20° turns (y / f) · tan(10°) of the field into y.
    geometry = np.asarray(vortex.grid.y) / 40 * np.tan(np.radians(10))
    wavefront = np.exp(1j * vortex.screen(generator, 0.03))
    coating = vortex.screen(generator, 4e-5) + 1j * vortex.screen(generator, 4e-5)
    folder.mkdir(parents=True, exist_ok=True)
    for name, dominant, cross in (
        ("design", np.ones_like(geometry), geometry),
        ("as-built", wavefront, wavefront * (geometry + coating)),
    ):
        np.savez(
            folder / f"{name}.npz",
            dominant=vortex.matrix(responses, dominant),
            cross=vortex.matrix(responses, cross),
            pixels=pixels,
        )
    bench = BENCH.format(
        actuators=actuators,
        pitch_m=0.02 / actuators,
        detector=DETECTOR_PIXELS,
        sampling=PIXELS_PER_LAMBDA_OVER_D,
        inner=INNER_LAMBDA_OVER_D,
        outer=outer_lambda_over_d,
    )
    (folder / "bench.yaml").write_text(bench, encoding="utf-8")
    print(f"Wrote design.npz, as-built.npz and bench.yaml in {folder}: {len(pixels)} pixels.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Build a vortex coronagraph's model with HCIPy.")
    parser.add_argument("folder", type=Path)
    parser.add_argument("--actuators", type=int, default=24, help="across the beam")
    parser.add_argument("--outer", type=float, default=6.0, help="the hole's outer radius, in lambda/D")
    arguments = parser.parse_args()
    build(arguments.folder, arguments.actuators, arguments.outer)
