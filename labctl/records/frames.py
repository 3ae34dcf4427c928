"""Exposures and mirror maps as FITS files.

Arrays are [y, x], so `NAXIS1` is x. A frame holds raw counts, and a map holds metres of surface from flat, in
the device's own order. Each card has a comment with its meaning and unit, and is left out when its value is
not known. A frame's cards are:

- The exposure: `DATE-OBS`, `UNIXSTRT`, `EXPTIME`, `BUNIT`, `GAIN`, `SATURATE`.
- Its place: `ROIROW` and `ROICOL`, from 0; and the bench file's star and plate scale, `CRPIXn` and `CDELTn`.
- The light: `POWER1`, `POWER2` and their mean `POWER`; `LASERON`, `LASERPWR`, `WAVELEN`, `BANDWID`.
- The polarizers: `POLIN`, `POLCMD`, `POLANG`; `ANAIN`, `ANACMD`, `ANAANG`.
- The mirrors: `DMCMDID` and `DM2CMDID`, which name their commands in `mirror/`.
- Its origin: `FRAMENO`, `PURPOSE`, `RUNID`, `INSTRUME`, `CAMERA`, `CREATOR`, `SIMULATE`.
"""

import hashlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from labctl.arrays import RealArray
from labctl.bench.band import Band
from labctl.bench.devices import Region
from labctl.bench.file.device_sections import MirrorRole
from labctl.bench.guard.light import StageState
from labctl.bench.settings import BenchSettings
from labctl.errors import RecordError
from labctl.optics.detector import DetectorGeometry
from labctl.records.atomic import Writer, check_version, write_bytes
from labctl.records.fits import Cards, Image, read_images, utc_text, write_images
from labctl.version import __version__

FORMAT_VERSION = 1
#: The card by which a frame names each mirror's command.
COMMAND_CARDS: dict[MirrorRole, str] = {"mirror": "DMCMDID", "second_mirror": "DM2CMDID"}


@dataclass(frozen=True)
class StoredFrame:
    """One exposure as taken. `name` is its file in the run's `frames` folder."""

    name: str
    #: Raw counts, [y, x], as floats so that they can be subtracted.
    counts: RealArray
    exposure_s: float
    region: Region
    #: The mean of the monitor's two readings; NaN for an exposure taken without them.
    power_w: float
    power_before_w: float
    power_after_w: float
    started_s: float
    purpose: str


def origin_cards(settings: BenchSettings, run_id: str, is_simulated: bool) -> Cards:
    return {
        "INSTRUME": (settings.name, "bench"),
        "RUNID": (run_id, "run identifier"),
        "CREATOR": (f"labctl {__version__}", "software"),
        "SIMULATE": (is_simulated, "some or all devices are simulated"),
        **band_cards(settings.band),
    }


def band_cards(band: Band | None) -> Cards:
    centre_m, width_m = band or (None, None)
    return {"WAVELEN": (centre_m, "[m] centre of the band"), "BANDWID": (width_m, "[m] its full width")}


def axis_cards(
    settings: BenchSettings, row: int = 0, column: int = 0, calibrated: DetectorGeometry | None = None
) -> Cards:
    """Linear coordinates in λ/D from the star, for an image that starts at (row, column)."""
    detector = calibrated or DetectorGeometry(settings.camera.star, settings.camera.pixels_per_lambda_over_d)
    place = detector.star_pixel
    cards: dict[str, tuple[object, str]] = {}
    for axis, name, star in ((1, "X", place[1] - column), (2, "Y", place[0] - row)):
        cards[f"CTYPE{axis}"] = (
            name,
            f"in lambda/D, as {'calibrated' if calibrated else 'the bench file has it'}",
        )
        cards[f"CRPIX{axis}"] = (star + 1.0, "the optical axis, counted from 1")
        cards[f"CRVAL{axis}"] = (0.0, "")
        cards[f"CDELT{axis}"] = (1.0 / detector.pixels_per_lambda_over_d, "[lambda/D] for each pixel")
    if calibrated:
        cards["AXESFIT"] = (True, "the star and the plate scale were measured")
    return cards


