"""Train a linear baseline that predicts the cross field from the dominant one, and score it on a run.

    labctl study dark-hole --fields --bench examples/small_twin.yaml --seeds 600 --out twin
    labctl run cross-polarization --bench examples/small_twin.yaml --seed 9000 --out measured
    python examples/predict_cross.py twin/fields.h5 measured [SETTING]

Put your own model in `train`. docs/studies.md says what this one achieves.
"""

import sys
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from labctl.analysis import Comparison, compare, read_estimate, read_fields

#: The relative rms error allowed for in a measured dominant field. Without it, a fit leans on modes that are
#: far too faint to measure.
DOMINANT_ERROR = 0.1
HELD_OUT_SHARE = 0.25
SAME_PLACE_LAMBDA_OVER_D = 0.05


def train(dominant: Any, cross: Any) -> Callable[[Any], Any]:
    """Complex ridge regression on draws × pixels, with the penalty that best predicts each draw left out."""
    mean_dominant, mean_cross = dominant.mean(axis=0), cross.mean(axis=0)
    left, strengths, right = np.linalg.svd(dominant - mean_dominant, full_matrices=False)
    modes = left.conj().T @ (cross - mean_cross)

    def left_out_error(kept: Any) -> float:
        residuals = cross - mean_cross - (left * kept) @ modes
        return float(np.linalg.norm(residuals.T / (1 - abs(left) ** 2 @ kept)))

    penalties = strengths[0] ** 2 * np.logspace(-6, 3, 19)
    kept = min((strengths**2 / (strengths**2 + penalty) for penalty in penalties), key=left_out_error)
    weights = (right.conj().T * kept / strengths) @ modes
    return lambda field: mean_cross + (field - mean_dominant) @ weights


def as_measured(dominant: Any) -> Any:
    random = np.random.default_rng(0)
    noise = random.standard_normal(dominant.shape) + 1j * random.standard_normal(dominant.shape)
    return dominant + DOMINANT_ERROR * np.sqrt(np.mean(abs(dominant) ** 2, axis=1, keepdims=True) / 2) * noise


def score(data_set: Path, run: Path, setting: int = 0) -> tuple[dict[str, float], Comparison]:
    """The shares of the cross intensity that are predicted in held-out draws, and the test on the run."""
    with h5py.File(data_set) as file:
        draws = {name: values[()] for name, values in file[f"setting_{setting}"].items()}
    measured, pixels = read_estimate(run)
    images = read_fields(run)
    assert pixels is not None
    rows, columns = (pixels - pixels.min(axis=0)).T
    places = np.stack([images.y_lambda_over_d[rows], images.x_lambda_over_d[columns]], axis=1)
    apart = np.linalg.norm(places[:, None] - draws["lambda_over_d"], axis=2)
    shared = (apart.min(axis=1) < SAME_PLACE_LAMBDA_OVER_D) & np.isfinite(measured.dominant)
    if shared.mean() < 0.5:
        scale = len(images.x_lambda_over_d) / (images.extent[1] - images.extent[0])
        raise SystemExit(
            f"The pixels of {run} lie elsewhere than those of {data_set}. Give the study's camera "
            f"star_pixel: {(pixels[0] - scale * places[0]).round(3).tolist()} "
            f"and pixels_per_lambda_over_d: {scale:.4f}."
        )
    columns = apart.argmin(axis=1)[shared]
    dominant, cross = as_measured(draws["dominant"][:, columns]), draws["cross"][:, columns]

    count = round(len(cross) * (1 - HELD_OUT_SHARE))
    predict = train(dominant[:count], cross[:count])
    errors = abs(cross[count:] - predict(dominant[count:])) ** 2
    power = np.mean(abs(cross[count:]) ** 2)
    shares = {
        "the mean field alone": 1 - np.mean(abs(cross[count:] - cross[:count].mean(axis=0)) ** 2) / power,
        "with the dominant field": 1 - errors.mean() / power,
    }

    # The stated error is that on the held-out draws. None of it is noise that averages out over pixels.
    measured = measured.rearranged(lambda values: values[shared])
    sigma, none = np.sqrt(errors.mean(axis=0) / 2), np.zeros(len(columns))
    predicted = replace(measured, cross=predict(measured.dominant), sigma_re=sigma, sigma_im=sigma, terms=())
    predicted = replace(predicted, statistical_sigma_re=none, statistical_sigma_im=none)
    return shares, compare(measured, predicted, pixels=pixels[shared])


if __name__ == "__main__":
    shares, comparison = score(Path(sys.argv[1]), Path(sys.argv[2]), *map(int, sys.argv[3:]))
    for name, share in shares.items():
        print(f"Cross intensity predicted in held-out draws, {name}: {share:.1%}")
    print(f"On the run, the residual is {comparison.relative_residual:.0%} of the field,", end=" ")
    print(f"and {comparison.reduced_chi_square**0.5:.2f} times the errors that were stated.")
    print(f"Verdict: {comparison.verdict}.")
