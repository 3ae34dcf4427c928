"""The point about which a polarizer turns. No mount has it just in the beam's centre."""

from collections.abc import Sequence

import numpy as np

from labctl.arrays import BooleanArray, ComplexArray, RealArray
from labctl.sensing.fields import intensity
from labctl.sensing.retrieval.pose_fit import PoseFit
from labctl.sensing.retrieval.separation import bench_mixing
from labctl.sensing.retrieval.sight import Sight

#: The search covers this many beam widths each way, in steps that the finest detail allows.
_REACH, _STEP_CYCLES = 0.25, 0.2
#: A peak counts if it stands this many σ above the rest of the search.
_LEAST_SIGMAS = 5.0


def find_centres(sight: Sight, fits: Sequence[PoseFit], plate: int, is_slid: BooleanArray) -> ComplexArray:
    """x + jy in each pose, in beam widths: where its map, turned back, is most alike in them all.

    The poses that `is_slid` marks have a centre of their own. It is 0 if no map shows.
    """
    from scipy.optimize import minimize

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
    spectra /= np.linalg.norm(spectra)

    def likeness(centres: ComplexArray | complex, chosen: BooleanArray | slice = slice(None)) -> float:
        phases = (waves[chosen].conj() * np.reshape(centres, (-1, 1))).real
        return float(intensity(np.sum(spectra[chosen] * np.exp(2j * np.pi * phases), axis=0)).sum())

    steps = np.arange(-_REACH, _REACH, _STEP_CYCLES / highest)
    trials, starts = (steps + 1j * steps[:, None]).ravel(), []
    for group in np.unique(is_slid):
        values = np.array([likeness(each, is_slid == group) for each in trials])
        if values.max() - values.mean() < _LEAST_SIGMAS * values.std():
            return np.zeros(len(fits), complex)
        starts.append(trials[values.argmax()])

    def in_each_pose(numbers: RealArray) -> ComplexArray:
        return np.asarray(numbers.view(complex)[is_slid.astype(int)] / (10 * highest))

    start = 10 * highest * np.array(starts).view(float)
    return in_each_pose(minimize(lambda numbers: -likeness(in_each_pose(numbers)), start).x)
