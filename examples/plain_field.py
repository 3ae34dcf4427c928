"""The cross field from a stored run's frames in plain NumPy, by equations 2 to 5 of docs/estimator.md.

    python examples/plain_field.py RUN

labctl only reads the files here, and supplies the calibrations and the model's probe fields. This suits a run
of the `offset` method in one wavelength, with a linear camera and no wedge, such as one on `realistic`.
"""

import sys

import numpy as np
from numpy.typing import NDArray

from labctl.records.folder import RunFolder


def plain_field(run: RunFolder, degree: int = 1) -> NDArray[np.complex128]:
    """A `degree` of 3 allows for a hole that changes as the analyzer turns, at a cost in noise."""
    probing, given = run.load("probing_offset"), run.load("measurement")
    camera, shots, (rows, columns) = probing["camera"], probing["shots"], probing["pixels"].T

    def electrons(name: str) -> NDArray[np.float64]:
        frame = run.frame(name)
        dark = camera["bias_counts"] + frame.exposure_s * camera["dark_counts_per_s"]
        counts = frame.counts[rows - frame.region.row, columns - frame.region.column] - dark[rows, columns]
        return np.asarray(camera["electrons_per_count"] * counts)

    # (2) Each exposure's contrast, less the probe's light that leaks through the pair.
    counts = np.array([sum(map(electrons, shot["exposure"]["frames"])) for shot in shots])
    px, py, photons = given["probe_dominant"], given["probe_cross"], given["photons"]
    contrast = counts / photons[:, None] - given["leakage"] * abs(px) ** 2

    fields, tangents, weights = [], [], []
    is_offset = (given["analyzer_angle_deg"] != 0) & (given["probe_index"] >= 0)
    for stop in np.unique(given["analyzer_stop"][is_offset]):
        # The two exposures of a pair follow each other.
        here = np.flatnonzero(is_offset & (given["analyzer_stop"] == stop))
        first, second = here[::2], here[1::2]
        side, field = np.sign(given["analyzer_angle_deg"][here[0]]), np.zeros(rows.size, complex)
        t = 0.0
        for _ in range(3):
            # (3) The angle's tangent, from the probes' brightness.
            a, b = np.mean(abs(px[here]) ** 2), np.mean((py[here] * px[here].conj()).real)
            c = np.mean((1 + t**2) * contrast[here] - abs(field + py[here]) ** 2)
            t = (side * np.sqrt(b**2 + a * c) - b) / a
            # (4) The difference of a pair is linear in the field.
            wave = py + t * px
            signal = (1 + t**2) * contrast - abs(wave) ** 2
            swing = 2 * (wave[first] - wave[second])
            design = np.stack([swing.real.T, swing.imag.T], axis=-1)
            parts = np.linalg.pinv(design) @ (signal[first] - signal[second]).T[..., None]
            field = parts[:, 0, 0] + 1j * parts[:, 1, 0]
        fields.append(field)
        tangents.append(t)
        weights.append(np.sqrt(photons[here].sum()))

    # (5) A polynomial in tan θ through all stops, read at crossed.
    return np.asarray(np.polyfit(tangents, np.array(fields), degree, w=weights)[-1])


if __name__ == "__main__":
    folder = RunFolder(sys.argv[1])
    estimate = folder.result().estimate
    apart = plain_field(folder) - estimate.cross
    sigmas = np.sqrt(np.nanmean(abs(apart) ** 2 / (estimate.sigma_re**2 + estimate.sigma_im**2)))
    share = np.sqrt(np.nanmean(abs(apart) ** 2) / np.nanmean(abs(estimate.cross) ** 2))
    print(f"It differs from the run's result by {100 * share:.2g} % of the field, or {sigmas:.2g} σ.")
