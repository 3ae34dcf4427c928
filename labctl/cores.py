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
#: A new thread starts with the default, so work that is already shared out is not shared out again.
_threads = ContextVar("threads", default=1)


@contextlib.contextmanager
def sharing_cores() -> Iterator[None]:
    """BLAS gets one thread, and `side_by_side` the cores. An operator's own choice of threads stands."""
    if any(name in os.environ for name in THREAD_VARIABLES):
        yield
        return
    # SciPy has a BLAS of its own, which can be limited only once it is loaded.
    import scipy.linalg  # noqa: F401
    from threadpoolctl import threadpool_limits

    token = _threads.set(min(core_count(), _MOST_THREADS))
    try:
        with threadpool_limits(1, "blas"):
            yield
    finally:
        _threads.reset(token)


def side_by_side(work: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """The results in order. They do not depend on the number of cores."""
    listed = list(items)
    count = min(_threads.get(), len(listed))
    if count < 2:
        return [work(item) for item in listed]
    with ThreadPoolExecutor(count, "algebra") as threads:
        return list(threads.map(work, listed))
