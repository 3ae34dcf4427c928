"""Matrices, Jacobians and one EFC iteration, against HCIPy one actuator at a time.

HCIPy propagates each influence function through the same Jones pupils and grids, to the hole's pixels only.
Its EFC iteration is scalar, with a Tikhonov inverse. For the vortex it propagates every eleventh influence
function, and its time is scaled, while labctl starts from the bench file.
"""

from dataclasses import replace

import hcipy
import numpy as np

from benchmarks.hcipy_bench import HcipyBench
from benchmarks.table import Row
from benchmarks.timing import timed
from labctl.arrays import ComplexArray
from labctl.bench.devices import Region
from labctl.bench.layout.geometry import hole_pixels
from labctl.bench.loading import load_bench
from labctl.instrument.calibrated import Instrument, Response
from labctl.instrument.nominal import propagated_model
from labctl.instrument.photometry import CameraCalibration
from labctl.optics.masks.spot import SAMPLES_PER_LAMBDA_OVER_D
from labctl.steps.hole.efc_loop import correction

CIRCULAR = {f"optics.{name}.shape": "circle" for name in ("aperture", "occulter", "lyot_stop")}
LENS = [{"kind": "lens", "focal_length_m": 0.45}]
LENSES = {"to_mask": LENS, "to_stop": LENS, "to_camera": []}
HOLE = Region(150, 150, 21, 21)
ACTUATORS = 33 * 33


def _build_row() -> Row:
    settings = load_bench("paper", CIRCULAR)
    ours_s, model = timed(lambda: propagated_model(settings).matrices())
    bench = HcipyBench(hcipy, settings, HOLE, SAMPLES_PER_LAMBDA_OVER_D)
    theirs_s, columns = timed(
        lambda: np.array([bench.fields(bench.influence(each)) for each in range(ACTUATORS)]), 1
    )
    error = max(
        np.linalg.norm(ours - theirs) / np.linalg.norm(theirs)
        for ours, theirs in zip(
            (model.dominant, model.cross), columns.reshape(ACTUATORS, 2, -1).transpose(1, 2, 0), strict=True
        )
    )
    ratio = theirs_s / ours_s
    measured = f"{ratio:.0f} × HCIPy; they agree to {error:.0e}"
    return Row(
        "Build a circular Lyot coronagraph's matrices",
        measured,
        "≥ 10 ×, to 1e-3",
        bool(ratio >= 10 and error < 1e-3),
    )


def _iteration_row() -> Row:
    """The slowest case for labctl: a face sheet, turned about the beam."""
    settings = load_bench("realistic")
    model = propagated_model(settings)
    model = replace(model, mirror=replace(model.mirror, rotation_rad=0.005))
    instrument = Instrument(
        settings, model, CameraCalibration.ideal(settings.camera), Response(1.0), model.pixels
    )
    surface_m = 1e-8 * np.random.default_rng(0).standard_normal((33, 33))
    field = instrument.dominant_field(surface_m)
    ours_s, _ = timed(
        lambda: correction(instrument, instrument.controller(surface_m), surface_m, field, -4.0), 5
    )

    bench = HcipyBench(hcipy, settings, HOLE, SAMPLES_PER_LAMBDA_OVER_D)

    def iterate() -> object:
        sheet = 1j * bench.mirror_field(instrument.radians(surface_m))
        jacobian = np.array(
            [bench.scalar_field(sheet * bench.influence(each)) for each in range(ACTUATORS)]
        ).T
        inverse = hcipy.inverse_tikhonov(np.vstack([jacobian.real, jacobian.imag]), 1e-2)
        return inverse @ np.concatenate([field.real, field.imag])

    ratio = timed(iterate, 2)[0] / ours_s
    return Row("One relinearised EFC iteration", f"{ratio:.0f} × HCIPy (scalar)", "≥ 10 ×", ratio >= 10)


def _vortex_row() -> Row:
    """From nothing: the mask's kernel, the hole's modes and their responses are all built."""
    settings = load_bench("vortex", {"optics.train": LENSES})
    command_rad = 0.1 * np.random.default_rng(0).standard_normal(34 * 34)

    def differentiate() -> ComplexArray:
        model = propagated_model(settings)
        return np.asarray(model.basis @ model.jacobian(command_rad))

    ours_s, ours = timed(differentiate, 1)
    pixels = hole_pixels(settings)
    corner, size = pixels.min(axis=0), np.ptp(pixels, axis=0) + 1
    bench = HcipyBench(hcipy, settings, Region(*corner.tolist(), *size.tolist()))
    sheet, sample = 1j * bench.mirror_field(command_rad), np.arange(0, command_rad.size, 11)
    theirs_s, columns = timed(
        lambda: np.array([bench.scalar_field(sheet * bench.influence(each)) for each in sample.tolist()]), 1
    )
    theirs = columns.reshape(-1, *size)[:, *(pixels - corner).T].T / bench.peak
    error = np.linalg.norm(ours[:, sample] - theirs) / np.linalg.norm(theirs)
    ratio = theirs_s * command_rad.size / sample.size / ours_s
    measured = f"{ratio:.0f} × HCIPy (scaled); they agree to {error:.0e}"
    return Row(
        "A vortex coronagraph's Jacobian", measured, "≥ 10 ×, to 1e-3", bool(ratio >= 10 and error < 1e-3)
    )


def rows() -> list[Row]:
    return [_build_row(), _iteration_row(), _vortex_row()]
