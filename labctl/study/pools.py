"""Where jobs run: on this computer, or on a Dask cluster. Each yields (job, row) as they finish."""

from collections.abc import Generator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from pathlib import Path
from typing import Any

from labctl.errors import InputError
from labctl.study.design import Job
from labctl.study.launch import Launcher, failed_row, launch
from labctl.system import core_count

Finished = Generator[tuple[Job, dict[str, Any]], None, None]

CONNECT_TIMEOUT_S = 10


def run_locally(jobs: Sequence[Job], workers: int | None, scratch: Path, runs: Path | None) -> Finished:
    launcher = Launcher()
    pool = ThreadPoolExecutor(workers or core_count())
    try:
        futures = {
            pool.submit(launcher.run, job.order, str(scratch), _keep_in(runs, job)): job for job in jobs
        }
        for future in as_completed(futures):
            yield futures[future], _row(future)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
        launcher.stop()
        pool.shutdown()


def run_on_cluster(jobs: Sequence[Job], scheduler: str, runs: Path | None) -> Finished:
    try:
        import distributed
    except ImportError as error:
        raise InputError("--scheduler needs Dask. Install it with `pip install distributed`.") from error
    try:
        # A client that fails on its address hangs as it is collected.
        distributed.comm.resolve_address(scheduler)
        client = distributed.Client(scheduler, timeout=CONNECT_TIMEOUT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"no Dask scheduler answers at {scheduler}. Start it, or check the address."
        ) from error
    with client:
        futures = {client.submit(launch, job.order, _keep_in(runs, job), pure=False): job for job in jobs}
        for future in distributed.as_completed(futures, loop=client.loop):
            yield futures[future], _row(future)


def _keep_in(runs: Path | None, job: Job) -> str | None:
    return None if runs is None else str(runs / job.key)


def _row(future: Any) -> dict[str, Any]:
    try:
        return dict(future.result())
    except Exception as error:
        return failed_row(f"{type(error).__name__}: {error}")
