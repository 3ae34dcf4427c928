"""A run folder: where each file is, and how to read it.

Files appear whole or not at all. Each format has a version (`format_version`, or `FORMATV` in FITS), and
later releases open earlier ones. A step counts as finished only once its frames and result are on the disk.

- `run.json`: the resolved bench, parameters, seed, versions, and hashes of the script, model and named files.
- `script.py`: the script as it ran. A corrected one is `script-2.py`.
- `frames/NNNNNN.fits`, `mirror/ID.fits`: each exposure, never rewritten, and each mirror command.
- `steps/`, `products/`: the arrays that steps returned, and what the procedure kept.
- `result.fits`; and on a simulated bench `truth.fits`, with `CROSS` and `DOMINANT` as they were when
  measured. Each of several bands has its `result-NNNnm.fits` and `truth-NNNnm.fits`.
- `jones.fits`, `zernikes.csv`, `polarizers.fits`: a measured Jones pupil, and the polarizers' own maps.
- `journal.jsonl`, `summary.json`, and `logbook.json` with any tags and notes.
- `report.html`: one self-contained page, for stopped and failed runs too.
"""

import re
from itertools import count, takewhile
from pathlib import Path
from typing import Any, TypeVar, overload

from labctl.arrays import RealArray
from labctl.errors import InputError, RecordError
from labctl.records import codec
from labctl.records.atomic import write_bytes, write_json
from labctl.records.description import FORMAT_VERSION as FORMAT_VERSION
from labctl.records.description import read_description, read_summary
from labctl.records.frames import StoredFrame, read_frame, read_surface
from labctl.records.journal import Entry, read_journal
from labctl.records.pack import unpacked
from labctl.records.result import StoredResult, StoredTruth, read_result, read_truth

Value = TypeVar("Value")


class RunFolder:
    """Opens a run's folder or pack."""

    def __init__(self, path: str | Path) -> None:
        self.path = unpacked(Path(path))
        self.description_path = self.path / "run.json"
        self.journal_path = self.path / "journal.jsonl"
        self.summary_path = self.path / "summary.json"
        self.result_path = self.path / "result.fits"
        self.truth_path = self.path / "truth.fits"
        self.jones_path = self.path / "jones.fits"
        self.zernike_path = self.path / "zernikes.csv"
        self.report_path = self.path / "report.html"
        self.frames_path = self.path / "frames"
        self._suffix = ""

    def in_band(self, label: str | None) -> "RunFolder":
        """The same folder, with the result, truth and products of one of its bands, such as "980nm"."""
        view = RunFolder(self.path)
        if label:
            view._suffix = f"-{label}"
            view.result_path = self.path / f"result-{label}.fits"
            view.truth_path = self.path / f"truth-{label}.fits"
            view.jones_path = self.path / f"jones-{label}.fits"
            view.zernike_path = self.path / f"zernikes-{label}.csv"
        return view

    def band_labels(self, stem: str = "result") -> list[str]:
        """Of the bands that have such a file, from the shortest wavelength. A run in one band has none."""
        labels = filter(None, map(self.band_of, self.path.glob(f"{stem}-*.fits")))
        return sorted(labels, key=lambda label: int(label.removesuffix("nm")))

    @staticmethod
    def band_of(result_path: Path) -> str | None:
        found = re.fullmatch(r"(?:result|jones)-(\d+nm)\.fits", result_path.name)
        return found[1] if found else None

    def description(self) -> dict[str, Any]:
        """run.json."""
        return read_description(self.path)

    def summary(self) -> dict[str, Any]:
        """summary.json; empty while the run goes on, and after a crash."""
        return read_summary(self.path)

    def write_summary(self, summary: dict[str, Any]) -> None:
        write_json(self.summary_path, {"format_version": FORMAT_VERSION, **summary})

    def journal(self) -> list[Entry]:
        return read_journal(self.journal_path).entries

    def result(self) -> StoredResult:
        """The estimate, the hole's pixels and the detector's shape."""
        return read_result(self.result_path)

    def truth(self) -> StoredTruth | None:
        return read_truth(self.truth_path) if self.truth_path.is_file() else None

    def frame_names(self) -> list[str]:
        return sorted(path.name for path in self.frames_path.glob("[0-9]*.fits"))

    def frame(self, name: str) -> StoredFrame:
        return read_frame(self.frames_path / name)

    def surface_path(self, command_id: str) -> Path:
        return self.path / "mirror" / f"{command_id}.fits"

    def surface_m(self, command_id: str) -> RealArray:
        """The mirror command that a frame's DMCMDID or DM2CMDID names."""
        return read_surface(self.surface_path(command_id))

    def product_path(self, name: str, earlier: int = 0) -> Path:
        """Of the last value that was kept under `name`, or of an earlier one, counted from 1."""
        if not re.fullmatch(r"\w[\w.-]{0,99}", name):
            raise InputError(f"{name!r} cannot name a product. Use letters, digits, _, - and dots.")
        return self.path / "products" / f"{name}{self._suffix}{f'@{earlier}' if earlier else ''}.npz"

    def has(self, name: str) -> bool:
        return self.product_path(name).is_file()

    def keep(self, name: str, value: Any, earlier: int = 0) -> None:
        """The `earlier` values of that name stay. Any more are from work that a resume does again."""
        path = self.product_path(name)
        if earlier and path.is_file() and not self.product_path(name, earlier).is_file():
            write_bytes(self.product_path(name, earlier), path.read_bytes())
        for undone in reversed(self._earlier_paths(name, earlier + 1)):
            undone.unlink()
        codec.save(path, value)

    def _earlier_paths(self, name: str, first: int = 1) -> list[Path]:
        return list(takewhile(Path.is_file, (self.product_path(name, number) for number in count(first))))

    def load_all(self, name: str, kind: Any = dict) -> list[Any]:
        """Every value that was kept under `name`, in order. `load` gives the last."""
        return [*(codec.load(path, kind) for path in self._earlier_paths(name)), self.load(name, kind)]

    @overload
    def load(self, name: str, kind: type[Value]) -> Value: ...
    @overload
    def load(self, name: str, kind: Any = ...) -> Any: ...
    def load(self, name: str, kind: Any = dict) -> Any:
        """What the procedure kept under `name`. Without `kind`, dataclasses come back as dicts."""
        if not self.has(name):
            kept = ", ".join(sorted(path.stem for path in self.path.glob("products/*.npz"))) or "nothing"
            raise RecordError(f"the run {self.path} has no product {name!r}. It kept: {kept}.")
        return codec.load(self.product_path(name), kind)
