"""Calibrating a bench: reuse what is stored and valid, and take what is missing."""

from collections.abc import Collection
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from labctl.arrays import IntegerArray
from labctl.bench.band import band_label
from labctl.bench.layout.geometry import check_hole, hole_pixels
from labctl.engine import Lab
from labctl.instrument.calibrated import Calibration, Instrument, Response
from labctl.instrument.nominal import nominal_model
from labctl.instrument.photometry import CameraCalibration
from labctl.sensing.control.pairwise import is_one_sided
from labctl.sensing.retrieval.jones_pupil import JonesPupil
from labctl.sensing.retrieval.polarizer_maps import PolarizerMaps
from labctl.steps.calibration import kinds
from labctl.steps.calibration.analyzer import calibrate_analyzer, confirm_analyzer
from labctl.steps.calibration.camera import calibrate_camera, check_camera
from labctl.steps.calibration.crossed_position import confirm_crossed, find_crossed
from labctl.steps.calibration.optics import calibrate_optics, confirm_optics
from labctl.steps.calibration.pixel_gains import (
    calibrate_pixel_gains,
    confirm_pixel_gains,
    stated_gains,
    with_gains,
)
from labctl.steps.calibration.polarizer_check import PolarizerCheck
from labctl.steps.calibration.stored import StoredCalibrations, predates_checks
from labctl.steps.turning import arrange_polarizers

#: In the order taken. Each needs those before it.
KindName = Literal["camera", "optics", "pixel-gains", "crossed-position", "polarized-optics", "analyzer"]

#: The hole keeps the bench file's pixels unless the star or the plate scale moves it by more than this.
_MAX_HOLE_SHIFT_PIXELS = 2.0
_MISPREDICTS = "it does not predict fresh images"
_NOT_CROSSED = "a stage was homed, or a quick scan finds another angle"


class Maps(NamedTuple):
    """Those that are stored and valid, each for the band in which it was measured."""

    pupils: tuple[JonesPupil, ...] = ()
    polarizers: tuple[PolarizerMaps, ...] = ()


def calibrate(
    lab: Lab, up_to: KindName = "analyzer", retake: Collection[KindName] = (), check_polarizers: bool = True
) -> Calibration:
    """The calibrations as far as `up_to`; for the others, the bench file's word.

    With `calibration.enabled` off, that goes for all of them unless `retake` names one.
    `check_polarizers` tests them by half a turn, if `up_to` is the last kind.
    """
    return with_maps(lab, *calibrate_scalar(lab, up_to, retake, check_polarizers))


def with_maps(lab: Lab, calibration: Calibration, maps: Maps) -> Calibration:
    """Each band with its own. One that has no Jones pupil, where others have, is named."""
    calibration = calibration.with_polarizer_maps(maps.polarizers)
    if not maps.pupils:
        return calibration
    calibration = calibration.with_jones(maps.pupils)
    for band in calibration.each_band:
        if band.jones is None:
            label = band_label(band.with_polarizers.settings.optics.wavelength_m)
            lab.log(f"The stored Jones pupil was not measured at {label}, so that band goes without.")
    return calibration


def calibrate_scalar(
    lab: Lab, up_to: KindName, retake: Collection[KindName], check_polarizers: bool
) -> tuple[Calibration, Maps]:
    """All but the maps of polarization, which are returned beside it."""
    settings = lab.settings
    instrument = Instrument(
        settings,
        nominal_model(settings),
        CameraCalibration.ideal(settings.camera),
        Response(settings.camera.peak_electrons_per_joule / settings.camera.electrons_per_count),
        hole_pixels(settings),
    )
    if not (retake or settings.second_mirror or is_one_sided(instrument.frequencies, 1.0)):
        lab.warn(
            "The hole lies on both sides of the star, where one mirror can cancel only errors of phase, and "
            "those of amplitude stay. Use a hole on one side, or add a `second_mirror` to the bench file."
        )
    crossed_deg, flat_field = settings.analyzer.crossed_deg, stated_gains(settings.camera)
    if not (settings.calibration.enabled or retake):
        instrument = with_gains(instrument, flat_field)
        return Calibration(instrument, instrument, crossed_deg), Maps()
    stored, is_old = StoredCalibrations(lab, retake), predates_checks(lab)

    def arranged(polarizers_in: bool) -> Instrument:
        arrange_polarizers(lab, crossed_deg, polarizers_in, polarizers_in)
        return instrument

    def checked_camera(known: CameraCalibration) -> CameraCalibration | str:
        if is_old:
            return known
        return check_camera(lab, replace(arranged(False), camera=known)) or known

    def response(kind: kinds.Kind[Response], is_in: bool) -> Response:
        return stored.obtain(
            kind,
            lambda: calibrate_optics(lab, arranged(is_in)),
            lambda known: confirm_optics(lab, replace(arranged(is_in), response=known)) or _MISPREDICTS,
        )

    camera = stored.obtain(kinds.CAMERA, lambda: calibrate_camera(lab, arranged(False)), checked_camera)
    instrument = with_gains(replace(instrument, camera=camera), flat_field)
    if up_to != "camera":
        found = response(kinds.OPTICS, False)
        instrument = replace(instrument, response=found, pixels=_hole_on_detector(lab, found))
        _tell_of_second_mirror(lab, found)
    if up_to not in ("camera", "optics") and instrument.response.optics and not is_old:
        gains = stored.obtain(
            kinds.PIXEL_GAINS,
            lambda: calibrate_pixel_gains(lab, arranged(False)),
            lambda known: confirm_pixel_gains(lab, arranged(False), known),
        )
        instrument = with_gains(instrument, gains)
    if up_to not in ("camera", "optics", "pixel-gains"):
        crossed_deg = stored.obtain(
            kinds.CROSSED_POSITION,
            lambda: find_crossed(lab, instrument),
            lambda known_deg: known_deg if confirm_crossed(lab, instrument, known_deg) else _NOT_CROSSED,
        )
    polarized, analyzer = instrument, None
    if up_to in ("polarized-optics", "analyzer"):
        polarized = instrument.responding(response(kinds.POLARIZED_OPTICS, True))
    maps = Maps()
    if polarized.response.optics:
        # Stored maps go unchecked in a run that does not cross the polarizers.
        check = PolarizerCheck(lab, stored, polarized, crossed_deg, up_to == "analyzer" and not is_old)
        theirs = check.maps(check_polarizers) if polarized is not instrument else ()
        maps = Maps(check.pupils(theirs), theirs)
    if up_to == "analyzer" and polarized.response.optics and not settings.polarizer.before_pinhole:
        analyzer = stored.obtain(
            kinds.ANALYZER,
            lambda: calibrate_analyzer(lab, polarized, crossed_deg),
            lambda known: confirm_analyzer(lab, polarized, crossed_deg, known) or _MISPREDICTS,
        )
    return Calibration(instrument, polarized, crossed_deg, analyzer), maps


def _tell_of_second_mirror(lab: Lab, response: Response) -> None:
    optics, stated = response.optics, lab.settings.second_mirror
    if not (stated and optics and (second := optics.second)):
        return
    sign, distance_m = (
        lab.settings.mirror.phase_sign * optics.relative_sign,
        stated.distance_m * second.distance_factor,
    )
    lab.summarize(mirror_sign=sign, second_mirror_distance_m=distance_m)
    lab.log(f"The second mirror is {second.orientation}, at {distance_m:.3g} m. So mirror.sign is {sign}.")
    if optics.relative_sign < 0:
        lab.warn(
            f"Set mirror.sign: {sign} in the bench file. This run allows for it, but a model with no "
            "calibration does not."
        )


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
