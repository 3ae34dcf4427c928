"""A face sheet with any influence function, summed actuator by actuator."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from labctl.arrays import ComplexArray, RealArray
from labctl.optics.mirror import Actuation, MirrorGeometry, phasor
from labctl_simulators.randomness import random_direction
from labctl_simulators.settings import MirrorTruth

_REACH_PITCHES = 4

#: Heights at (y, x) pitches from an actuator.
Shape = Callable[[RealArray, RealArray], RealArray]


def true_mirror_field(
    nominal: MirrorGeometry, actuation: Actuation, truth: MirrorTruth, seed: int, name: str
) -> Callable[[RealArray], ComplexArray]:
    """From the actuators' true phases to the field in its plane."""
    geometry = replace(
        nominal,
        orientation=truth.orientation or nominal.orientation,
        shift_pitches=random_direction(seed, f"{name} shift", truth.shift_pitches, truth.place_pitches),
        rotation_rad=np.radians(truth.rotation_deg),
        stretch=(1.0, float(np.cos(np.radians(truth.incidence_deg)))),
    )
    if truth.influence_file is None and truth.influence_coupling is None:
        return lambda phases_rad: geometry.field(actuation.spread(phases_rad))
    from scipy.sparse import csc_array

    shape = _measured_shape(truth) if truth.influence_file else _stretched_bell(truth)
    line = geometry.coordinates / geometry.pitch
    centres = geometry.positions / geometry.pitch
    window = np.arange(int(2 * _REACH_PITCHES / (line[1] - line[0])) + 1)
    near = np.searchsorted(line, centres - _REACH_PITCHES)[..., None] + window
    inside, near = near < line.size, np.minimum(near, line.size - 1)
    y, x = (line[near] - centres[..., None]).swapaxes(0, 1)
    heights = shape(*np.broadcast_arrays(y[:, :, None], x[:, None, :]))
    heights *= inside[:, 0, :, None] & inside[:, 1, None, :]
    samples = near[:, 0, :, None] * line.size + near[:, 1, None, :]
    starts = np.arange(0, heights.size + 1, window.size**2)
    matrix = csc_array((heights.ravel(), samples.ravel(), starts), shape=(line.size**2, len(centres)))
    matrix.eliminate_zeros()
    in_precision = {np.dtype(float): matrix, np.dtype(np.float32): matrix.astype(np.float32)}

    def summed(values: ComplexArray) -> ComplexArray:
        return np.asarray(in_precision[values.real.dtype] @ values).reshape(line.size, -1)

    if geometry.surface == "phasor":
        return lambda phases_rad: 1 + summed(phasor(phases_rad) - 1)
    return lambda phases_rad: phasor(summed(phases_rad))


def _stretched_bell(truth: MirrorTruth) -> Shape:
    def bell(y: RealArray, x: RealArray) -> RealArray:
        assert truth.influence_coupling is not None
        radius = np.hypot(y, x)
        return np.asarray(
            truth.influence_coupling ** (radius**truth.influence_power) * (radius < _REACH_PITCHES)
        )

    fine = np.linspace(-_REACH_PITCHES, _REACH_PITCHES, 321)
    volume = bell(fine[:, None], fine).sum() * (fine[1] - fine[0]) ** 2
    return lambda y, x: bell(y, x) / volume


def _measured_shape(truth: MirrorTruth) -> Shape:
    from scipy.ndimage import map_coordinates

    from labctl.instrument.maps import read_influence

    assert truth.influence_file is not None
    heights, rows, columns = read_influence(truth.influence_file, truth.influence_samples_per_pitch)
    step = rows[1] - rows[0]
    return lambda y, x: map_coordinates(heights, [(y - rows[0]) / step, (x - columns[0]) / step])
