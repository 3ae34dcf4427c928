"""A measured Jones pupil, with draws from its posterior, and the figures that follow from it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from labctl.arrays import BooleanArray, ComplexArray, RealArray
from labctl.optics import jones
from labctl.optics.models import PropagatedModel
from labctl.optics.propagation import centred_grid
from labctl.optics.zernike import zernike_fit
from labctl.sensing.checks import Check

#: The polarization aberrations, in the order of every array of three.
TERMS = ("Jyx", "Jxy", "Jxx-Jyy")
ZERNIKES = 22


def series_basis(coordinates: RealArray, modes: int) -> RealArray:
    """samples × modes: cosines with unit rms across the aperture's width."""
    basis = np.sqrt(2) * np.cos(np.pi * np.outer(coordinates + 0.5, np.arange(modes)))
    basis[:, 0] = 1
    return np.asarray(basis)


def screen_of(series: ComplexArray, coordinates: RealArray) -> ComplexArray:
    """[out, in, y, x] from the three terms' cosine series. Jxx is 1, since the scalar optics hold it."""
    basis = series_basis(coordinates, series.shape[-1])
    yx, xy, difference = basis @ series @ basis.T
    # Each orientation measures its cross light against its own dominant light, so Jxy is relative to Jyy.
    yy = (2 - difference) / (2 + difference)
    return np.array([[np.ones_like(yx), xy * yy], [yx, yy]])


def with_polarization(model: PropagatedModel, series: ComplexArray) -> PropagatedModel:
    """The model, with these terms between its mirrors and its focal mask."""
    optics = model.coronagraph
    entrance = jones.multiply(optics.entrance_jones, screen_of(series, optics.coordinates))
    return replace(model, coronagraph=replace(optics, entrance_jones=entrance))


def without_scalar(matrices: ComplexArray) -> ComplexArray:
    """Jones matrices [out, in, ...] over the mean of their diagonal."""
    return np.asarray(2 * matrices / (matrices[0, 0] + matrices[1, 1]))


def terms_of(matrices: ComplexArray) -> ComplexArray:
    (xx, xy), (yx, yy) = without_scalar(matrices)
    return np.array([yx, xy, xx - yy])


def pauli_parts(terms: ComplexArray) -> ComplexArray:
    """Diattenuation + j · retardance, to first order: between x and y, ±45°, and the circular states."""
    yx, xy, difference = terms
    return np.array([difference, yx + xy, 1j * (xy - yx)])


@dataclass(frozen=True)
class JonesPupil:
    """Maps are on a square grid that spans the aperture's width."""

    wavelength_m: float
    #: [out, in, y, x]: the whole train, as the bench file has it.
    designed: ComplexArray
    #: [y, x]: where light passes both the aperture and the Lyot stop.
    seen: BooleanArray
    #: 3 × modes × modes: the cosine series of the terms' departures from the design.
    series: ComplexArray
    #: Draws × the same, of their errors.
    draws: ComplexArray
    checks: tuple[Check, ...] = ()

    @property
    def coordinates(self) -> RealArray:
        return centred_grid(len(self.seen), 1 / len(self.seen))

    def _matrices(self, series: ComplexArray) -> ComplexArray:
        return without_scalar(jones.multiply(self.designed, screen_of(series, self.coordinates)))

    @cached_property
    def matrices(self) -> ComplexArray:
        """[out, in, y, x], with the scalar aberration divided out."""
        return self._matrices(self.series)

    @cached_property
    def terms(self) -> ComplexArray:
        return terms_of(self.matrices)

    @cached_property
    def term_errors(self) -> ComplexArray:
        """[draw, 3, y, x]."""
        return np.array([terms_of(self._matrices(self.series + each)) - self.terms for each in self.draws])

    @cached_property
    def _zernike_weights(self) -> RealArray:
        return zernike_fit(ZERNIKES, self.coordinates, self.seen)

    def zernikes(self, maps: ComplexArray) -> ComplexArray:
        """[..., ZERNIKES] of maps [..., y, x], from the part of them that is seen."""
        return np.tensordot(maps, self._zernike_weights, ((-2, -1), (1, 2)))

    @cached_property
    def zernike_sigmas(self) -> ComplexArray:
        """3 × ZERNIKES, as `sigmas_of` gives them. The pistons are not measured, and have NaN."""
        sigmas = sigmas_of(self.zernikes(self.term_errors))
        sigmas[:, 0] = complex(np.nan, np.nan)
        return sigmas

    def beam_shifts(self, terms: ComplexArray) -> RealArray:
        """3 × (y, x), in λ/D: how far apart the images of each pair of `pauli_parts` lie."""
        y, x = (each[self.seen] for each in np.meshgrid(self.coordinates, self.coordinates, indexing="ij"))
        retardance = pauli_parts(terms).imag[:, self.seen]
        return np.asarray(np.linalg.lstsq(np.c_[y, x, np.ones(y.size)], retardance.T)[0][:2].T / (2 * np.pi))


def sigmas_of(errors: ComplexArray) -> ComplexArray:
    """Over the first axis: the rms of the real parts, plus j times that of the imaginary parts."""
    return np.asarray(
        np.sqrt(np.mean(errors.real**2, axis=0)) + 1j * np.sqrt(np.mean(errors.imag**2, axis=0))
    )


def in_sigmas(differences: ComplexArray, sigmas: ComplexArray) -> RealArray:
    """[real or imaginary, ...]."""
    return np.array([differences.real / sigmas.real, differences.imag / sigmas.imag])
