"""How a deformable mirror's command becomes a field in the pupil.

A command is a vector of phases c = 4π · surface / λ, in the device's own row-major order. Influence functions
sum to one, so a uniform command is a piston of that size.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, Literal

import numpy as np

from labctl.arrays import ComplexArray, IntegerArray, RealArray
from labctl.optics.propagation import centred_grid, transform

ORIENTATIONS: dict[str, Callable[[IntegerArray], IntegerArray]] = {
    "identity": lambda grid: grid,
    # Rotations run from x towards y.
    "rotate-90": lambda grid: grid.T[:, ::-1],
    "rotate-180": lambda grid: grid[::-1, ::-1],
    "rotate-270": lambda grid: grid.T[::-1],
    "flip-x": lambda grid: grid[:, ::-1],
    "flip-y": lambda grid: grid[::-1],
    "transpose": lambda grid: grid.T,
    "anti-transpose": lambda grid: grid[::-1, ::-1].T,
}
_GAUSSIAN_REACH_SIGMAS = 5.0


def radians_per_metre(wavelength_m: float) -> float:
    """Phase for each metre of surface: reflection doubles the path."""
    return 4 * np.pi / wavelength_m


def phasor(phase_rad: RealArray) -> ComplexArray:
    """exp(j · phase) in the phase's precision; several times quicker than the complex exponential."""
    result = np.empty(phase_rad.shape, np.result_type(phase_rad, np.complex64))
    result.real, result.imag = np.cos(phase_rad), np.sin(phase_rad)
    return result


#: The rings of neighbours, as (rows, columns) away, to which an actuator's command can spread.
COUPLED_RINGS = ((0, 1), (1, 1), (0, 2), (1, 2), (2, 2), (0, 3))


def ring_kernels() -> RealArray:
    """Rings × 7 × 7: each moves a command from the centre evenly into one ring, so a piston stays one."""
    apart = np.sort(np.abs(np.indices((7, 7)) - 3), axis=0)
    rings = np.array([(apart[0] == near) & (apart[1] == far) for near, far in COUPLED_RINGS], float)
    rings /= rings.sum(axis=(1, 2), keepdims=True)
    rings[:, 3, 3] = -1
    return rings


@dataclass(frozen=True)
class Actuation:
    """From commands to the heights of the separable influence functions.

    Spreading each command over its neighbours gives a Gaussian the response of any round influence function,
    at every frequency that the mirror can control, and keeps the model separable.
    """

    #: N: each actuator's response, relative to nominal.
    gains: RealArray
    #: The share of a command that goes to each of `COUPLED_RINGS`; empty for none.
    coupling: tuple[float, ...] = ()
    #: A command c acts as c + curvature · c².
    curvature_per_rad: float = 0.0

    def bent(self, commands_rad: RealArray) -> RealArray:
        return np.asarray(commands_rad * (1 + self.curvature_per_rad * commands_rad))

    def spread(self, values: ComplexArray) -> ComplexArray:
        """[..., N] to the same. The operator is its own adjoint."""
        if not any(self.coupling):
            return values
        from scipy.ndimage import convolve

        across = round(np.sqrt(self.gains.size))
        maps = values.reshape(-1, across, across)
        kernel = np.tensordot(self.coupling, ring_kernels(), 1)[None]
        return np.asarray((maps + convolve(maps, kernel, mode="constant")).reshape(values.shape))

    def heights_rad(self, commands_rad: RealArray) -> RealArray:
        return self.spread(self.bent(commands_rad) * self.gains)

    def chain(self, by_heights: ComplexArray, command_rad: RealArray) -> ComplexArray:
        """Derivatives [..., N] by the commands, from those by the heights."""
        return np.asarray(
            self.spread(by_heights) * (self.gains * (1 + 2 * self.curvature_per_rad * command_rad))
        )


