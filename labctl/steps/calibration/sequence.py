"""Calibrating a bench: reuse what is stored and valid, and take what is missing."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from typing import Literal, TypeVar

import numpy as np

from labctl.arrays import IntegerArray
from labctl.bench.band import band_label
from labctl.bench.layout.geometry import check_hole, hole_pixels
from labctl.engine import Lab, step
from labctl.errors import RecordError
from labctl.instrument.calibrated import AnalyzerEffect, Calibration, Instrument, Response
from labctl.instrument.nominal import nominal_model
from labctl.instrument.photometry import CameraCalibration
from labctl.records.calibrations import (
    StoredCalibration,
    newest_calibration_path,
    read_calibration,
    store_calibration,
)
from labctl.sensing.retrieval.jones_pupil import JonesPupil
from labctl.steps.calibration.analyzer import calibrate_analyzer, confirm_analyzer
from labctl.steps.calibration.camera import calibrate_camera
from labctl.steps.calibration.crossed_position import confirm_crossed, find_crossed
from labctl.steps.calibration.optics import calibrate_optics, confirm_optics
from labctl.steps.turning import arrange_polarizers

#: In the order taken. Each needs those before it.
Kind = Literal["camera", "optics", "crossed-position", "polarized-optics", "analyzer"]
#: The Jones pupil has a procedure of its own. It is used where it is stored, and never taken unasked.
StoredKind = Kind | Literal["jones-pupil"]
Value = TypeVar("Value")

#: The hole keeps the bench file's pixels unless the star or the plate scale moves it by more than this.
_MAX_HOLE_SHIFT_PIXELS = 2.0


@dataclass(frozen=True)
class _Stored:
    """The valid calibrations, as they were when the run began."""

    camera: CameraCalibration | None
    optics: Response | None
    crossed_deg: float | None
    polarized_optics: Response | None
    dates: dict[str, str]
    analyzer: AnalyzerEffect | None = None
    #: One for each band in which it was measured.
    jones: tuple[JonesPupil, ...] = ()


def calibrate(lab: Lab, up_to: Kind = "analyzer", retake: Collection[Kind] = ()) -> Calibration:
    """The calibrations as far as `up_to`; for the others, the bench file's word.

    With `calibration.enabled` off, that goes for all of them unless `retake` names one.
    """
    calibration, pupils = calibrate_scalar(lab, up_to, retake)
    return calibration.with_jones(pupils) if pupils else calibration


def calibrate_scalar(
    lab: Lab, up_to: Kind, retake: Collection[Kind] = ()
) -> tuple[Calibration, tuple[JonesPupil, ...]]:
    """All but the Jones pupils, which are returned beside it as they were stored."""
    settings = lab.settings
    instrument = Instrument(
        settings,
        nominal_model(settings),
        CameraCalibration.ideal(settings.camera),
        Response(settings.camera.peak_electrons_per_joule / settings.camera.electrons_per_count),
        hole_pixels(settings),
    )
    crossed_deg = settings.analyzer.crossed_deg
    if not (settings.calibration.enabled or retake):
        return Calibration(instrument, instrument, crossed_deg), ()
    stored = _look_up(lab)
    dates = {}

    def obtain(
        kind: Kind,
        value: Value | None,
        take: Callable[[], Value],
        confirmed: Callable[[Value], Value | None] = lambda known: known,
    ) -> Value:
        is_stored = value is not None and kind not in retake
        value = confirmed(value) if value is not None and is_stored else None
        if value is not None:
            dates[kind] = stored.dates[kind]
            lab.log(f"Using the {kind} calibration of {dates[kind]}.")
        else:
            if is_stored:
                lab.log(f"The {kind} calibration of {stored.dates[kind]} no longer holds: taking it again.")
            value = take()
            dates[kind] = keep_calibration(lab, kind, value)
        lab.keep(f"calibration_{kind}", value)
        lab.summarize(calibrations=dict(dates))
        return value

    def arranged(polarizers_in: bool) -> Instrument:
        arrange_polarizers(lab, crossed_deg, polarizers_in, polarizers_in)
        return instrument

    def response(kind: Kind, value: Response | None, polarizers_in: bool) -> Response:
        return obtain(
            kind,
            value,
            lambda: calibrate_optics(lab, arranged(polarizers_in)),
            lambda known: confirm_optics(lab, replace(arranged(polarizers_in), response=known)),
        )

    camera = obtain("camera", stored.camera, lambda: calibrate_camera(lab, arranged(False)))
    instrument = replace(instrument, camera=camera)
    if up_to != "camera":
        found = response("optics", stored.optics, False)
        instrument = replace(instrument, response=found, pixels=_hole_on_detector(lab, found))
    if up_to not in ("camera", "optics"):
        crossed_deg = obtain(
            "crossed-position",
            stored.crossed_deg,
            lambda: find_crossed(lab, instrument),
            lambda known_deg: known_deg if confirm_crossed(lab, instrument, known_deg) else None,
        )
    polarized, analyzer = instrument, None
    if up_to in ("polarized-optics", "analyzer"):
        polarized = instrument.responding(response("polarized-optics", stored.polarized_optics, True))
    if up_to == "analyzer" and polarized.response.optics and not settings.polarizer.before_pinhole:
        analyzer = obtain(
            "analyzer",
            stored.analyzer,
            lambda: calibrate_analyzer(lab, polarized, crossed_deg),
            lambda known: confirm_analyzer(lab, polarized, crossed_deg, known),
        )
    pupils = stored.jones if instrument.response.optics else ()
    if pupils:
        bands = ", ".join(band_label(each.wavelength_m) for each in pupils)
        lab.log(f"Using the jones-pupil calibration of {stored.dates['jones-pupil']}, for {bands}.")
        lab.keep("calibration_jones-pupil", pupils)
        lab.summarize(calibrations=dates | {"jones-pupil": stored.dates["jones-pupil"]})
    return Calibration(instrument, polarized, crossed_deg, analyzer), pupils


def _valid(lab: Lab, kind: StoredKind, value_type: type[Value]) -> StoredCalibration[Value] | None:
    path = newest_calibration_path(lab.settings, lab.bench_fingerprint, kind)
    if path is None:
        return None
    try:
        stored = read_calibration(path, value_type)
    except RecordError as error:
        lab.warn(f"The stored {kind} calibration cannot be read, and is taken again: {error}")
        return None
    # A simulated clock runs ahead, so a calibration can come from the future.
    age_h = abs(lab.clock.now_s() - stored.taken_s) / 3600
    return stored if age_h < lab.settings.calibration.max_age_h else None


@step
def _look_up(lab: Lab) -> _Stored:
    camera, crossed = _valid(lab, "camera", CameraCalibration), _valid(lab, "crossed-position", float)
    optics, polarized = _valid(lab, "optics", Response), _valid(lab, "polarized-optics", Response)
    analyzer = _valid(lab, "analyzer", AnalyzerEffect)
    jones = _valid(lab, "jones-pupil", tuple[JonesPupil, ...])
    return _Stored(
        camera=camera.value if camera else None,
        optics=optics.value if optics else None,
        crossed_deg=crossed.value if crossed else None,
        polarized_optics=polarized.value if polarized else None,
        analyzer=analyzer.value if analyzer else None,
        jones=jones.value if jones else (),
        dates={
            each.kind: each.date for each in (camera, optics, crossed, polarized, analyzer, jones) if each
        },
    )


@step
def keep_calibration(lab: Lab, kind: StoredKind, value: object, is_refinement: bool = False) -> str:
    """Store it for later runs, and return its date. A refinement is as old as what it refines."""
    earlier = _valid(lab, kind, Response) if is_refinement else None
    taken_s = earlier.taken_s if earlier else lab.clock.now_s()
    stored = StoredCalibration(
        kind=kind,
        bench=lab.settings.name,
        fingerprint=lab.bench_fingerprint,
        taken_s=taken_s,
        run=str(lab.folder),
        value=value,
    )
    try:
        lab.log(f"Stored {store_calibration(lab.settings, stored)}")
    except (OSError, RecordError) as error:
        lab.warn(f"The {kind} calibration could not be stored for later runs: {error}")
    return stored.date


def _hole_on_detector(lab: Lab, response: Response) -> IntegerArray:
    settings = lab.settings
    pixels, optics, camera = hole_pixels(settings), response.optics, settings.camera
    if optics is None:
        return pixels
    stretch = optics.pixels_per_lambda_over_d / camera.pixels_per_lambda_over_d
    moved = (pixels - np.array(camera.star)) * stretch + optics.star_pixel
    if np.abs(moved - pixels).max() <= _MAX_HOLE_SHIFT_PIXELS:
        return pixels
    found = {"star_pixel": optics.star_pixel, "pixels_per_lambda_over_d": optics.pixels_per_lambda_over_d}
    lab.log("The star or the plate scale is not as the bench file says. The hole follows the calibration.")
    settings = settings.model_copy(update={"camera": camera.model_copy(update=found)})
    check_hole(settings)
    return hole_pixels(settings)
