"""The parameters of the built-in procedures, with their ranges, defaults and meanings."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from labctl.arrays import RealArray
from labctl.bench.backend import require_tunable
from labctl.bench.band import band_label
from labctl.bench.layout.geometry import check_hole
from labctl.bench.layout.mirrors import each_surface
from labctl.bench.limits import check_limits
from labctl.bench.settings import BenchSettings
from labctl.errors import InputError, LimitError
from labctl.records.folder import RunFolder

TargetContrast = Annotated[
    float, Field(ge=1e-14, le=1e-3, description="Mean contrast at which digging stops.")
]
MaxIterations = Annotated[int, Field(ge=0, le=10_000, description="The most steps in one dig.")]
Regularisation = Annotated[
    tuple[Annotated[float, Field(ge=-10, le=2)], ...],
    BeforeValidator(lambda value: [value] if isinstance(value, int | float) else value),
    Field(
        min_length=1,
        description="log10 of EFC's damping over the strongest mode, by iteration; the last repeats.",
    ),
]
Wavelengths = Annotated[
    Annotated[tuple[Annotated[float, Field(ge=1e-7, le=2e-5)], ...], Field(min_length=1, max_length=12)]
    | None,
    BeforeValidator(lambda value: [value] if isinstance(value, int | float) else value),
    Field(description="Centres of bands that share one hole, each as wide as the bench's own band."),
]
StartFrom = Annotated[Path | None, Field(description="An earlier run whose hole to start from.")]
MethodChoice = Annotated[
    Literal["crossed", "offset", "both"],
    Field(description="offset opens the polarizers slightly; crossed is the paper's method."),
]
RestoreChoice = Annotated[
    Literal["parallel", "sum"],
    Field(description="Mend the hole through both polarizers, or add the corrections for each alone."),
]
Split = Annotated[
    bool, Field(description="Afterwards, split the hole's light and search it for a companion.")
]
Patterns = Annotated[
    int, Field(ge=6, le=64, description="Mirror patterns to image at each angle of the polarizers.")
]
CheckPolarizers = Annotated[
    bool, Field(description="Turn both polarizers by 180°, to test them for a cross field of their own.")
]
Shift = Annotated[
    bool, Field(description="Half way, ask the operator to slide the first polarizer sideways, for good.")
]
Predict = Annotated[
    bool, Field(description="Afterwards, dig the hole and measure the cross field that is predicted there.")
]
Photons = Annotated[
    float,
    Field(
        ge=1e9,
        le=1e19,
        description=(
            "Photoelectrons in a pixel at contrast 1. crossed: in each exposure. offset: 4 · pairs times "
            "this in all."
        ),
    ),
]
Candidates = Annotated[int, Field(ge=2, le=500, description="crossed: probes to design.")]
ProbeCount = Annotated[int, Field(ge=2, le=13, description="crossed: probes to use.")]
Pairs = Annotated[
    int, Field(ge=2, le=16, description="offset: pairs of probes. A hole on both sides takes at least 4.")
]
PairContrast = Annotated[float, Field(ge=1e-11, le=1e-5, description="offset: contrast of each probe.")]
OffsetDegrees = Annotated[float, Field(ge=0.2, le=25, description="offset: analyzer angle from crossed.")]


@dataclass(frozen=True)
class Digging:
    """How to dig. Its fields are the procedures' parameters. `kalman=False` probes at every iteration."""

    target_contrast: TargetContrast = 1e-10
    max_iterations: MaxIterations = 40
    regularisation: Regularisation = (-4.0, -5.0, -6.0)
    #: Carry the field estimate from one iteration to the next, and probe only when it fails.
    kalman: Annotated[bool, Field(exclude=True)] = True


@dataclass(frozen=True)
class Probes:
    """How to probe. Its fields are the procedures' parameters, with `count` for `probes`."""

    photons: Photons = 1e15
    candidates: Candidates = 61
    count: Annotated[ProbeCount, Field(alias="probes")] = 3
    joint: Annotated[bool, Field(description="crossed: fit the dominant field too.")] = False
    pairs: Pairs = 4
    pair_contrast: Annotated[
        PairContrast | None,
        Field(description="offset: contrast of each probe. By default, to suit the angles."),
    ] = None
    offset_deg: Annotated[
        OffsetDegrees | Annotated[tuple[OffsetDegrees, ...], Field(min_length=1, max_length=3)] | None,
        Field(
            description=(
                "offset: up to three angles either side of crossed. By default, two that suit the bench."
            )
        ),
    ] = None
    precision: Annotated[
        float | None,
        Field(
            ge=1e-4,
            le=1,
            description=(
                "offset: probe until relative_sigma is this small. Without max_minutes, it takes at most 30 "
                "times the light of photons."
            ),
        ),
    ] = None
    max_minutes: Annotated[
        float | None,
        Field(
            gt=0, le=1e4, description="offset: the whole run's bench time. Two short cycles are always taken."
        ),
    ] = None


