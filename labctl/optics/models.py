"""Models of the fields in a hole. Commands are in radians, [..., N]; fields in √contrast, [..., M].

A second mirror's commands follow the first's. If they are left out, it is flat.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from labctl.arrays import ComplexArray, IntegerArray, RealArray
from labctl.cores import side_by_side
from labctl.optics import jones
from labctl.optics.coronagraph import Coronagraph
from labctl.optics.detector import DetectorGeometry, PixelTransform
from labctl.optics.focal_plane import Occulter
from labctl.optics.low_rank import column_basis
from labctl.optics.matrix import hole_matrices
from labctl.optics.mirror import Actuation, MirrorGeometry, phasor
from labctl.optics.propagation import transform
from labctl.optics.second_mirror import Passage, SecondMirror

_MODES_AT_ONCE = 16


class Model(Protocol):
    @property
    def pixels(self) -> IntegerArray:
        """M × 2 (row, column)."""

    @property
    def basis(self) -> ComplexArray:
        """M × r orthonormal columns that span the hole's fields."""

    def fields(self, commands_rad: RealArray) -> tuple[ComplexArray, ComplexArray]:
        """The dominant and cross fields."""

    def jacobian(self, command_rad: RealArray) -> ComplexArray:
        """r × N: the dominant field's derivative by the first mirror's commands, in `basis`."""

    def cross_jacobian(self, command_rad: RealArray) -> ComplexArray:
        """The same for the cross field."""

    def jacobians(self, command_rad: RealArray) -> list[ComplexArray]:
        """`jacobian`, and then that of a second mirror if it is commanded."""


@dataclass(frozen=True)
class MatrixModel:
    """The paper's form: E = D · exp(jc)."""

    dominant: ComplexArray
    cross: ComplexArray
    pixels: IntegerArray

    @cached_property
    def basis(self) -> ComplexArray:
        return column_basis([self.dominant, self.cross])

    @cached_property
    def _reduced_dominant(self) -> ComplexArray:
        return np.asarray(self.basis.conj().T @ self.dominant)

    def fields(self, commands_rad: RealArray) -> tuple[ComplexArray, ComplexArray]:
        phasors = phasor(commands_rad)
        return phasors @ self.dominant.T, phasors @ self.cross.T

    def jacobian(self, command_rad: RealArray) -> ComplexArray:
        return self._reduced_dominant * (1j * phasor(command_rad))

    def cross_jacobian(self, command_rad: RealArray) -> ComplexArray:
        return np.asarray(self.basis.conj().T @ self.cross * (1j * phasor(command_rad)))

    def jacobians(self, command_rad: RealArray) -> list[ComplexArray]:
        return [self.jacobian(command_rad)]


