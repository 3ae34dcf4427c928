"""Measuring the Jones pupil and the polarizers' own maps, and testing what the pupil predicts."""

from dataclasses import replace

import numpy as np

from labctl.analysis.comparing.fields import compare
from labctl.bench.band import band_label
from labctl.engine import Lab, step
from labctl.engine.scripting.lab import KeptResult
from labctl.instrument.calibrated import Calibration, Instrument
from labctl.instrument.measured_model import MeasuredModel
from labctl.instrument.nominal import commands_rad, jones_pupils, propagated_model
from labctl.optics import jones
from labctl.optics.propagation import centred_grid
from labctl.records.folder import RunFolder
from labctl.sensing.checks import Check, doubts_of
from labctl.sensing.retrieval.centres import find_centres
from labctl.sensing.retrieval.jones_pupil import TERMS, JonesPupil
from labctl.sensing.retrieval.jones_terms import plate_figures, term_figures, with_common_errors
from labctl.sensing.retrieval.polarizer_maps import PLATES, PolarizerMaps
from labctl.sensing.retrieval.pose_fit import PoseFit
from labctl.sensing.retrieval.separation import separate
from labctl.steps.calibration import kinds
from labctl.steps.calibration.bands import lab_for
from labctl.steps.calibration.stored import keep_calibration
from labctl.steps.calibration.turned_pair import measure_turned, sight_of
from labctl.steps.parameters import require_fitted_optics
from labctl.steps.turning import align_polarizer

#: Both polarizers are turned by these angles, from x towards y. The last leaves them as they usually stand.
_FOR_THE_PUPIL_DEG = (90.0, 45.0, -45.0, 0.0)
#: Even steps would confuse more of a polarizer's map with the bench's. It may be slid between the two sets.
_FOR_THE_MAPS_DEG = (139.0, 90.0, -43.0, -157.0), (-98.0, 41.0, 180.0, 0.0)
_SAMPLES_ACROSS = 128
#: The data see a part of the pupil if the aperture and the Lyot stop pass this share of its light.
_LEAST_LIT = 0.25
#: Poses that disagree by more than this many σ point to a fault that the model lacks.
_MOST_CLOSURE = 3.0


def measure_jones_pupil(lab: Lab, calibration: Calibration, patterns: int = 24) -> Calibration:
    """The calibration with a fresh Jones pupil in each band. It is stored for later runs."""
    return _separated(lab, calibration, _poses(lab, calibration, _FOR_THE_PUPIL_DEG, patterns), None)


def measure_polarizers(
    lab: Lab, calibration: Calibration, patterns: int = 12, shift: bool = False
) -> Calibration:
    """The same, with each polarizer's own map too. With `shift`, the operator slides the first one."""
    first_deg, second_deg = _FOR_THE_MAPS_DEG
    # A slide tells most where one pose is seen both before and after it.
    before = _poses(lab, calibration, (0.0, *first_deg[1:]) if shift else first_deg, patterns)
    if shift:
        lab.laser.set_emission(False)
        lab.ask(
            "The laser is off. Slide the first polarizer's mount sideways by about a tenth of the beam's "
            "width, without tilting it, and leave it there for good. The distance will be measured."
        )
    after = _poses(lab, calibration, second_deg, patterns)
    for band, poses in zip(calibration.each_band, after, strict=True):
        if band.with_polarizers.settings.band == lab.settings.band:
            keep_calibration(lab, kinds.POLARIZER_CHECK, (poses[-1], poses[-2]))
    is_slid = [False] * len(before[0]) + [shift] * len(after[0])
    return _separated(
        lab, calibration, [one + other for one, other in zip(before, after, strict=True)], is_slid
    )


def _poses(
    lab: Lab, calibration: Calibration, angles_deg: tuple[float, ...], patterns: int
) -> list[list[PoseFit]]:
    """Of each band."""
    require_fitted_optics(lab.settings)
    poses: list[list[PoseFit]] = [[] for _ in calibration.each_band]
    for angle_deg in angles_deg:
        for index, band in enumerate(calibration.each_band):
            in_band, parallel = lab_for(lab, calibration, index), band.with_polarizers
            poses[index].append(
                measure_turned(in_band, parallel, calibration.crossed_deg, angle_deg, patterns)
            )
    return poses


def _separated(
    lab: Lab, calibration: Calibration, poses: list[list[PoseFit]], is_slid: list[bool] | None
) -> Calibration:
    """The polarizers' maps are fitted unless `is_slid` is None."""
    align_polarizer(lab)
    pupils, maps = zip(
        *(
            _separate_band(
                lab_for(lab, calibration, index), band.with_polarizers, poses[index], is_slid, band.polarizers
            )
            for index, band in enumerate(calibration.each_band)
        ),
        strict=True,
    )
    keep_calibration(lab, kinds.JONES_PUPIL, pupils)
    if is_slid:
        keep_calibration(lab, kinds.POLARIZERS, maps)
        calibration = calibration.with_polarizer_maps(maps)
    calibration = calibration.with_jones(pupils)
    for index, band in enumerate(calibration.each_band):
        lab_for(lab, calibration, index).keep("measured_model", MeasuredModel.of(band))
    return calibration


