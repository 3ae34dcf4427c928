"""The kinds of calibration that are stored: what each depends on, and how long it lasts."""

from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

from labctl.bench.file.conditions import HARDWARE, changes
from labctl.errors import RecordError
from labctl.instrument.calibrated import AnalyzerEffect, Response
from labctl.instrument.photometry import CameraCalibration
from labctl.records.calibrations import CalibrationStore, StoredCalibration, read_calibration
from labctl.sensing.photometry.pixel_gains import PixelGains
from labctl.sensing.retrieval.jones_pupil import JonesPupil
from labctl.sensing.retrieval.polarizer_maps import PolarizerMaps
from labctl.sensing.retrieval.pose_fit import PoseFit

Value = TypeVar("Value")


@dataclass(frozen=True)
class Kind(Generic[Value]):
    name: str
    value_type: type[Value]
    #: Patterns of the bench file's keys, as for `changes`. An edit of any other key keeps it.
    depends_on: tuple[str, ...]
    #: In units of `calibration.max_age_h`.
    lifetime: float = 1.0


# A key whose value calibration measures, such as camera.star_pixel or analyzer.crossed_deg, is only a first
# guess. Nothing depends on it, so the operator can write down what was found.
_DETECTOR = ("camera.device.*", "camera.shape")
_STAGES = ("polarizer.device.*", "analyzer.device.*", "polarizer.aligned_deg", "polarizer.before_pinhole")
_OPTICS = (
    "*.fixed",
    *("optics.*", "model.*", "monitor.device.*", "monitor.nominal_power_w", "camera.flat_field", *_DETECTOR),
    *("*mirror.*", "!*mirror.max_*", "!*mirror.settle_s", "!*mirror.least_step_m", "!*mirror.orientation"),
)
#: What fixes the axes and the signs of a map of the pupil.
_AXES = (
    *(f"camera.device.{key}" for key in ("backend", "class", "serial", "identity.*", "flip_?", "transpose")),
    *("mirror.sign", "second_mirror.distance_m"),
    *("polarizer.aligned_deg", "polarizer.sense", "analyzer.sense"),
)
_MONTH = 30.0

#: Checked by a short and a long dark, within one pixel's noise; the gain, within 5σ; and the hole's window.
CAMERA = Kind(
    "camera",
    CameraCalibration,
    (*_DETECTOR, "camera.electrons_per_count", "camera.saturation_counts", "camera.min_exposure_s"),
)
#: It must predict two patterns, with the star unmoved. One refined in another hole is refined again.
OPTICS = Kind("optics", Response, _OPTICS)
#: Six patterns must show no scatter beyond twice its error.
PIXEL_GAINS = Kind("pixel-gains", PixelGains, (*_DETECTOR, "camera.flat_field", "optics.wavelength_m"))
#: No stage may have been homed since the bench opened, and a quick scan must find it within 0.2°.
CROSSED_POSITION = Kind("crossed-position", float, _STAGES)
#: It must predict two patterns.
POLARIZED_OPTICS = Kind("polarized-optics", Response, (*_OPTICS, *_STAGES))
#: It must predict two patterns. It is skipped with `polarizer.before_pinhole`.
ANALYZER = Kind("analyzer", AnalyzerEffect, (*_OPTICS, *_STAGES))
#: One for each band. It must predict the cross field of six patterns, in a run that crosses the polarizers.
JONES_PUPIL = Kind(
    "jones-pupil",
    tuple[JonesPupil, ...],
    ("optics.*", "!optics.occulter.*", "!optics.field_stop.*", "!optics.samples_per_actuator", *_AXES),
    _MONTH,
)
#: For each band. They are of the glass, so only the beam's size and axes matter. They must predict what half
#: a turn does, unless `check_polarizers` is false.
POLARIZERS = Kind(
    "polarizers", tuple[PolarizerMaps, ...], ("optics.aperture.*", "polarizer.before_pinhole", *_AXES), _MONTH
)
#: The usual pose and that after half a turn, if they could be fitted. The first must be as it was.
POLARIZER_CHECK = Kind(
    "polarizer-check", tuple[PoseFit, ...], (*JONES_PUPIL.depends_on, "polarizer.before_pinhole"), _MONTH
)

KINDS: tuple[Kind[Any], ...] = (
    *(CAMERA, OPTICS, PIXEL_GAINS, CROSSED_POSITION, POLARIZED_OPTICS, ANALYZER),
    *(POLARIZER_CHECK, POLARIZERS, JONES_PUPIL),
)


@dataclass(frozen=True)
class Found(Generic[Value]):
    #: The newest that suits the bench file, or failing that the newest. None if there is none to read.
    stored: StoredCalibration[Value] | None = None
    age_h: float | None = None
    #: Why it cannot be used, if it cannot.
    objection: str | None = "none is stored"
    is_damaged: bool = False


def find(store: CalibrationStore, kind: Kind[Value], now_s: float) -> Found[Value]:
    """All that can be known of a kind without light."""
    newest: Found[Value] = Found()
    for path in store.paths(kind.name):
        try:
            stored = read_calibration(path, kind.value_type)
        except RecordError as error:
            return Found(objection=f"the stored one cannot be read: {error}", is_damaged=True)
        # A simulated clock runs ahead, so a calibration can come from the future.
        age_h, then = abs(now_s - stored.taken_s) / 3600, store.conditions_then(stored)
        if then is None:
            changed = ["the bench file has changed since labctl 1.0 stored it, and its run is gone"]
        elif changes(then, store.conditions, [HARDWARE]):
            continue
        elif not (changed := changes(then, store.conditions, kind.depends_on)):
            if changes(then, store.conditions, ["hole.*"]):
                stored = replace(stored, value=_for_another_hole(stored.value))
            limit_h = kind.lifetime * store.settings.calibration.max_age_h
            too_old = f"it is {age_h:.1f} h old, and lasts {limit_h:g} h"
            return Found(stored, age_h, None if age_h < limit_h else too_old)
        if newest.stored is None:
            more = f" (the first of {len(changed)} changes)" if changed[1:] else ""
            newest = Found(stored, age_h, changed[0] + more)
    return newest


def _for_another_hole(value: Any) -> Any:
    """Optics are refined on the hole's own pixels, so a new hole refines them again."""
    if isinstance(value, Response) and value.optics:
        return replace(value, optics=replace(value.optics, is_refined=False))
    return value