@dataclass(frozen=True)
class Holding:
    """How to hold."""

    hours: Annotated[float, Field(gt=0, le=100, description="How long to hold the hole.")] = 1.0
    interval_s: Annotated[
        float, Field(ge=1, le=3600, description="The wait between looks at the hole and the star.")
    ] = 30.0
    tolerance: Annotated[
        float, Field(ge=1.1, le=1e3, description="Keep the hole within this many times its first contrast.")
    ] = 2.0


def stored_hole_surface(settings: BenchSettings, run: Path) -> RealArray:
    """The mirror surface of an earlier run's hole, if it suits this bench."""
    folder = RunFolder(run)
    folder.description()
    surface_m: RealArray = folder.load("hole")["surface_m"]
    try:
        for own_m, mirror in zip(each_surface(surface_m, settings), settings.mirrors.values(), strict=True):
            check_limits(own_m, mirror)
    except LimitError as error:
        raise InputError(f"start_from: the hole of {run} does not suit this mirror: {error}") from error
    return surface_m


def check_wavelengths(settings: BenchSettings, wavelengths_m: Sequence[float]) -> None:
    labels = [band_label(centre_m) for centre_m in wavelengths_m]
    if len(set(labels)) < len(labels):
        raise InputError(
            "wavelengths_m: bands are named by whole nanometres, and two share a name. Remove one."
        )
    if list(wavelengths_m) == [settings.optics.wavelength_m]:
        return
    if settings.filter is None:
        raise InputError(
            "wavelengths_m: the bench has no filter, so its only band is at optics.wavelength_m. Add a "
            "`filter` section to the bench file, or leave wavelengths_m out."
        )
    if settings.model is not None:
        raise InputError(
            "wavelengths_m: the matrices of `model` hold one wavelength. Make one run for each band, with "
            "that band's matrices."
        )
    try:
        require_tunable(settings, wavelengths_m)
    except InputError as error:
        raise InputError(f"wavelengths_m: {error}") from None
    for label, centre_m in zip(labels, wavelengths_m, strict=True):
        try:
            check_hole(settings.in_band(settings.band._replace(centre_m=centre_m)))
        except InputError as error:
            raise InputError(f"wavelengths_m: the hole keeps its pixels, and at {label}: {error}") from None


def require_fitted_optics(settings: BenchSettings) -> None:
    if settings.model is not None or not settings.calibration.enabled:
        raise InputError(
            "the Jones pupil is measured through fitted optics. Set calibration.enabled, and describe the "
            "bench under `optics`, with no `model`."
        )


def check_parameters(settings: BenchSettings, parameters: dict[str, Any]) -> None:
    """What no single parameter's range can say."""
    if parameters.get("start_from") is not None:
        stored_hole_surface(settings, parameters["start_from"])
    if parameters.get("wavelengths_m"):
        check_wavelengths(settings, parameters["wavelengths_m"])
        if parameters.get("split"):
            raise InputError("split works in one band. Leave out split or wavelengths_m.")
    if settings.keeps_polarizers_in and (parameters.get("split") or parameters.get("restore") == "sum"):
        raise InputError("split and restore=sum need the polarizers out, and one is fixed. Leave that out.")
    if parameters.get("split") and settings.optics.bandwidth and not settings.calibration.enabled:
        raise InputError(
            "split needs fitted optics to tell a band's own light from a companion. Set calibration.enabled."
        )
    if parameters.get("shift") and settings.polarizer.before_pinhole:
        raise InputError("a first polarizer before the pinhole has no map to shift. Leave out shift.")
    if parameters.get("probes", 0) > parameters.get("candidates", 0):
        raise InputError("probes must not exceed candidates, from which they are chosen. Raise candidates.")
    for name in ("precision", "max_minutes"):
        if parameters.get(name) is not None and parameters.get("method") == "crossed":
            raise InputError(
                f"{name} is for the offset method, which can stop after any cycle. Set method=offset."
            )
