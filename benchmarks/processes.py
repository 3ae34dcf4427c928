"""Whole processes: the main procedure on each bench, and what the quick commands import."""

import contextlib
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
_MOST_PRODUCTS = {"paper": 60, "realistic": 200, "laboratory": None, "vortex": None}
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


def _run_row(bench: str, most_products: int | None) -> Row:
    """Each seed is another bench, so every run takes all of its calibrations."""
    matrix = np.random.default_rng(0).standard_normal((1089, 2 * 1089)).view(complex)
    products_s, runs = [], []
    with tempfile.TemporaryDirectory() as scratch:
        home = Path(scratch)
        # The first run on `paper` fills the cache, and is not counted.
        for seed in range(4 if bench == "paper" else 3 if most_products else 1):
            products_s.append(timed(lambda: matrix @ matrix, 5)[0])
            arguments = ("run", "cross-polarization", "--bench", bench, "--seed", str(seed))
            runs.append(run_labctl(*arguments, "--out", home / str(seed), home=home))
    run_s, peak_gb = float(np.median([each[0] for each in runs[-3:]])), max(each[1] for each in runs[-3:])
    ratio = run_s / float(np.median(products_s))
    return Row(
        f"`labctl run cross-polarization --bench {bench}`",
        f"{ratio:.0f} products ({run_s:.1f} s); {peak_gb:.2f} GB",
        f"≤ {most_products} products, ≤ 1 GB" if most_products else "≤ 1 GB",
        ratio <= (most_products or np.inf) and peak_gb <= 1,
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
    return [*(_run_row(*each) for each in _MOST_PRODUCTS.items()), _imports_row()]