@step
def _separate_band(
    lab: Lab,
    parallel: Instrument,
    poses: list[PoseFit],
    is_slid: list[bool] | None,
    known: PolarizerMaps | None,
) -> tuple[JonesPupil, PolarizerMaps | None]:
    lab.progress("Fitting the maps", 0, 1)
    sight, wavelength_m = sight_of(parallel), lab.settings.optics.wavelength_m
    plates = range(lab.settings.polarizer.before_pinhole, len(PLATES)) if is_slid else ()
    centres = {plate: find_centres(sight, poses, plate, np.array(is_slid) & (plate == 0)) for plate in plates}
    known = None if is_slid else known
    found = separate(sight, poses, centres, known if known and known.matters else None)
    closure = Check(
        f"the disagreement of the {len(poses)} poses",
        found.closure,
        _MOST_CLOSURE,
        "The bars were widened to match. Check polarizer.sense and analyzer.sense, and look for a mount that "
        "wobbles or a polarizer that clips the beam.",
        "σ",
    )
    optics, line = parallel.response.optics, centred_grid(_SAMPLES_ACROSS, 1 / _SAMPLES_ACROSS)
    assert optics is not None
    coronagraph = optics.without_screens(propagated_model(lab.settings)).coronagraph
    nearest = np.abs(line[:, None] - coronagraph.coordinates).argmin(axis=1)
    designed = jones.multiply(*jones_pupils(lab.settings.optics, line)[::-1]).astype(np.complex64)
    seen = coronagraph.lit[np.ix_(nearest, nearest)] > _LEAST_LIT
    checks = (closure, *(known.checks if known else ()))
    pupil = JonesPupil(wavelength_m, designed, seen, found.terms[0], found.terms[1:], checks)
    pupil, maps = with_common_errors(pupil, max(each.field_error for each in poses)), None
    if centres:
        maps = replace(found.maps(wavelength_m), checks=checks, mirror_pitches=optics.shift_pitches)
        lab.summarize(polarizers=dict(zip(PLATES, plate_figures(pupil, maps), strict=True)))
    if 0 in centres and any(is_slid or ()):
        lab.summarize(polarizer_shift_widths=abs(found.model.centres[0][-1] - found.model.centres[0][0]))
    lab.keep_jones_pupil(pupil, maps)
    _tell(lab, pupil, poses, found.closure)
    lab.progress("Fitting the maps", 1, 1)
    return pupil, maps


def _tell(lab: Lab, pupil: JonesPupil, poses: list[PoseFit], closure: float) -> None:
    for doubt in doubts_of(pupil.checks):
        lab.warn(doubt)
    if not lab.settings.is_sign_settled:
        lab.warn(
            "The Jones pupil may be the complex conjugate of the true one, turned by 180°, because "
            "mirror.sign is not set. Run the procedure mirror-sign, and set the key."
        )
    names = ("offset_deg", "field_error", "prior_rms", "reduced_chi_square")
    orientations = {f"{each.turned_deg:g}": {name: getattr(each, name) for name in names} for each in poses}
    terms = dict(zip(TERMS, term_figures(pupil), strict=True))
    lab.summarize(
        jones={"terms": terms, "orientations": orientations},
        jones_relative_sigma=max(each["sigma"] / each["rms"] for each in terms.values()),
        jones_closure=closure,
        result_trusted=not doubts_of(pupil.checks),
    )


def check_prediction(lab: Lab, calibration: Calibration) -> None:
    """Set the run's measured cross field against the one that the calibration's Jones pupil predicts."""
    for index, band in enumerate(calibration.each_band):
        model = MeasuredModel.of(band)
        label = band_label(model.pupil.wavelength_m) if calibration.bands else None
        _check_band(lab_for(lab, calibration, index), model, RunFolder(lab.folder).in_band(label))


@step
def _check_band(lab: Lab, model: MeasuredModel, folder: RunFolder) -> None:
    kept = folder.load("result", KeptResult)
    command_rad = commands_rad(lab.settings, kept.surface_m)
    predicted = model.cross_field(model.at_pixels(lab.settings, kept.pixels), command_rad)
    outcome = compare(kept.estimate, predicted, pixels=kept.pixels)
    lab.keep("predicted_cross", predicted)
    is_sound = kept.estimate.is_trusted and not doubts_of(model.pupil.checks)
    lab.summarize(
        prediction=outcome.verdict,
        result_trusted=is_sound and outcome.verdict == "agrees",
        prediction_relative_sigma=predicted.summary()["relative_sigma"],
        prediction_relative_difference=outcome.relative_residual,
        prediction_difference_over_sigma=float(np.sqrt(outcome.reduced_chi_square)),
    )
    if outcome.verdict != "agrees":
        lab.warn(f"The hole does not confirm the Jones pupil's prediction. {outcome.explanation}")
