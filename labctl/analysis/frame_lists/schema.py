"""The list, in YAML or CSV, that says how each of another program's frames was taken."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from labctl.analysis.frame_lists.units import QUANTITIES, in_own_units, key_of
from labctl.bench.file.section import Section
from labctl.bench.loading import builtin_benches, load_bench
from labctl.bench.settings import BenchSettings
from labctl.errors import InputError
from labctl.files.access import nearest
from labctl.files.checked import Origin, Origins, absolute_path, validate
from labctl.files.images import Flip
from labctl.files.table import read_table
from labctl.files.yaml_file import read_yaml

_YAML_SUFFIXES = (".yaml", ".yml", ".json")
_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".ecsv", ".dat")
_REQUIRED_COLUMNS = ("file", "command", "analyzer_deg", "power_w")

_AnyCase = BeforeValidator(lambda value: value.lower() if isinstance(value, str) else value)
_Walk = Annotated[float, Field(ge=-10.0, le=10.0)]


class ListedFrame(Section):
    """One entry of `frames`, or one row of a CSV table, which may stand alone with `--bench` and `--set`.

    Paths start from the file that names them. Times, powers and angles may name another unit, in the key or
    heading (`exposure_ms`, `Monitor (mW)`) or after the number (`25 ms`). A list whose probes are clearly ten
    times brighter or fainter than modelled is refused. If it has darks, each exposure time needs two, or one
    and `read_noise_e`; bias frames stand in where it has none.
    """

    file: Path
    """The frame. It holds raw counts."""
    extension: int | str | None = Field(default=None, union_mode="left_to_right")
    """The name or number of a FITS extension, a dataset or a variable, when the file has several images."""
    plane: Annotated[Annotated[int, Field(ge=0)] | Literal["all"] | None, _AnyCase] = None
    """For a cube or a TIFF of several pages: a number from 0, or `all` for exposures of the same state."""
    kind: Annotated[Literal["light", "dark", "bias"], _AnyCase] = "light"
    """A `dark` needs only `file` and an exposure, and a `bias`, a dark of 0 s, only `file`."""
    command: Path | None = None
    """The mirror's whole command, probe included: a map [y, x] or a vector. It may be text."""
    command_plane: int | None = Field(default=None, ge=0)
    """For a stack of commands: a number from 0."""
    analyzer_deg: float | None = Field(default=None, ge=-720.0, le=720.0)
    """The analyzer's stage angle."""
    polarizer_deg: float | None = Field(default=None, ge=-720.0, le=720.0)
    """A frame more than 0.2° from `aligned_deg` is refused."""
    exposure_s: float | None = Field(default=None, ge=0.0, le=1e5)
    """By default, a FITS header's `EXPTIME` or `EXPOSURE`, in the unit that its comment names, or else in
    seconds. `EXP_TIME` and `ITIME` are read only if they name a unit."""
    power_w: float | None = Field(default=None, le=1e3)
    """The monitor's reading."""

    @model_validator(mode="after")
    def _light_is_described(self) -> Self:
        if self.kind == "light":
            for name in ("command", "analyzer_deg", "power_w"):
                if getattr(self, name) is None:
                    raise ValueError(f"{name}: missing. Give it a value, or mark the frame as kind: dark")
            if self.power_w is not None and self.power_w <= 0:
                raise ValueError(f"power_w: {self.power_w:g} is out of range. It must be above 0 (in watts)")
        return self


