"""A night's frames and their list, as another program would leave them."""

import numpy as np
import yaml
from astropy.io import fits

from labctl.analysis.frame_lists.measurement import measure_listed_frames
from labctl.analysis.frame_lists.schema import read_frame_list
from tests.analysis.witness import ACROSS, PIXELS, SHAPE, WAVELENGTH_M, witness

SETTINGS = {
    "model": "model.npz",
    "wavelength_m": WAVELENGTH_M,
    "hole_command": "hole.fits",
    "leakage": 5e-6,
    "crossed_deg": 178.0,
    "analyzer_sense": "x-to-y",
    "peak_electrons_per_joule": 1e16,
    "electrons_per_count": 2.0,
    "saturation_counts": 65535,
    "bias_counts": 300,
    "read_noise_e": 4.0,
}
COLUMNS = ["file", "command", "analyzer_deg", "exposure_s", "power_w"]


def surface_m(command_rad):
    return command_rad.reshape(ACROSS, ACROSS) * WAVELENGTH_M / (4 * np.pi)


def raw_counts(electrons, generator):
    return (
        np.round((generator.poisson(electrons) + generator.normal(0, 4, SHAPE)) / 2 + 300)
        .clip(0, 65535)
        .astype(np.uint16)
    )


def acquire(folder, plan, exposure_s=1.25, seed=0, errors_rad=None):
    """As another program would leave it: 16-bit frames with a bias, mirror maps, and the rows of a log.

    `errors_rad` is a wavefront error for each exposure, of which the list knows nothing.
    """
    optics, generator = witness(), np.random.default_rng(seed)
    np.savez(folder / "model.npz", dominant=optics.dominant_matrix, cross=optics.cross_matrix, pixels=PIXELS)
    fits.writeto(folder / "hole.fits", surface_m(optics.hole_rad))
    rows = []
    for index, (probe_rad, angle_deg) in enumerate(plan):
        power_w = round(1e-3 + 2e-5 * index, 6)
        error_rad = 0 if errors_rad is None else errors_rad[index]
        contrast = optics.intensity(optics.hole_rad + probe_rad + error_rad, 90 - angle_deg)
        time_s = exposure_s if abs(angle_deg) < 45 else exposure_s / 50
        frame = fits.PrimaryHDU(raw_counts(1e16 * power_w * time_s * contrast, generator))
        frame.header["EXPTIME"] = time_s
        frame.writeto(folder / f"frame{index}.fits")
        fits.writeto(folder / f"dm{index}.fits", surface_m(optics.hole_rad + probe_rad))
        values = [f"frame{index}.fits", f"dm{index}.fits", (178 - angle_deg) % 180, time_s, power_w]
        rows.append(dict(zip(COLUMNS, values, strict=True)))
    write_list(folder, rows)
    return rows


def write_list(folder, frames, **changes):
    settings = {name: value for name, value in (SETTINGS | changes).items() if value is not None}
    (folder / "frames.yaml").write_text(yaml.safe_dump({**settings, "frames": frames}))


def measure(folder):
    return measure_listed_frames(read_frame_list(folder / "frames.yaml")).measurement


def assert_same(first, second):
    for name, value in vars(first).items():
        if value is not None:
            np.testing.assert_allclose(value, getattr(second, name), rtol=1e-7, err_msg=name)


def table(rows, separator=",", columns=COLUMNS):
    return "".join(
        separator.join(map(str, cells)) + "\n" for cells in [columns, *(row.values() for row in rows)]
    )
