"""Whole processes: the main procedure on each bench, and what the quick commands import."""

import contextlib
import json
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.table import Row
from benchmarks.timing import timed

HEAVY = {"scipy", "astropy", "matplotlib"}
_HALF_ANNULUS = Path(__file__).with_name("half-annulus.yaml")
#: Each bench's most products for the whole process and for its own computing, and its most gigabytes.
_TARGETS: dict[str | Path, tuple[float, float, float]] = {
    "paper": (60, np.inf, 1),
    "realistic": (200, np.inf, 1),
    "laboratory": (np.inf, np.inf, 1),
    "vortex": (np.inf, np.inf, 1),
    _HALF_ANNULUS: (np.inf, 250, 0.7),
    "thd2": (np.inf, 1000, 2),
}
#: Run between us and the command: a child's peak memory starts from its parent's, and this parent is small.
_MEASURE = (
    "import resource, subprocess, sys;"
    "subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL);"
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
)


def run_labctl(*arguments: str | Path, home: Path) -> tuple[float, float]:
    """Seconds and peak gigabytes of one command."""
    command = [sys.executable, "-c", _MEASURE, sys.executable, "-m", "labctl", *map(str, arguments)]
    start_s = time.perf_counter()
    peak = subprocess.check_output(command, env={**os.environ, "LABCTL_HOME": str(home)})
    return time.perf_counter() - start_s, int(peak) * (1 if sys.platform == "darwin" else 1024) / 1e9


@contextlib.contextmanager
def started(arguments: list[str], folder: str) -> Iterator[tuple[subprocess.Popen[str], str]]:
    """The process and its first line. The server is left to choose its own number of threads."""
    environment = {name: value for name, value in os.environ.items() if not name.endswith("_THREADS")}
    environment["LABCTL_HOME"] = folder
    command = [sys.executable, *arguments]
    with subprocess.Popen(command, cwd=folder, env=environment, stdout=subprocess.PIPE, text=True) as process:
        try:
            assert process.stdout is not None
            yield process, process.stdout.readline()
        finally:
            process.terminate()


@contextlib.contextmanager
def served(folder: str, *options: str) -> Iterator[tuple[subprocess.Popen[str], str]]:
    """A server of `paper` on loopback, and its address."""
    serve = ["-m", "labctl", "serve", "--bench", "paper", "--bind", "tcp://127.0.0.1:*", *options]
    with started(serve, folder) as (server, greeting):
        yield server, re.findall(r"tcp://[\d.:]+", greeting)[0]


def _run_row(bench: str | Path, targets: tuple[float, float, float]) -> Row:
    """Each seed is another bench, so every run takes all of its calibrations."""
    matrix = np.random.default_rng(0).standard_normal((1089, 2 * 1089)).view(complex)
    products_s, runs = [], []
    with tempfile.TemporaryDirectory() as scratch:
        home = Path(scratch)
        # The first run on `paper` fills the cache, and is not counted.
        for seed in range(4 if bench == "paper" else 3 if bench == "realistic" else 1):
            products_s.append(timed(lambda: matrix @ matrix, 5)[0])
            arguments = ("run", "cross-polarization", "--bench", bench, "--seed", str(seed))
            run_s, peak_gb = run_labctl(*arguments, "--out", home / str(seed), home=home)
            summary = json.loads((home / str(seed) / "summary.json").read_text("utf-8"))
            runs.append((run_s, summary["run"]["computing_s"], peak_gb))
    run_s, own_s, peak_gb = np.median(runs[-3:], axis=0)
    whole, own = np.array([run_s, own_s]) / np.median(products_s)
    limits = zip(targets, ("products", "products of own computing", "GB"), strict=True)
    return Row(
        f"`cross-polarization` on `{Path(bench).stem}`",
        f"{whole:.0f} products ({run_s:.0f} s), of which {own:.0f} are own computing; {peak_gb:.2f} GB",
        ", ".join(f"≤ {limit:,g} {unit}" for limit, unit in limits if limit < np.inf),
        bool(np.all([whole, own, peak_gb] <= np.array(targets))),
    )


def _imports_row() -> Row:
    imported: set[str] = set()
    with tempfile.TemporaryDirectory() as scratch, served(scratch) as (_, address):
        for arguments in (["--help"], ["remote", "--server", address, "status"]):
            command = [sys.executable, "-X", "importtime", "-m", "labctl", *arguments]
            lines = subprocess.run(command, capture_output=True, text=True, check=True).stderr.splitlines()
            imported |= {line.rpartition("|")[2].strip().partition(".")[0] for line in lines}
    heavy = ", ".join(sorted(imported & HEAVY))
    return Row(
        "`labctl --help`, `labctl remote status`",
        f"import {heavy or 'none of them'}",
        "no SciPy, astropy or matplotlib",
        not heavy,
    )


def rows() -> list[Row]:
    return [*(_run_row(*each) for each in _TARGETS.items()), _imports_row()]
