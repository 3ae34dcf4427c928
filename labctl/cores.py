"""Using several cores on small matrices.

BLAS splits each product among threads that spin while they wait. On small matrices that costs more than it
gains, and far more on a busy computer. Whole images can go side by side instead.
"""

import contextlib
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar
from typing import TypeVar

from labctl.system import THREAD_VARIABLES, core_count

Item = TypeVar("Item")
Result = TypeVar("Result")

#: More threads than this only queue for Python's lock.
_MOST_THREADS = 4
#: Only the thread that shares the cores has them, so a helper never waits for a helper.
_helpers: ContextVar[ThreadPoolExecutor | None] = ContextVar("helpers", default=None)


@contextlib.contextmanager
def sharing_cores() -> Iterator[None]:
    """BLAS gets one thread, and `side_by_side` the cores. An operator's own choice of threads stands."""
    if core_count() == 1 or any(name in os.environ for name in THREAD_VARIABLES):
        yield
        return
    # SciPy has a BLAS of its own, which can be limited only once it is loaded.
    import scipy.linalg  # noqa: F401
    from threadpoolctl import threadpool_limits

    count = min(core_count(), _MOST_THREADS) - 1
    with threadpool_limits(1, "blas"), ThreadPoolExecutor(count, "algebra") as helpers:
        token = _helpers.set(helpers)
        try:
            yield
        finally:
            _helpers.reset(token)


def side_by_side(work: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """The results in order. They do not depend on the number of cores."""
    if (helpers := _helpers.get()) is None:
        return [work(item) for item in items]
    jobs = [(item, helpers.submit(work, item)) for item in items]
    try:
        # This thread takes whatever no helper has begun, from the other end.
        own = {index: work(item) for index, (item, job) in reversed(list(enumerate(jobs))) if job.cancel()}
        return [own[index] if index in own else job.result() for index, (_, job) in enumerate(jobs)]
    finally:
        for _, job in jobs:
            job.cancel()
