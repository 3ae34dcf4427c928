"""jones.fits, which `optics.jones_pupil` reads, the table of its Zernike modes, and polarizers.fits.

Each array has an extension `_RE` and an extension `_IM`, and maps span the aperture's width. Each of several
bands has its own `jones-NNNnm.fits` and `zernikes-NNNnm.csv`.

- `jones.fits`: `JXX`, `JXY`, `JYX` and `JYY`, divided by (Jxx + Jyy) / 2, as `optics.jones_pupil` reads them.
  Then `SIGMA_YX`, `SIGMA_XY`, `SIGMA_DIFFERENCE`, `ZERNIKE` and `SIGMA_ZERNIKE`; and the real `SEEN`, which
  is 0 where the Lyot stop hides the pupil.
- `zernikes.csv`: Noll's Z2 to Z22 of each term, with σ. They have unit rms on the circle that spans the
  aperture, and are fitted where it is seen.
- `polarizers.fits`: `FIRST`, `ANALYZER`, `SIGMA_FIRST` and `SIGMA_ANALYZER`, as the maps lie when the pair is
  crossed as usual. Each is the share of the dominant field that it adds to the cross field. Their means are
  not measured.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from labctl.arrays import BooleanArray, ComplexArray, RealArray
from labctl.errors import RecordError
from labctl.optics.propagation import centred_grid
from labctl.optics.zernike import noll_orders
from labctl.records.atomic import check_version, write_bytes
from labctl.records.fits import Cards, Image, read_images, write_images
from labctl.records.folder import RunFolder
from labctl.sensing.retrieval.jones_pupil import TERMS, ZERNIKES, JonesPupil, sigmas_of
from labctl.sensing.retrieval.polarizer_maps import PolarizerMaps

FORMAT_VERSION = 1
_SAMPLES_ACROSS = 128


@dataclass(frozen=True)
class StoredZernikes:
    wavelength_m: float
    #: [y, x]: the part of the pupil that they were fitted to.
    seen: BooleanArray
    #: Terms × modes, as `JonesPupil` has them.
    coefficients: ComplexArray
    sigmas: ComplexArray


def _primary(cards: Cards, wavelength_m: float) -> Image:
    own = {
        "FORMATV": (FORMAT_VERSION, "labctl format version"),
        "WAVELEN": (wavelength_m, "[m] centre of the band"),
    }
    return Image("", None, {**cards, **own})


def _axes(line: RealArray) -> dict[str, tuple[object, str]]:
    axes: dict[str, tuple[object, str]] = {}
    for axis, name in ((1, "X"), (2, "Y")):
        axes[f"CTYPE{axis}"] = (name, "in widths of the aperture, from its centre")
        axes |= {
            f"CRPIX{axis}": ((line.size + 1) / 2, ""),
            f"CRVAL{axis}": (0.0, ""),
            f"CDELT{axis}": (float(line[1] - line[0]), ""),
        }
    return axes


def _parts(name: str, values: ComplexArray, cards: Cards) -> list[Image]:
    return [Image(f"{name}_RE", values.real, cards), Image(f"{name}_IM", values.imag, cards)]


def write_polarizers(folder: RunFolder, maps: PolarizerMaps, cards: Cards) -> None:
    line = centred_grid(_SAMPLES_ACROSS, 1 / _SAMPLES_ACROSS)
    images = [_primary(cards, maps.wavelength_m)]
    for name, own, centre in zip(
        ("FIRST", "ANALYZER"), maps.in_beam(line)[:, :, 0], maps.centres, strict=True
    ):
        about = "the point about which it turns, in widths"
        axes = _axes(line) | {"CENTREX": (centre.real, about), "CENTREY": (centre.imag, about)}
        images += _parts(name, own[0], axes) + _parts(f"SIGMA_{name}", sigmas_of(own[1:]), axes)
    write_images(folder.jones_path.with_name(folder.jones_path.name.replace("jones", "polarizers")), images)


def write_jones(folder: RunFolder, pupil: JonesPupil, cards: Cards) -> None:
    axes, coefficients = _axes(pupil.coordinates), pupil.zernikes(pupil.terms)
    names = ("JXX", "JXY", "JYX", "JYY", "SIGMA_YX", "SIGMA_XY", "SIGMA_DIFFERENCE")
    maps = (*pupil.matrices.reshape(4, *pupil.seen.shape), *sigmas_of(pupil.term_errors))
    images = [part for name, values in zip(names, maps, strict=True) for part in _parts(name, values, axes)]
    images += _parts("ZERNIKE", coefficients, {}) + _parts("SIGMA_ZERNIKE", pupil.zernike_sigmas, {})
    seen = Image("SEEN", pupil.seen.astype(np.uint8), axes)
    write_images(folder.jones_path, [_primary(cards, pupil.wavelength_m), *images, seen])

    lines = ["term,noll,radial_order,azimuthal_order,real,real_sigma,imaginary,imaginary_sigma"]
    for name, values, sigmas in zip(TERMS, coefficients, pupil.zernike_sigmas, strict=True):
        for index in range(1, ZERNIKES):
            numbers = (values[index].real, sigmas[index].real, values[index].imag, sigmas[index].imag)
            cells = (name, index + 1, *noll_orders(index + 1), *(f"{each:.6e}" for each in numbers))
            lines.append(",".join(map(str, cells)))
    write_bytes(folder.zernike_path, "\n".join([*lines, ""]).encode())


def read_zernikes(path: Path) -> StoredZernikes:
    units = read_images(path)
    try:
        header = units["PRIMARY"][1]
        check_version(header["FORMATV"], FORMAT_VERSION, path)
        coefficients, sigmas = (
            units[f"{name}_RE"][0] + 1j * units[f"{name}_IM"][0] for name in ("ZERNIKE", "SIGMA_ZERNIKE")
        )
        return StoredZernikes(header["WAVELEN"], units["SEEN"][0] > 0, coefficients, sigmas)
    except KeyError as error:
        raise RecordError(f"{path} lacks {error}, so it is not a jones.fits that labctl measured.") from None