class ListSettings(Section):
    """What holds for every frame. A `bench` gives those of these that it knows.

    Without `dominant`, that field is fitted if the analyzer took several angles, and is otherwise taken as
    zero. `walk_pixels_per_deg` and `pixel_area` interpolate between pixels, which is more exact with a
    `bench`, and fails where the hole's walls are steep and saturated. The flux test allows the stage 0.03°
    rms.
    """

    format_version: Literal[1] = 1
    """The version of this format."""
    model: Path | None = None
    """A file of matrices. With a `bench` too, they are used for the bench's hole."""
    wavelength_m: float = Field(ge=1e-7, le=2e-5)
    """The light's wavelength."""
    hole_command: Path
    """The command without a probe. The result is the cross field in this state."""
    hole_command_plane: int | None = Field(default=None, ge=0)
    """Which it is, from 0, in a stack of commands."""
    command_unit: Literal["m", "um", "nm", "rad"] = "m"
    """Surface height, or phase in `rad` (4π · surface / λ). By default, what the file states, or else `m`."""
    mirror_sign: Literal[1, -1] = 1
    """−1 if a positive command shortens the light's path."""
    dominant: Path | None = None
    """A file of the hole's measured dominant field, laid out as a speckle field is."""
    leakage: float = Field(ge=0.0, le=0.02)
    """The two polarizers' intensity leakage, summed."""
    crossed_deg: float = Field(ge=-360.0, le=360.0)
    """The stage angle at which the analyzer blocks x."""
    aligned_deg: float = Field(default=0.0, ge=-360.0, le=360.0)
    """The stage angle at which the polarizer passes x."""
    analyzer_sense: Literal["y-to-x", "x-to-y"] = "y-to-x"
    """Which way its axis turns as the stage angle grows. A wrong choice negates the field."""
    peak_electrons_per_joule: float = Field(gt=0.0)
    """In the unocculted peak pixel with the polarizers parallel, for each joule at the monitor."""
    electrons_per_count: float = Field(gt=0.0, le=1e4)
    """The camera's gain."""
    saturation_counts: float = Field(gt=0.0)
    """Counts this high are left out and flagged. So are those at a header's `SATURATE`, at a ceiling that
    the counts show, and NaN."""
    flip: Flip | None = None
    """What to reverse in the stored frames to give the model's orientation. By default, what `ROWORDER` or
    TIFF's Orientation says, so that row 0 is the top one."""
    int16_as: Literal["signed", "unsigned", "shifted"] = "signed"
    """For unsigned counts stored as signed 16-bit numbers, with no `BZERO`: `unsigned` if counts above 32767
    have turned negative, or `shifted` if all are 32768 too low."""
    bias_counts: float | None = None
    """The dark level. Needed when the list has no darks."""
    read_noise_e: float | None = Field(default=None, ge=0.0)
    """Rms. Needed when the list has no darks, or only one."""
    background_e_per_s: float = Field(default=0.0, ge=0.0)
    """In each pixel, beyond what darks take out."""
    power_error: float = Field(default=0.0, ge=0.0, le=0.5)
    """Relative rms error of `power_w`."""
    walk_pixels_per_deg: tuple[_Walk, _Walk] = (0.0, 0.0)
    """(rows, columns) that a wedge moves the image for each degree of the analyzer's stage. Frames are then
    registered to the image at crossed, and must be within 10° of it."""
    pixel_area: float = Field(default=0.0, ge=0.0, le=4.0)
    """1 if a pixel gathers light over its whole area. That blur is then undone."""
    first_pixel: tuple[Annotated[int, Field(ge=0)], Annotated[int, Field(ge=0)]] | None = None
    """(row, column) on the detector of the frames' first pixel, after any flip, when they show a region."""


@dataclass(frozen=True)
class FrameList:
    path: Path
    settings: ListSettings
    bench: BenchSettings | None
    frames: list[ListedFrame]
    #: How a message names each frame's entry.
    labels: list[str]
    ignored_columns: list[str]


def is_frame_list(path: Path) -> bool:
    return path.suffix.lower() in (*_YAML_SUFFIXES, *_TABLE_SUFFIXES)


def find_frame_list(folder: Path) -> Path:
    """The folder's only list, or else the one named `frames`; a YAML list comes before the table it names."""
    lists = sorted(path for path in folder.iterdir() if is_frame_list(path) and not path.name.startswith("."))
    named = [path for path in lists if path.stem.lower() == "frames"]
    for candidates in (lists, named, [path for path in named if path.suffix.lower() in _YAML_SUFFIXES]):
        if len(candidates) == 1:
            return candidates[0]
    if not lists:
        raise InputError(
            f"{folder} is not a run, and holds no list of frames. Add frames.yaml or frames.csv."
        )
    raise InputError(
        f"{folder} holds {', '.join(path.name for path in lists[:6])}. Give the path of the list."
    )


