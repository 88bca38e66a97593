"""Control of threads during a call.

The NumPy, SciPy and slycot wheels each bring a BLAS thread pool, and alternating calls make
the pools fight. So BLAS runs on one thread, and large products are split between threads here.
"""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any, NamedTuple, TypeVar

from threadpoolctl import ThreadpoolController

T = TypeVar("T")
U = TypeVar("U")

_MOST_WORKERS = 4


class _Hold(NamedTuple):
    limits: Any  # which restores the user's setting
    allowed: int  # threads, by that setting
    helper: ThreadPoolExecutor


_lock = threading.Lock()
_holders: list[_Hold] = []  # the same entry, once for each call in progress


@cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def single_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread until the last of any overlapping calls ends."""
    with _lock:
        if _holders:
            _holders.append(_holders[0])
        else:
            fewest = min((pool.num_threads or 1 for pool in _blas().lib_controllers), default=1)
            _holders.append(_Hold(_blas().limit(limits=1), fewest, ThreadPoolExecutor(1)))
    try:
        yield
    finally:
        with _lock:
            hold = _holders.pop()
            if not _holders:
                hold.limits.restore_original_limits()
                hold.helper.shutdown(cancel_futures=True)


def has_spare() -> bool:
    return allowed_threads() > 1


def on_the_side(job: Callable[[], T]) -> Future[T]:
    """Do a job on a spare thread, or else now. The call in progress ends it or cancels it."""
    with _lock:
        if has_spare():
            return _holders[0].helper.submit(job)
    done: Future[T] = Future()
    done.set_result(job())
    return done


@contextmanager
def slycot_threads(size: int) -> Iterator[None]:
    """Give slycot's own pool its threads back for a large matrix; alone, it has no rival."""
    with ExitStack() as restore:
        if size >= 250 and _holders:
            for pool in _blas().lib_controllers:
                if "slycot" in pool.filepath:
                    pool.set_num_threads(allowed_threads())
                    restore.callback(pool.set_num_threads, 1)
        yield


def allowed_threads() -> int:
    """Return how many threads the user's settings allow BLAS."""
    return next((hold.allowed for hold in _holders), 1)


def parallel_map(function: Callable[[T], U], items: Iterable[T]) -> Iterator[U]:
    """Map in order, with few results in memory, on as many threads as BLAS was allowed."""
    workers = min(allowed_threads(), _MOST_WORKERS)
    if workers == 1:
        yield from map(function, items)
        return
    with ThreadPoolExecutor(workers) as pool:
        pending: deque[Future[U]] = deque()
        for item in items:
            pending.append(pool.submit(function, item))
            if len(pending) > workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


def blocks(count: int, size: int) -> Iterator[slice]:
    """Split ``range(count)`` into slices of at most `size`."""
    return (slice(start, start + size) for start in range(0, count, size))
