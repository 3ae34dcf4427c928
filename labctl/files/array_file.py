"""Finds a named array in a file. Its content says which format it has, not its extension."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Literal

from labctl.arrays import ComplexArray, IntegerArray
from labctl.errors import InputError
from labctl.files.access import require_file
from labctl.files.numbers import read_numbers
from labctl.files.numpy_file import NotNumbersError, open_npy, open_npz
from labctl.files.stored_array import StoredArray, shape_text

Format = Literal["npy", "npz", "mat", "hdf5", "fits", "tiff", "png"]
_SIGNATURES: dict[bytes, Format] = {
    b"\x93NUMPY": "npy",
    b"PK": "npz",
    b"MATLAB": "mat",
    b"\x89HDF": "hdf5",
    b"\x89PNG": "png",
    **dict.fromkeys([b"SIMPLE", b"\x1f\x8b", b"BZh"], "fits"),
    **dict.fromkeys([b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"], "tiff"),
}
_PART_NAMES = (("RE", "IM"), ("REAL", "IMAG"))


def detect_format(path: Path) -> Format | None:
    require_file(path)
    with path.open("rb") as stream:
        start = stream.read(32)
    if start[:1] == b"\x80" and start[1:2] in (b"\x02", b"\x03", b"\x04", b"\x05"):
        raise InputError(f"{path} is a pickle, which could run code when read. Save it with numpy.save.")
    if start.startswith((b"# Created by Octave", b"Octave-1")):
        raise InputError(f"{path} is in Octave's own format. Save it with `save -v7`.")
    return next((name for signature, name in _SIGNATURES.items() if start.startswith(signature)), None)


class ArrayFile:
    """Names are matched in any letter case. The one array of a `.npy` file has the empty name."""

    def __init__(self, path: Path, *, fits_axes_if_complex: Sequence[int] = ()) -> None:
        """A FITS image with that many axes, after a first one of length 2, holds real and imaginary parts."""
        self.path = path
        self._openers: dict[str, Callable[[], StoredArray]] = {}
        match detect_format(path):
            case "npy":
                self._add("", partial(open_npy, path))
            case "npz":
                for name, opener in open_npz(path).items():
                    self._add(name, opener)
            case "mat":
                from labctl.files.mat_file import open_mat

                self._add_mat(open_mat(path))
            case "hdf5":
                from labctl.files.hdf5_file import open_hdf5

                for name in (arrays := open_hdf5(path)):
                    self._add(name, partial(arrays.__getitem__, name))
            case "png":
                from labctl.files.png_file import open_png

                self._add("", partial(open_png, path))
            case "tiff":
                from labctl.files.tiff_file import list_tiff_images

                for image in list_tiff_images(path):
                    self._add(f"image {image.index}", image.whole)
            case "fits":
                self._add_fits(fits_axes_if_complex)
            case None:
                self._add("", partial(read_numbers, path))

    @property
    def names(self) -> list[str]:
        return list(self._openers)

    def get(self, *names: str) -> StoredArray | None:
        found = [name for name in names if name in self._openers]
        if len(found) > 1:
            raise InputError(f"{self.path} holds both {found[0]} and {found[1]}. Keep one.")
        return self._openers[found[0]]() if found else None

    def find(self, *names: str, unlike: Sequence[str] = ()) -> StoredArray:
        """The array of one of these names, or else the file's only one, unless that is named in `unlike`."""
        if (named := self.get(*names)) is not None:
            return named
        others = [name for name in self._openers if name != "pixels"]
        if len(others) == 1 and others[0] not in unlike:
            return self._openers[others[0]]()
        raise InputError(
            f"{self.path}: {names[0]}: no array has this name. The file holds: "
            f"{', '.join(self.names) or 'nothing'}."
        )

    def numeric_arrays(self) -> dict[str, StoredArray]:
        """Less the notes that may be saved beside them. If there is nothing else, their error is raised."""
        arrays, errors = {}, []
        for name, opener in self._openers.items():
            try:
                arrays[name] = opener()
            except NotNumbersError as error:
                errors.append(error)
        if errors and not any(len(array.shape) > 1 for array in arrays.values()):
            raise errors[0]
        return arrays

    def _add_mat(self, arrays: dict[str, StoredArray]) -> None:
        # Where everything is in one struct, its fields stand for variables.
        is_one_struct = len({name.partition(".")[0] for name in arrays}) == 1
        for name in arrays:
            self._add(name.split(".", is_one_struct)[-1], partial(arrays.__getitem__, name))

    def _add(self, name: str, opener: Callable[[], StoredArray]) -> None:
        if name.lower() in self._openers:
            raise InputError(f"{self.path}: {name}: two arrays have this name. Keep one.")
        self._openers[name.lower()] = opener

    def _add_fits(self, axes_if_complex: Sequence[int]) -> None:
        from labctl.files.fits_file import fits_array, list_fits_images

        for image in list_fits_images(self.path):
            name, array = image.name or f"extension {image.index}", partial(fits_array, self.path, image)
            if image.shape[0] == 2 and len(image.shape) - 1 in axes_if_complex and name != "PIXELS":
                self._add(name, partial(_joined, image.label, partial(array, 0), partial(array, 1)))
            else:
                self._add(name, array)
        for name in self.names:
            stem, separator, part = name.rpartition("_")
            for real, imaginary in _PART_NAMES:
                partner = f"{stem}{separator}{imaginary.lower()}"
                if part == real.lower() and partner in self._openers:
                    label = f"{self.path}: {name.upper()}, {partner.upper()}"
                    self._add(
                        stem, partial(_joined, label, self._openers.pop(name), self._openers.pop(partner))
                    )


def _joined(
    label: str, open_real: Callable[[], StoredArray], open_imaginary: Callable[[], StoredArray]
) -> StoredArray:
    real, imaginary = open_real(), open_imaginary()
    if real.shape != imaginary.shape or real.is_complex:
        raise InputError(
            f"{label}: the real part is {shape_text(real.shape)} and the imaginary part "
            f"{shape_text(imaginary.shape)}. They must be plain images of one shape."
        )

    def reader(rows: IntegerArray | None) -> ComplexArray:
        values = real.reader(rows).astype(complex)
        values.imag = imaginary.reader(rows)
        return values

    return StoredArray(label, real.shape, True, reader)


def require_complex(array: StoredArray) -> None:
    """A real array is most often an amplitude or an intensity, saved in place of the field."""
    if not array.is_complex:
        raise InputError(
            f"{array.label}: real, where a complex field is needed. Save a complex array; in FITS, "
            "give it a first axis of length 2 (real, imaginary), or extensions NAME_RE and NAME_IM."
        )