def read_frame_list(
    path: Path, bench: str | None = None, overrides: Mapping[str, Any] | None = None
) -> FrameList:
    """A setting comes from `overrides`, or else from the list, or else from the bench."""
    folder = path.absolute().parent
    origins = Origins(Origin(str(path), folder))
    written: dict[str, Any] = {"frames": path.name}
    if path.suffix.lower() in _YAML_SUFFIXES:
        document = read_yaml(path)
        is_bare = isinstance(document.data, list)
        if not is_bare and not isinstance(document.data, dict):
            raise InputError(f"{path} is not a list of frames. It needs `frames:`, with an entry for each.")
        written = {"frames": document.data} if is_bare else dict(document.data)
        origins.add_file(
            path, {("frames", *at) if is_bare else at: line for at, line in document.lines.items()}
        )
    listed, named_bench = written.pop("frames", None), written.pop("bench", None)
    if bench is None and named_bench is not None:
        bench = named_bench if named_bench in builtin_benches() else str(absolute_path(named_bench, folder))
    bench_settings = None if bench is None else load_bench(bench)
    origins.of_key |= {(key,): Origin("--set", Path.cwd()) for key in overrides or {}}
    try:
        settings, _ = validate(
            ListSettings, _bench_defaults(bench_settings) | written | dict(overrides or {}), origins
        )
    except InputError as error:
        if "missing." not in str(error):
            raise
        raise InputError(
            f"{error}\nSettings come from a YAML list, from --set name=value, or from --bench."
        ) from error
    if settings.model is None and bench_settings is None:
        raise InputError(f"{path}: model: missing. The probes' fields need a model: give --model or --bench.")

    ignored: list[str] = []
    if isinstance(listed, str):
        table_path = path if listed == path.name else absolute_path(listed, folder)
        entries, ignored = _table_entries(table_path)
    elif isinstance(listed, list):
        entries = [(entry, origins.find(("frames", index))) for index, entry in enumerate(listed)]
    else:
        raise origins.error(("frames",), "missing. Give an entry for each frame, or the path of a CSV table.")
    frames = [_listed_frame(entry, origin) for entry, origin in entries]
    if not any(frame.kind == "light" for frame in frames):
        raise InputError(f"{path} lists no frame with light.")
    return FrameList(
        path=path,
        settings=settings,
        bench=bench_settings,
        frames=frames,
        labels=[origin.label for _, origin in entries],
        ignored_columns=ignored,
    )


def _listed_frame(entry: Any, origin: Origin) -> ListedFrame:
    try:
        converted = in_own_units(entry) if isinstance(entry, dict) else entry
    except InputError as error:
        raise InputError(f"{origin.label}: {error}") from error
    return validate(ListedFrame, converted, Origins(origin))[0]


def _bench_defaults(bench: BenchSettings | None) -> dict[str, Any]:
    if bench is None:
        return {}
    return {
        "wavelength_m": bench.optics.wavelength_m,
        "leakage": bench.polarizer.leakage + bench.analyzer.leakage,
        "mirror_sign": bench.mirror.phase_sign,
        "crossed_deg": bench.analyzer.crossed_deg,
        "analyzer_sense": bench.analyzer.sense,
        "aligned_deg": bench.polarizer.aligned_deg,
        "peak_electrons_per_joule": bench.camera.peak_electrons_per_joule,
        "electrons_per_count": bench.camera.electrons_per_count,
        "saturation_counts": bench.camera.saturation_counts,
    }


def _table_entries(path: Path) -> tuple[list[tuple[Any, Origin]], list[str]]:
    """A lab's log has columns of its own. They are passed over, unless one looks like a misspelling."""
    table = read_table(path, required=_REQUIRED_COLUMNS, numeric=QUANTITIES, key_of=key_of)
    known = list(ListedFrame.model_fields)
    keys = {name: key_of(name, table.columns) for name in table.columns}
    ignored = [name for name, key in keys.items() if key not in known]
    absent = [name for name in known if name not in keys.values()]
    for name in ignored:
        same_stem = [
            other for other in absent if other.partition("_")[0] == name.partition("_")[0] != "command"
        ]
        if near := next(iter(same_stem), None) or nearest(name, absent, cutoff=0.75):
            raise InputError(
                f"{path}: {name}: unknown column. Did you mean {near}? "
                "End it with its unit, or else give it another name."
            )
    folder = path.absolute().parent
    entries = [
        (
            {name: cell for name, cell in row.items() if name not in ignored},
            Origin(f"{path}, line {line}", folder),
        )
        for row, line in zip(table.rows, table.lines, strict=True)
    ]
    return entries, ignored
