"""The point about which a polarizer turns. No mount has it just in the beam's centre."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from labctl.arrays import BooleanArray, ComplexArray, RealArray
from labctl.sensing.fields import intensity
from labctl.sensing.retrieval.pose_fit import PoseFit
from labctl.sensing.retrieval.pose_model import PoseModel, bench_mixing
from labctl.sensing.retrieval.sight import Sight

#: The search covers this many beam widths each way, in steps that the finest detail allows.
_REACH, _STEP_CYCLES = 0.25, 0.2
#: A peak counts if it stands this many σ above the rest of the search.
_LEAST_SIGMAS = 5.0
#: In beam widths: for the finite difference, and the largest move that the linear model is trusted for.
_STEP, _LARGEST_MOVE = 1e-3, 0.015
_ITERATIONS = 20


def find_centres(sight: Sight, fits: Sequence[PoseFit], plate: int, is_slid: BooleanArray) -> ComplexArray:
    """x + jy in each pose, in beam widths: where its map, turned back, is most alike in them all.

    The poses that `is_slid` marks have a centre of their own. It is 0 if no map shows.
    """
    angles_deg, line = np.array([each.turned_deg for each in fits]), sight.coordinates
    whole, ahead = sight.maps(np.stack([each.series for each in fits], axis=1))
    own = sight.maps(sight.seen(np.array([(ahead, whole - ahead)[plate]] * 2))[1])
    mixing = bench_mixing(angles_deg)
    own -= np.tensordot(np.linalg.pinv(mixing) @ mixing, own, 1)

    # Fine detail shows a place best, and the first polarizer's is measured better.
    highest = sight.cycles[-1] / (1.5, 2.0)[plate]
    cycles = np.arange(-int(highest), int(highest) + 1)
    on_glass = (cycles + 1j * cycles[:, None])[np.hypot(cycles, cycles[:, None]) <= highest]
    waves = np.outer(np.exp(1j * np.radians(angles_deg)), on_glass)
    along_y, along_x = (np.exp(-2j * np.pi * part[..., None] * line) for part in (waves.imag, waves.real))
    spectra = np.sum(along_y @ own * along_x, axis=-1) * np.abs(on_glass) ** (1.0, 0.5)[plate]

    steps = np.arange(-round(_REACH * highest / _STEP_CYCLES), round(_REACH * highest / _STEP_CYCLES) + 1)
    trials, centres = (
        (steps + 1j * steps[:, None]).ravel() * _STEP_CYCLES / highest,
        np.zeros(len(fits), complex),
    )
    for group in np.unique(is_slid):
        chosen = is_slid == group
        turned_back = (
            spectra[chosen] * np.exp(2j * np.pi * (waves[chosen].conj() * each).real) for each in trials
        )
        likeness = np.array([intensity(each.sum(axis=0)).sum() for each in turned_back])
        if likeness.max() - likeness.mean() < _LEAST_SIGMAS * likeness.std():
            return 0 * centres
        centres[chosen] = trials[likeness.argmax()]
    return centres


def with_better_centres(
    model: PoseModel, series: ComplexArray, data: ComplexArray, weights: RealArray, widths: RealArray
) -> PoseModel:
    """A step of Gauss and Newton from the fitted `series`, in which the maps are free to follow."""
    moves = [
        (plate, (own == centre) * direction)
        for plate, own in model.centres.items()
        for centre in np.unique(own)
        for direction in (1, 1j)
    ]

    def moved(lengths: RealArray) -> PoseModel:
        centres = dict(model.centres)
        for (plate, move), length in zip(moves, lengths, strict=True):
            centres[plate] = centres[plate] + length * move
        return replace(model, centres=centres)

    here = model(series)
    slopes = np.concatenate([moved(each)(series) - here for each in _STEP * np.eye(len(moves))], axis=1)
    left = slopes - model(model.solved(slopes, weights, widths, _ITERATIONS))
    products = np.einsum(
        "mapyx,mbpyx->ab", weights * slopes.conj(), np.concatenate([data - here, left], axis=1)
    ).real
    lengths = _STEP * np.linalg.lstsq(products[:, 1:], products[:, 0])[0]
    return moved(np.clip(lengths, -_LARGEST_MOVE, _LARGEST_MOVE))
