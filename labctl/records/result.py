"""result.fits and truth.fits: fields as detector images, or as vectors when the pixels are not known.

`result.fits` has images of the whole detector, in √contrast, with NaN outside the hole. Each field has an
extension `_RE` and an extension `_IM`.

- `CROSS`: the cross field. `SIGMA` is its total 1σ, and `STAT_SIGMA` the part due to noise alone.
- `DOMINANT`: the dominant field that the fit used.
- `AS_SEEN`: only if the polarizers' own field was taken out of `CROSS`, the field with it.
- `FLAGS`: the sum of the pixel's flags, as a float. `PIXELS`: the hole's (row, column) pairs.
- `BUDGET`: each term's 1σ, as [term, real or imaginary, row of `PIXELS`].
- `NOTES`: JSON text, with those `terms`, the `tests` and their limits, `assumptions`, `warnings` and
  `angle_errors_deg`.

The primary header has `TRUSTED`, with each reason against it as `DOUBTn`; `MAYCONJ`; `CROSSINT`, `RELSIGMA`,
`POLSHARE`, and the error budget as `ERRNAMn` and `ERRVALn`; and `DATE`, `CREATOR` and `RUNID`. With
`AXESFIT`, the images' `CRPIXn` and `CDELTn` are calibrated values, with the analyzer crossed.
"""

import json
import math
import time
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from labctl.arrays import ComplexArray, IntegerArray, RealArray
from labctl.errors import RecordError
from labctl.optics.detector import DetectorGeometry
from labctl.records.atomic import check_version, plain
from labctl.records.fits import Cards, Image, read_images, utc_text, write_images
from labctl.sensing.checks import Check
from labctl.sensing.regression.estimate import Estimate, Flag, Term
from labctl.version import __version__

FORMAT_VERSION = 1

Shape = tuple[int, int]
_FIELD_UNIT: Cards = {"BUNIT": ("sqrt(contrast)", "field, relative to the unocculted peak")}
_FORMAT: Cards = {
    "FORMATV": (FORMAT_VERSION, "labctl format version"),
    "CREATOR": (f"labctl {__version__}", "software"),
}


class StoredResult(NamedTuple):
    estimate: Estimate
    #: M × 2 (row, column), in the estimate's order.
    pixels: IntegerArray | None
    detector_shape: Shape | None


class StoredTruth(NamedTuple):
    dominant: ComplexArray
    cross: ComplexArray
    pixels: IntegerArray


def _spread(values: RealArray, pixels: IntegerArray | None, shape: Shape | None) -> RealArray:
    if pixels is None:
        return np.asarray(values, np.float64)
    image = np.full(shape or tuple(pixels.max(axis=0) + 1), np.nan)
    image[pixels[:, 0], pixels[:, 1]] = values
    return image


def _images(
    planes: dict[str, RealArray], pixels: IntegerArray | None, shape: Shape | None, axes: Cards | None
) -> list[Image]:
    cards = {**_FIELD_UNIT, **(axes or {})}
    return [Image(name, _spread(values, pixels, shape), cards) for name, values in planes.items()]


def _parts(name: str, field: ComplexArray) -> dict[str, RealArray]:
    # A complex NaN may have an imaginary part of 0, which would read as an answer.
    field = np.where(np.isnan(field), complex(np.nan, np.nan), field)
    return {f"{name}_RE": field.real, f"{name}_IM": field.imag}


def _verdict_cards(estimate: Estimate) -> Cards:
    """What a reader of this file alone needs to quote it."""
    figures = estimate.summary()
    cards: dict[str, tuple[object, str]] = {
        "DATE": (utc_text(time.time())[:19], "UTC time at which this file was made"),
        "TRUSTED": (estimate.is_trusted, "every test of the error bars passed"),
        **{f"DOUBT{number}": (text, "") for number, text in enumerate(estimate.doubts, start=1)},
        "CROSSINT": (figures["cross_contrast"], "[contrast] mean cross intensity"),
        "RELSIGMA": (figures["relative_sigma"], "rms 1 sigma, relative to the field"),
    }
    if estimate.polarizer_share is not None:
        cards["POLSHARE"] = (estimate.polarizer_share, "polarizers' field over bench's, or its limit")
    for number, (name, share) in enumerate(figures["error_budget"].items(), start=1):
        cards[f"ERRNAM{number}"] = (name, "a term of the error budget")
        cards[f"ERRVAL{number}"] = (share, "its part of RELSIGMA, in quadrature")
    return cards


