"""jones.fits, which `optics.jones_pupil` reads, and the table of its Zernike coefficients."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from labctl.arrays import BooleanArray, ComplexArray
from labctl.errors import RecordError
from labctl.optics.zernike import noll_orders
from labctl.records.atomic import check_version, write_bytes
from labctl.records.fits import Cards, Image, read_images, write_images
from labctl.records.folder import RunFolder
from labctl.sensing.retrieval.jones_pupil import TERMS, ZERNIKES, JonesPupil, sigmas_of

FORMAT_VERSION = 1


@dataclass(frozen=True)
class StoredZernikes:
    wavelength_m: float
    #: [y, x]: the part of the pupil that they were fitted to.
    seen: BooleanArray
    #: Terms × modes, as `JonesPupil` has them.
    coefficients: ComplexArray
    sigmas: ComplexArray


def write_jones(folder: RunFolder, pupil: JonesPupil, cards: Cards) -> None:
    count, coefficients = len(pupil.seen), pupil.zernikes(pupil.terms)
    primary = {
        **cards,
        "FORMATV": (FORMAT_VERSION, "labctl format version"),
        "WAVELEN": (pupil.wavelength_m, "[m] centre of the band"),
    }
    axes: dict[str, tuple[object, str]] = {}
    for axis, name in ((1, "X"), (2, "Y")):
        axes[f"CTYPE{axis}"] = (name, "in widths of the aperture, from its centre")
        axes |= {
            f"CRPIX{axis}": ((count + 1) / 2, ""),
            f"CRVAL{axis}": (0.0, ""),
            f"CDELT{axis}": (1 / count, ""),
        }
    names = ("JXX", "JXY", "JYX", "JYY", "SIGMA_YX", "SIGMA_XY", "SIGMA_DIFFERENCE")
    maps = (*pupil.matrices.reshape(4, count, count), *sigmas_of(pupil.term_errors))
    arrays = [(name, values, axes) for name, values in zip(names, maps, strict=True)]
    arrays += [("ZERNIKE", coefficients, {}), ("SIGMA_ZERNIKE", pupil.zernike_sigmas, {})]
    images = [
        Image(f"{name}_{ending}", part, own)
        for name, values, own in arrays
        for ending, part in (("RE", values.real), ("IM", values.imag))
    ]
    seen = Image("SEEN", pupil.seen.astype(np.uint8), axes)
    write_images(folder.jones_path, [Image("", None, primary), *images, seen])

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