def device_cards(
    settings: BenchSettings,
    is_emitting: bool | None,
    power_fraction: float | None,
    *,
    polarizer: StageState,
    analyzer: StageState,
) -> Cards:
    camera = settings.camera
    cards: dict[str, tuple[object, str]] = {
        "CAMERA": (camera.device.backend, "the camera's backend"),
        "GAIN": (camera.electrons_per_count, "[electron/adu] as in the bench file"),
        "SATURATE": (camera.saturation_counts, "[adu] values this high are not trusted"),
        "LASERON": (is_emitting, "laser emission"),
        "LASERPWR": (power_fraction, "laser power, as a fraction of full scale"),
    }
    for prefix, role, stage in (("POL", "polarizer", polarizer), ("ANA", "analyzer", analyzer)):
        cards[f"{prefix}IN"] = (stage.inserted, f"the {role} is in the beam")
        cards[f"{prefix}CMD"] = (stage.commanded_deg, f"[deg] commanded {role} stage angle")
        cards[f"{prefix}ANG"] = (stage.reported_deg, f"[deg] reported {role} stage angle")
    return cards


def write_frame(
    path: Path, frame: StoredFrame, raw_counts: RealArray, cards: Cards, write: Writer = write_bytes
) -> None:
    if path.exists():
        raise RecordError(f"{path} exists, and a frame is never rewritten. Is another process writing here?")
    own: Cards = {
        "FORMATV": (FORMAT_VERSION, "labctl format version"),
        "DATE-OBS": (utc_text(frame.started_s), "UTC start of the exposure"),
        "TIMESYS": ("UTC", ""),
        "UNIXSTRT": (float(frame.started_s), "[s] start, since 1970, on the bench's clock"),
        "EXPTIME": (float(frame.exposure_s), "[s] exposure time"),
        "BUNIT": ("adu", "raw counts"),
        "PURPOSE": (frame.purpose, ""),
        "ROIROW": (int(frame.region.row), "first detector row, from 0"),
        "ROICOL": (int(frame.region.column), "first detector column, from 0"),
        "POWER": (frame.power_w, "[W] mean monitor reading"),
        "POWER1": (frame.power_before_w, "[W] monitor before the exposure"),
        "POWER2": (frame.power_after_w, "[W] monitor after the exposure"),
    }
    write_images(path, [Image("", raw_counts, {**own, **cards})], write)


def read_frame(path: str | Path) -> StoredFrame:
    path = Path(path)
    counts, header = read_images(path)["PRIMARY"]
    check_version(header.get("FORMATV"), FORMAT_VERSION, path)
    return StoredFrame(
        name=path.name,
        counts=counts.astype(np.float64),
        exposure_s=header["EXPTIME"],
        region=Region(header["ROIROW"], header["ROICOL"], *counts.shape),
        power_w=header.get("POWER", np.nan),
        power_before_w=header.get("POWER1", np.nan),
        power_after_w=header.get("POWER2", np.nan),
        started_s=header["UNIXSTRT"],
        purpose=header["PURPOSE"],
    )


def surface_id(surface_m: RealArray, role: str = "mirror") -> str:
    """Two mirrors with the same heights, such as both flat, still get a file each."""
    prefix = "" if role == "mirror" else "second-"
    return prefix + hashlib.sha256(np.asarray(surface_m, "<f8").tobytes()).hexdigest()[:16]


def write_surface(path: Path, surface_m: RealArray, cards: Cards, role: str = "mirror") -> None:
    own: Cards = {
        "FORMATV": (FORMAT_VERSION, "labctl format version"),
        "BUNIT": ("m", "surface height; the optical path is twice this"),
        "DMCMDID": (surface_id(surface_m, role), "mirror command identifier"),
        "FLATINCL": (False, "heights are from flat: no flat map is included"),
        "ASREQ": (True, "applied as requested: the guard never clips"),
    }
    write_images(path, [Image("", np.asarray(surface_m, np.float64), {**own, **cards})])


def read_surface(path: Path) -> RealArray:
    surface_m, header = read_images(path)["PRIMARY"]
    check_version(header.get("FORMATV"), FORMAT_VERSION, path)
    if not str(header.get("DMCMDID")).endswith(surface_id(surface_m)):
        raise RecordError(f"{path} is damaged (its heights do not match their hash). Restore it from a copy.")
    return np.asarray(surface_m)
