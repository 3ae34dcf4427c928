"""Models of the fields in a hole. Commands are in radians, [..., N]; fields in √contrast, [..., M]."""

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
        """r × N: the dominant field's derivative, in `basis`."""

    def cross_jacobian(self, command_rad: RealArray) -> ComplexArray:
        """The same for the cross field."""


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


@dataclass(frozen=True)
class PropagatedModel:
    """The same linear operator kept as its factors, which suits a face sheet: E = D · exp(j A c)."""

    coronagraph: Coronagraph
    mirror: MirrorGeometry
    detector: DetectorGeometry
    pixels: IntegerArray
    actuation: Actuation

    @cached_property
    def _to_pixels(self) -> PixelTransform:
        return PixelTransform(self.detector, self.pixels, self.coronagraph.coordinates)

    @cached_property
    def basis(self) -> ComplexArray:
        # Whatever the mirror does, a field in the hole is the transform of light inside the Lyot stop.
        count = self.coronagraph.coordinates.size
        modes = []
        for matrix, index in (
            (self._to_pixels.rows, self._to_pixels.row_index),
            (self._to_pixels.columns, self._to_pixels.column_index),
        ):
            vectors, strengths, _ = np.linalg.svd(matrix / np.sqrt(count), full_matrices=False)
            modes.append((vectors * strengths)[index][:, strengths > 1e-6 * strengths[0]])
        return column_basis([(modes[0][:, :, None] * modes[1][:, None, :]).reshape(len(self.pixels), -1)])

    def with_screens(self, pupil: ComplexArray, lyot: ComplexArray) -> "PropagatedModel":
        """This model with factors that multiply the beam before and after the focal mask."""
        optics = self.coronagraph
        return replace(
            self, coronagraph=replace(optics, entrance=optics.entrance * pupil, exit=optics.exit * lyot)
        )

    def fields(self, commands_rad: RealArray) -> tuple[ComplexArray, ComplexArray]:
        commands = self.actuation.heights_rad(commands_rad).reshape(-1, commands_rad.shape[-1])
        fields = side_by_side(
            lambda one: self._to_pixels(self.coronagraph.lyot_fields(self.mirror.field(one))), commands
        )
        dominant, cross = np.stack(fields, axis=1).reshape(2, *commands_rad.shape[:-1], -1)
        return dominant, cross

    def jones_fields(self, command_rad: RealArray, screens: Iterable[ComplexArray]) -> ComplexArray:
        """[screen, out, in, M]: all four fields, with each Jones screen in turn ahead of the optics."""
        optics = self.coronagraph
        entrance = optics.entrance * self.mirror.field(self.actuation.heights_rad(command_rad))
        masked = (optics.mask.apply(jones.multiply(entrance, screen)) for screen in screens)
        return np.array([self._to_pixels(jones.multiply(optics.exit, each)) for each in masked])

    def scattered_fields(
        self, command_rad: RealArray, before: ComplexArray, after: ComplexArray
    ) -> ComplexArray:
        """[K, M]: what small factors [K, y, x] before and after the focal mask add to the dominant field."""
        optics = self.coronagraph
        beam = optics.entrance[0, 0] * self.mirror.field(self.actuation.heights_rad(command_rad.ravel()))
        return self._to_pixels(
            optics.exit[0, 0] * (optics.mask.apply(beam * before) + optics.mask.apply(beam) * after)
        )

    def matrices(self) -> MatrixModel:
        """Dx and Dy of the mirror's unturned, unit-gain influence functions.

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
            mirror = replace(self.mirror, rotation_rad=0.0)
            matrices = [
                self.basis
                @ np.vstack([mirror.interpolate_adjoint(each) for each in self._responses(axis, (0, 1))])
                for axis in range(2)
            ]
        dominant, cross = (self.actuation.spread(matrix.astype(complex)) for matrix in matrices)
        return MatrixModel(dominant, cross, self.pixels)

    def jacobian(self, command_rad: RealArray) -> ComplexArray:
        return self._differentiate(command_rad, self._dominant_responses)

    def cross_jacobian(self, command_rad: RealArray) -> ComplexArray:
        return self._differentiate(command_rad, self._responses(1, (0, 1)))

    @cached_property
    def _dominant_responses(self) -> list[ComplexArray]:
        """Kept, since no command changes them. The path through y and back to x is 1e-5 of the direct one."""
        return list(self._responses(0, (0,)))

    def _responses(self, output_axis: int, inner_axes: tuple[int, ...]) -> Iterator[ComplexArray]:
        """[mode, y, x], a few at a time: what each sample of the mirror's field adds to each of `basis`.

        The modes are propagated backwards, since there are far fewer of them than actuators.
        """
        optics, pixels = self.coronagraph, self._to_pixels
        rows, columns = (each.T.astype(np.complex64) for each in (pixels.rows, pixels.columns))
        exits, entrances = (
            each.astype(np.complex64) for each in (optics.exit[output_axis], optics.entrance[:, 0])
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

    def _differentiate(self, command_rad: RealArray, responses: Iterable[ComplexArray]) -> ComplexArray:
        mirror, phases = self.mirror, self.actuation.heights_rad(command_rad)
        sheet, factors = (
            (np.ones(1), phasor(phases)) if mirror.surface == "phasor" else (mirror.field(phases), np.ones(1))
        )
        sheet = sheet.astype(np.complex64)
        matrix = np.vstack(side_by_side(lambda each: mirror.interpolate_adjoint(each * sheet), responses))
        return self.actuation.chain(matrix * (1j * factors), command_rad)