def write_result(
    path: Path,
    estimate: Estimate,
    pixels: IntegerArray | None,
    detector_shape: Shape | None,
    cards: Cards | None = None,
    axes: Cards | None = None,
) -> None:
    fit: Cards = {
        "REDCHISQ": (float(estimate.reduced_chi_square), "deviance for each degree of freedom"),
        "DOF": (int(estimate.degrees_of_freedom), "degrees of freedom"),
        "MODELERR": (float(estimate.model_error), "relative rms error of the probe fields"),
        "MAYCONJ": (estimate.may_be_conjugated, "mirror's sign unsettled: may be conjugated"),
        **_verdict_cards(estimate),
    }
    main = {**_parts("CROSS", estimate.cross), "SIGMA_RE": estimate.sigma_re, "SIGMA_IM": estimate.sigma_im}
    further = {
        "STAT_SIGMA_RE": estimate.statistical_sigma_re,
        "STAT_SIGMA_IM": estimate.statistical_sigma_im,
        **_parts("DOMINANT", estimate.dominant),
        **({} if estimate.as_seen is None else _parts("AS_SEEN", estimate.as_seen)),
    }
    meanings = {f"FLAG{flag.value}": (flag.name, "meaning of this bit") for flag in Flag}
    notes = {
        "warnings": estimate.warnings,
        "angle_errors_deg": np.ravel(estimate.angle_errors_deg).tolist(),
        "terms": [{"name": each.name, "source": each.source} for each in estimate.terms],
        "tests": [plain(asdict(each)) | {"passed": each.passed} for each in estimate.checks],
        "assumptions": estimate.assumptions,
    }
    images = [
        Image("", None, {**_FORMAT, **fit, **(cards or {})}),
        *_images(main, pixels, detector_shape, axes),
        Image(
            "FLAGS",
            _spread(estimate.flags, pixels, detector_shape).astype(np.float32),
            {**meanings, **(axes or {})},
        ),
        *_images(further, pixels, detector_shape, axes),
        Image("NOTES", np.frombuffer(json.dumps(notes).encode(), np.uint8), {"CONTENT": ("JSON text", "")}),
    ]
    if estimate.terms:
        sigmas = np.array([(each.sigma_re, each.sigma_im) for each in estimate.terms], np.float64)
        layout: Cards = {"CONTENT": ("1 sigma: term of NOTES, real or imaginary, row of PIXELS", "")}
        # Ahead of NOTES, so that a file cut short never passes for one without a budget.
        images.insert(-1, Image("BUDGET", sigmas, {**_FIELD_UNIT, **layout}))
    if pixels is not None:
        images.append(Image("PIXELS", pixels.astype(np.int32), {"CONTENT": ("row, column; from 0", "")}))
    write_images(path, images)


def write_truth(
    path: Path,
    truth: StoredTruth,
    detector_shape: Shape,
    cards: Cards | None = None,
    axes: Cards | None = None,
) -> None:
    planes = {**_parts("CROSS", truth.cross), **_parts("DOMINANT", truth.dominant)}
    write_images(
        path,
        [
            Image("", None, {**_FORMAT, **(cards or {})}),
            *_images(planes, truth.pixels, detector_shape, axes),
            Image("PIXELS", truth.pixels.astype(np.int32), {"CONTENT": ("row, column; from 0", "")}),
        ],
    )


class _Planes:
    """The extensions of a result or truth file, as vectors over its pixels."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._units = read_images(path)
        self.header = self._units["PRIMARY"][1]
        check_version(self.header.get("FORMATV"), FORMAT_VERSION, path)
        self.is_image = self.data("CROSS_RE").ndim == 2
        self.pixels = self.data("PIXELS").astype(np.int64) if self.is_image else None

    def has(self, name: str) -> bool:
        return name in self._units

    def data(self, name: str) -> Any:
        if name not in self._units:
            raise RecordError(
                f"{self._path} has no extension {name}: it is cut short, or another kind of file."
            )
        return self._units[name][0]

    def vector(self, name: str) -> Any:
        data = self.data(name)
        return data if self.pixels is None else data[self.pixels[:, 0], self.pixels[:, 1]]

    def field(self, name: str) -> Any:
        return self.vector(f"{name}_RE") + 1j * self.vector(f"{name}_IM")


def _stored_check(stored: dict[str, Any]) -> Check:
    # JSON has no number that is not finite.
    value = math.nan if stored["value"] is None else stored["value"]
    limit = math.inf if stored["limit"] is None else stored["limit"]
    return Check(stored["name"], value, limit, stored["cure"], stored["unit"])


def read_result(path: str | Path) -> StoredResult:
    planes = _Planes(Path(path))
    notes = json.loads(planes.data("NOTES").tobytes())
    estimate = Estimate(
        cross=planes.field("CROSS"),
        sigma_re=planes.vector("SIGMA_RE"),
        sigma_im=planes.vector("SIGMA_IM"),
        statistical_sigma_re=planes.vector("STAT_SIGMA_RE"),
        statistical_sigma_im=planes.vector("STAT_SIGMA_IM"),
        flags=planes.vector("FLAGS").astype(np.int64),
        dominant=planes.field("DOMINANT"),
        reduced_chi_square=planes.header.get("REDCHISQ", np.nan),
        degrees_of_freedom=planes.header["DOF"],
        model_error=planes.header.get("MODELERR", np.nan),
        angle_errors_deg=np.array(notes["angle_errors_deg"], np.float64),
        warnings=tuple(notes["warnings"]),
        terms=tuple(
            Term(each["name"], each["source"], *planes.data("BUDGET")[index])
            for index, each in enumerate(notes.get("terms", ()))
        ),
        checks=tuple(map(_stored_check, notes.get("tests", ()))),
        assumptions=tuple(notes.get("assumptions", ())),
        as_seen=planes.field("AS_SEEN") if planes.has("AS_SEEN_RE") else None,
        polarizer_share=planes.header.get("POLSHARE"),
    )
    return StoredResult(estimate, planes.pixels, planes.data("CROSS_RE").shape if planes.is_image else None)


def read_truth(path: str | Path) -> StoredTruth:
    planes = _Planes(Path(path))
    return StoredTruth(
        planes.field("DOMINANT"), planes.field("CROSS"), planes.data("PIXELS").astype(np.int64)
    )


def read_calibrated_axes(path: Path) -> DetectorGeometry | None:
    return read_axes(path, only_measured=True)


def read_axes(path: Path, only_measured: bool = False) -> DetectorGeometry | None:
    """The star and the plate scale of a result, if it has them."""
    header = read_images(path)["CROSS_RE"][1]
    if not header.get("AXESFIT" if only_measured else "CDELT1"):
        return None
    return DetectorGeometry((header["CRPIX2"] - 1, header["CRPIX1"] - 1), 1 / header["CDELT1"])