@dataclass(frozen=True)
class PropagatedModel:
    """The same linear operator kept as its factors, which suits a face sheet: E = D · exp(j A c)."""

    coronagraph: Coronagraph
    mirror: MirrorGeometry
    detector: DetectorGeometry
    pixels: IntegerArray
    actuation: Actuation
    second: SecondMirror | None = None

    @cached_property
    def _to_pixels(self) -> PixelTransform:
        return PixelTransform(self.detector, self.pixels, self.coronagraph.coordinates)

    @cached_property
    def basis(self) -> ComplexArray:
        from scipy.sparse.linalg import LinearOperator

        # Whatever the mirrors do, a field in the hole is the transform of light inside the Lyot stop. With
        # its opposite points added, Hartley's real transform spans the same, for a quarter of the work.
        stop = np.abs(self.coronagraph.exit[0, 0])
        stop = np.maximum(stop, stop[::-1, ::-1])

        def hartley(columns: RealArray) -> RealArray:
            fields = self._to_pixels(columns.T.reshape(-1, *stop.shape) * stop)
            return np.asarray((fields.real + fields.imag).T)

        operator = LinearOperator((len(self.pixels), stop.size), hartley, matmat=hartley, dtype=float)
        return column_basis([operator]).astype(complex)

    def with_screens(self, pupil: ComplexArray, lyot: ComplexArray) -> "PropagatedModel":
        """This model with factors that multiply the beam before the mirrors, and after the focal mask."""
        optics = self.coronagraph
        return replace(self, coronagraph=replace(optics, beam=optics.beam * pupil, exit=optics.exit * lyot))

    def passage(self, command_rad: RealArray, beam: ComplexArray | None = None) -> Passage:
        """Over the mirrors. By default, of the coronagraph's own beam."""
        first_rad, second_rad = np.split(command_rad, [self.actuation.gains.size])
        beam = self.coronagraph.beam if beam is None else beam
        first = self.mirror.field(self.actuation.heights_rad(first_rad))
        if not second_rad.size:
            return Passage(beam, first)
        assert self.second
        return Passage(beam, first, self.second, self.second.actuation.heights_rad(second_rad))

    def fields(self, commands_rad: RealArray) -> tuple[ComplexArray, ComplexArray]:
        fields = side_by_side(
            lambda one: self._to_pixels(self.coronagraph.lyot_fields(self.passage(one).field)),
            commands_rad.reshape(-1, commands_rad.shape[-1]),
        )
        dominant, cross = np.stack(fields, axis=1).reshape(2, *commands_rad.shape[:-1], -1)
        return dominant, cross

    def jones_fields(self, command_rad: RealArray, screens: Iterable[ComplexArray]) -> ComplexArray:
        """[screen, out, in, M]: all four fields, with each Jones screen in turn just behind the mirrors."""
        optics = self.coronagraph
        entrance = optics.entrance_jones * self.passage(command_rad).field
        masked = (optics.mask.apply(jones.multiply(entrance, screen)) for screen in screens)
        return np.array([self._to_pixels(jones.multiply(optics.exit, each)) for each in masked])

    def scattered_fields(
        self, command_rad: RealArray, before: ComplexArray, after: ComplexArray
    ) -> ComplexArray:
        """[K, M]: the cross field from small shares [K, y, x] of x that turn to y, first and last of all."""
        optics = self.coronagraph
        # The optics' retardance lies between the two.
        as_x, as_y = (
            optics.exit[axis, axis]
            * optics.mask.apply(
                optics.entrance_jones[axis, axis] * self.passage(command_rad.ravel(), beam).field
            )
            for axis, beam in enumerate((optics.beam, optics.beam * before))
        )
        return self._to_pixels(as_y + as_x * after)

    def matrices(self) -> MatrixModel:
        """Dx and Dy of the first mirror's unturned, unit-gain influence functions.

        They are built in single precision, which gives each field to about a part in a million; behind a
        phase mask, to the tolerance of `basis`. The measurement needs its probe fields to a part in 10,000.
        """
        optics = self.coronagraph
        if isinstance(optics.mask, Occulter):
            matrices = hole_matrices(
                list(optics.entrance[:, 0].astype(np.complex64)),
                optics.mask,
                [list(row) for row in optics.exit.astype(np.complex64)],
                self._to_pixels,
                self.mirror.bases,
            )
            if self.mirror.orientation != "identity":
                matrices = [matrix[:, np.argsort(self.mirror.device_index)] for matrix in matrices]
        else:
            mirror, beam = replace(self.mirror, rotation_rad=0.0), optics.beam.astype(np.complex64)
            matrices = [
                self.basis
                @ np.vstack(
                    [mirror.interpolate_adjoint(each * beam) for each in self._responses(axis, (0, 1))]
                )
                for axis in range(2)
            ]
        dominant, cross = (self.actuation.spread(matrix.astype(complex)) for matrix in matrices)
        return MatrixModel(dominant, cross, self.pixels)

    def jacobian(self, command_rad: RealArray) -> ComplexArray:
        return self._differentiate(command_rad, self._dominant_responses, 1)[0]

    def cross_jacobian(self, command_rad: RealArray) -> ComplexArray:
        return self._differentiate(command_rad, self._responses(1, (0, 1)), 1)[0]

    def jacobians(self, command_rad: RealArray) -> list[ComplexArray]:
        count = 1 + (command_rad.size > self.actuation.gains.size)
        return self._differentiate(command_rad, self._dominant_responses, count)

    @cached_property
    def _dominant_responses(self) -> list[ComplexArray]:
        """Kept, since no command changes them. The path through y and back to x is 1e-5 of the direct one."""
        return list(self._responses(0, (0,)))

    def _responses(self, output_axis: int, inner_axes: tuple[int, ...]) -> Iterator[ComplexArray]:
        """[mode, y, x], a few at a time: what each sample behind the mirrors adds to each of `basis`.

        The modes are propagated backwards, since there are far fewer of them than actuators.
        """
        optics, pixels = self.coronagraph, self._to_pixels
        rows, columns = (each.T.astype(np.complex64) for each in (pixels.rows, pixels.columns))
        exits, entrances = (
            each.astype(np.complex64) for each in (optics.exit[output_axis], optics.entrance_jones[:, 0])
        )
        for start in range(0, self.basis.shape[1], _MODES_AT_ONCE):
            modes = self.basis.T[start : start + _MODES_AT_ONCE]
            images = np.zeros((len(modes), rows.shape[1], columns.shape[1]), np.complex64)
            images[:, pixels.row_index, pixels.column_index] = modes.conj()
            lyot = transform(rows, images, columns)
            yield np.sum(
                [optics.mask.transposed.apply(lyot * exits[axis]) * entrances[axis] for axis in inner_axes],
                axis=0,
            )

    def _differentiate(
        self, command_rad: RealArray, responses: Iterable[ComplexArray], count: int
    ) -> list[ComplexArray]:
        """By the commands of this many mirrors."""
        beam, factors = self.coronagraph.beam.astype(np.complex64), np.ones(1)
        passage = self.passage(command_rad, beam)
        if self.mirror.surface == "phasor":
            passage, factors = Passage(beam, factors), phasor(self.actuation.heights_rad(command_rad))
        mirrors = [(self.mirror, self.actuation)]
        mirrors += [(self.second.geometry, self.second.actuation)] if self.second and count > 1 else []

        def by_heights(modes: ComplexArray) -> list[ComplexArray]:
            pairs = zip(mirrors, passage.slopes(modes), strict=False)
            return [geometry.interpolate_adjoint(slope) for (geometry, _), slope in pairs]

        blocks = zip(*side_by_side(by_heights, responses), strict=True)
        commands_rad = np.split(command_rad, [self.actuation.gains.size])
        return [
            actuation.chain(np.vstack(rows) * (1j * factors), own_rad)
            for (_, actuation), rows, own_rad in zip(mirrors, blocks, commands_rad, strict=False)
        ]
