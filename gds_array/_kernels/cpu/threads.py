"""Shares a CPU kernel's items among threads."""

import contextlib
import itertools
import math
import os
import threading
from collections.abc import Callable, Iterator
from contextvars import ContextVar

from gds_array import _tuning
from gds_array._backends import machine
from gds_array._backends.base import Backend

_VARIABLES = ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")

_only_one: ContextVar[bool] = ContextVar("only_one", default=False)

#: Works on the items from the first to the one to stop at.
Worker = Callable[[int, int], None]


@contextlib.contextmanager
def only_one() -> Iterator[None]:
    """For callers that already run one task on each core."""
    token = _only_one.set(True)
    try:
        yield
    finally:
        _only_one.reset(token)


def _allowed(backend: Backend) -> int:
    """The smallest of the usable cores and every limit that is set."""
    if _only_one.get():
        return 1
    texts = [os.environ.get(name, "").split(",")[0].strip() for name in _VARIABLES]
    limits = [machine.cores(), backend.thread_limit(), *(int(text) for text in texts if text.isdecimal())]
    return min(limit for limit in limits if limit)


def parts(backend: Backend, count: int, entries: int) -> int:
    """Into how many parts to cut each of `count` items, so that every thread gets as much as the others."""
    if entries < _tuning.WORTH_A_THREAD:
        return 1
    threads = _allowed(backend)
    if count >= _tuning.ITEMS_FOR_A_THREAD * threads:
        return 1
    return min(threads // math.gcd(count, threads), 1 + entries // _tuning.WORTH_A_THREAD)


def _tasks(count: int, entries: int, grain: int, threads: int) -> list[tuple[int, int]]:
    """The bounds of the tasks, in the order in which they are to be taken.

    Each thread's worth of items is cut up alone, and they take turns. So threads work far apart,
    and do not fault in the same pages. Tasks get shorter, so that the threads finish together.
    """
    shortest, longest = _tuning.TASK_ENTRIES
    region, regions = -(-count // (threads * grain)) * grain, []
    for first in range(0, count, region):
        bounds, stop = [first], min(count, first + region)
        while bounds[-1] < stop:
            share = max(shortest, min(longest, (stop - bounds[-1]) * entries // 2))
            bounds.append(min(stop, bounds[-1] + -(-share // (entries * grain)) * grain))
        regions.append(itertools.pairwise(bounds))
    return [task for turn in itertools.zip_longest(*regions) for task in turn if task]


def share(backend: Backend, new_worker: Callable[[], Worker], count: int, entries: int, grain: int) -> None:
    """Threads live for one call only, so there is no pool for a fork to break."""
    threads = min(count, count * entries // _tuning.WORTH_A_THREAD, _allowed(backend))
    pending = _tasks(count, entries, grain, threads)[::-1]

    def serve(worker: Worker) -> None:
        while True:
            try:
                first, stop = pending.pop()
            except IndexError:
                return
            worker(first, stop)

    helpers = [threading.Thread(target=serve, args=(new_worker(),)) for _ in range(threads - 1)]
    try:
        for helper in helpers:
            helper.start()
        serve(new_worker())
    finally:
        pending.clear()
        for helper in helpers:
            if helper.is_alive():
                helper.join()