@dataclass(frozen=True)
class MirrorGeometry:
    coordinates: RealArray
    actuators_across: int
    #: In beam widths.
    pitch: float
    #: None for cubic B-splines.
    gaussian_sigma_pitches: float | None = None
    surface: Literal["face-sheet", "phasor"] = "face-sheet"
    orientation: str = "identity"
    #: (y, x) of the mirror's centre in the beam.
    shift_pitches: tuple[float, float] = (0.0, 0.0)
    rotation_rad: float = 0.0
    #: Its size along the beam's y and x, over nominal. A beam that meets it at an angle sees it shortened.
    stretch: tuple[float, float] = (1.0, 1.0)

    @cached_property
    def device_index(self) -> IntegerArray:
        """Which element of a command drives each actuator, in the order that the beam sees them."""
        across = self.actuators_across
        return ORIENTATIONS[self.orientation](np.arange(across**2).reshape(across, across)).ravel()

    @cached_property
    def positions(self) -> RealArray:
        """(y, x) of each element of a command, in beam widths."""
        line = centred_grid(self.actuators_across, 1.0)
        in_beam_order = np.stack(np.meshgrid(line, line, indexing="ij"), axis=-1).reshape(-1, 2)
        cos, sin = np.cos(self.rotation_rad), np.sin(self.rotation_rad)
        turned = in_beam_order[np.argsort(self.device_index)] @ np.array([[cos, -sin], [sin, cos]])
        return np.asarray((turned * self.stretch + self.shift_pitches) * self.pitch)

    @cached_property
    def bases(self) -> tuple[RealArray, RealArray]:
        """Samples × actuators along y and along x, were the mirror not turned."""
        centres = centred_grid(self.actuators_across, 1.0)
        along_y, along_x = (
            _profile(np.linspace(*line)[:, None] - centres, self.gaussian_sigma_pitches)
            for line in self._lines
        )
        return along_y, along_x

    @property
    def _lines(self) -> tuple[tuple[float, float, int], ...]:
        """Along y and x: the first and last sample in pitches from its centre, and the number of samples."""
        first, last = (self.coordinates[[0, -1], None] / self.pitch - self.shift_pitches) / self.stretch
        return tuple(
            (*ends, self.coordinates.size) for ends in zip(first.tolist(), last.tolist(), strict=True)
        )

    @cached_property
    def _turned_influence(self) -> Any:
        """The sparse influence matrix, samples × actuators."""
        return _turned_influence(
            self._lines, self.actuators_across, self.gaussian_sigma_pitches, self.rotation_rad
        )

    def interpolate(self, values: ComplexArray) -> ComplexArray:
        """Maps [..., y, x] from actuator values [..., N], in the values' precision."""
        across, samples = self.actuators_across, self.coordinates.size
        ordered = values[..., self.device_index]
        if self.rotation_rad == 0:
            along_y, along_x = (basis.astype(values.dtype) for basis in self.bases)
            return transform(along_y, ordered.reshape(*values.shape[:-1], across, across), along_x)
        maps = (self._turned_influence @ ordered.reshape(-1, across**2).T).T
        return np.ascontiguousarray(maps).reshape(*values.shape[:-1], samples, samples)

    def interpolate_adjoint(self, maps: ComplexArray) -> ComplexArray:
        """Actuator values [K, N] from maps [K, y, x]."""
        if self.rotation_rad == 0:
            along_y, along_x = (basis.T.astype(maps.dtype) for basis in self.bases)
            ordered = transform(along_y, maps, along_x).reshape(len(maps), -1)
        else:
            # As real and imaginary parts side by side, or SciPy would make a complex copy of the matrix.
            parts = np.ascontiguousarray(maps.reshape(len(maps), -1).T).view(maps.real.dtype)
            ordered = (self._turned_influence.T @ parts).view(maps.dtype).T
        return np.asarray(ordered[:, np.argsort(self.device_index)])

    def field(self, commands_rad: RealArray) -> ComplexArray:
        if self.surface == "phasor":
            return self.interpolate(phasor(commands_rad))
        return phasor(self.interpolate(commands_rad))


def _profile(distance_pitches: RealArray, sigma: float | None) -> RealArray:
    distance = np.abs(distance_pitches)
    if sigma is None:
        outer, inner = np.maximum(2 - distance, 0), np.maximum(1 - distance, 0)
        return np.asarray((outer * outer * outer - 4 * inner * inner * inner) / 6)
    bell = np.exp(-0.5 * (distance / sigma) ** 2) / (sigma * np.sqrt(2 * np.pi))
    return np.asarray(bell * (distance < _GAUSSIAN_REACH_SIGMAS * sigma))


@lru_cache(maxsize=6)
def _turned_influence(
    lines: tuple[tuple[float, float, int], ...], across: int, sigma: float | None, rotation_rad: float
) -> Any:
    """Kept, because a fit changes one number at a time, and most of them leave this as it is."""
    from scipy.sparse import csr_array

    reach = 2 if sigma is None else int(np.ceil(_GAUSSIAN_REACH_SIGMAS * sigma))
    y, x = np.ix_(*(np.linspace(*line) for line in lines))
    cos, sin = np.cos(rotation_rad), np.sin(rotation_rad)
    indices, weights = [], []
    for along in (cos * y - sin * x, sin * y + cos * x):
        position = along.reshape(-1, 1) + (across - 1) / 2
        near = np.floor(position).astype(np.int32) + np.arange(1 - reach, reach + 1, dtype=np.int32)
        weights.append(_profile(position - near, sigma) * ((near >= 0) & (near < across)))
        indices.append(np.clip(near, 0, across - 1))
    values = (weights[0][:, :, None] * weights[1][:, None, :]).ravel()
    columns = (indices[0][:, :, None] * across + indices[1][:, None, :]).ravel()
    starts = np.arange(0, values.size + 1, (2 * reach) ** 2, dtype=np.int32)
    matrix = csr_array((values.astype(np.float32), columns, starts), shape=(starts.size - 1, across**2))
    matrix.eliminate_zeros()
    return matrix
