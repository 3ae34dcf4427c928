"""Building the matrix model, and one EFC iteration, against HCIPy one actuator at a time."""

from dataclasses import replace

import hcipy
import numpy as np

from benchmarks.hcipy_bench import HcipyBench
from benchmarks.table import Row
from benchmarks.timing import timed
from labctl.bench.devices import Region
from labctl.bench.loading import load_bench
from labctl.instrument.calibrated import Instrument, Response
from labctl.instrument.nominal import propagated_model
from labctl.instrument.photometry import CameraCalibration
from labctl.optics.masks.spot import SAMPLES_PER_LAMBDA_OVER_D
from labctl.steps.hole.efc_loop import correction

CIRCULAR = {f"optics.{name}.shape": "circle" for name in ("aperture", "occulter", "lyot_stop")}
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


def rows() -> list[Row]:
    return [_build_row(), _iteration_row()]
