"""A Jones pupil's errors, and figures for its terms."""

from dataclasses import replace

import numpy as np

from labctl.arrays import ComplexArray, RealArray
from labctl.optics.propagation import fourier_matrix, transform
from labctl.sensing.fields import complex_noise, intensity, rough_surfaces
from labctl.sensing.retrieval.jones_pupil import TERMS, JonesPupil, in_sigmas, series_basis, terms_of
from labctl.sensing.retrieval.polarizer_maps import PolarizerMaps

#: The shares of the fitted optics' error that all poses have in common, as a rough screen and as one complex
#: factor. They multiply a whole map, and so show in no residual.
_ROUGH_SHARE, _COMMON_SHARE = 0.25, 0.5
#: Figures for a whole term count frequencies up to this many cycles across the pupil.
FIGURE_CYCLES = 10


def with_common_errors(pupil: JonesPupil, field_error: float) -> JonesPupil:
    """With draws that also hold the errors that the fitted optics give every pose alike."""
    (count, _, _, modes), generator = pupil.draws.shape, np.random.default_rng(0)
    basis = series_basis(pupil.coordinates, modes)
    # The terms also change the dominant field as the polarizers turn, which the fitted optics follow in part.
    field_error = float(np.hypot(field_error, rms_seen(pupil, pupil.terms).max() / 2))
    rough = rough_surfaces(generator, np.arange(modes) / 2, (count, 1))
    factors = _ROUGH_SHARE * basis @ rough @ basis.T + _COMMON_SHARE * complex_noise(
        generator, (count, 1, 1, 1)
    )
    uneven = pupil.terms - pupil.terms[:, pupil.seen].mean(axis=1)[:, None, None]
    errors = basis.T @ (field_error * factors * uneven) @ basis / pupil.seen.size
    return replace(pupil, draws=(pupil.draws + errors).astype(np.complex64))


def flattened(pupil: JonesPupil, maps: ComplexArray, without_tilt: bool = False) -> ComplexArray:
    """Maps [..., y, x] without their piston, and 0 where they are not seen."""
    line, seen = pupil.coordinates, pupil.seen
    planes = np.array([np.ones(seen.shape), *np.meshgrid(line, line)])[: 3 if without_tilt else 1]
    return np.asarray(
        seen * (maps - np.tensordot(maps[..., seen] @ np.linalg.pinv(planes[:, seen]), planes, 1))
    )


def _low_waves(pupil: JonesPupil, maps: ComplexArray, without_tilt: bool) -> ComplexArray:
    cycles = np.arange(-2 * FIGURE_CYCLES, 2 * FIGURE_CYCLES + 1) / 2
    waves = fourier_matrix(cycles, pupil.coordinates)
    inside = np.hypot(cycles, cycles[:, None]) <= FIGURE_CYCLES
    return np.ascontiguousarray(transform(waves, flattened(pupil, maps, without_tilt), waves)[..., inside])


def rms_seen(pupil: JonesPupil, maps: ComplexArray, without_tilt: bool = False) -> RealArray:
    """Of `flattened` maps, up to `FIGURE_CYCLES`."""
    power = intensity(_low_waves(pupil, maps, without_tilt)).sum(axis=-1)
    return np.asarray(np.sqrt(power / (4 * pupil.seen.size * pupil.seen.sum())))


def term_figures(pupil: JonesPupil) -> list[dict[str, float]]:
    """Each term's rms and that of its error: without piston, and without tilt too."""
    figures = {}
    for ending, without_tilt in (("", False), ("_without_tilt", True)):
        figures[f"rms{ending}"] = rms_seen(pupil, pupil.terms, without_tilt)
        figures[f"sigma{ending}"] = np.sqrt(
            np.mean(rms_seen(pupil, pupil.term_errors, without_tilt) ** 2, axis=0)
        )
    return [{name: float(values[index]) for name, values in figures.items()} for index in range(len(TERMS))]


def plate_figures(pupil: JonesPupil, maps: PolarizerMaps) -> list[dict[str, float]]:
    """Each polarizer's rms and that of its error, without piston or tilt, and its centre in beam widths."""
    sizes = rms_seen(pupil, maps.in_beam(pupil.coordinates)[:, :, 0], without_tilt=True)
    return [
        {
            "rms": rms[0],
            "sigma": np.sqrt(np.mean(rms[1:] ** 2)),
            "centre_x": centre.real,
            "centre_y": centre.imag,
        }
        for rms, centre in zip(sizes, maps.centres, strict=True)
    ]


def score_jones(pupil: JonesPupil, true_matrices: ComplexArray) -> dict[str, object]:
    """Against the true Jones pupil on the same grid."""
    true = terms_of(true_matrices)
    errors = pupil.terms - true
    whole, rest = (rms_seen(pupil, errors, tilt) / rms_seen(pupil, true, tilt) for tilt in (False, True))
    # Images hardly show where the aperture lies, so the maps may be a little aside.
    slopes = np.array(np.gradient(true, pupil.coordinates, pupil.coordinates, axis=(1, 2)))
    along, seen = (_low_waves(pupil, each, without_tilt=True) for each in (slopes, errors))
    aside = np.linalg.lstsq(along.reshape(2, -1).view(float).T, seen.ravel().view(float))[0]
    centred = rms_seen(pupil, errors - np.tensordot(aside, slopes, 1), True) / rms_seen(pupil, true, True)
    pulls = in_sigmas(pupil.zernikes(errors)[:, 1:], pupil.zernike_sigmas[:, 1:])
    return {
        "jones_relative_error": float(whole.max()),
        "jones_error_without_tilt": float(rest.max()),
        "jones_error_over_sigma": float(np.sqrt(np.mean(pulls**2))),
        "jones_errors": {
            name: {
                "relative": float(whole[index]),
                "without_tilt": float(rest[index]),
                "centred": float(centred[index]),
                "over_sigma": float(np.sqrt(np.mean(pulls[:, index] ** 2))),
            }
            for index, name in enumerate(TERMS)
        },
    }
