"""Running compiled, GIL-free work on threads.

numba's own parallel layer aborts under a thread pool or after a fork. A plain pool survives both.
"""

import os
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextvars import ContextVar
from functools import cache
from threading import Event
from typing import Any

import numpy as np

CLAIMED, FINISHED = range(2)
_SPINS = 30_000
# For a thread that works for `in_parallel`: signals that its callers have stopped, as on Ctrl-C.
_stops: ContextVar[tuple[Event, ...]] = ContextVar("stops", default=())


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(max_workers=64, thread_name_prefix="ccrm")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def _start(function: Callable, *arguments: Any) -> Future:
    """Once the main thread has ended, pools take no work, so it is done here."""
    try:
        return _pool().submit(function, *arguments)
    except RuntimeError:
        done: Future = Future()
        done.set_result(function(*arguments))
        return done


def stop_if_cancelled() -> None:
    """On a thread that works for `in_parallel`, give up once its caller has."""
    for stop in _stops.get():
        if stop.is_set():
            raise CancelledError


def share(work: Callable[[np.ndarray, int], None], tasks: int, threads: int) -> None:
    """Call work(progress, spins) here and on other threads, until all tasks are finished.

    Each call claims tasks by counting up progress[CLAIMED], and counts progress[FINISHED], so a
    thread that wakes late just does less. Waking a thread can take as long as a task, so this one
    polls for the last task `spins` times before it sleeps.
    """
    stop_if_cancelled()
    progress = np.zeros(2, np.int64)
    if threads < 2:
        work(progress, 0)
        return
    futures = [_start(work, progress, 0) for _ in range(threads - 1)]
    try:
        work(progress, _SPINS)
    finally:
        # The others read the caller's arrays by address, so they must be done before it goes on.
        if progress[FINISHED] < tasks:
            for future in futures:
                future.result()


def in_parallel(function: Callable[[Any], Any], items: Sequence[Any], threads: int) -> list:
    """function(item) for each item, in order. Each thread takes the next item when it is free.

    If this thread is interrupted or fails, the others give up at their next pass over the rows.
    """
    results = [None] * len(items)
    waiting = deque(enumerate(items))
    stop = Event()
    stops = (*_stops.get(), stop)

    def run() -> None:
        token = _stops.set(stops)
        try:
            while not stop.is_set():
                try:
                    position, item = waiting.popleft()
                except IndexError:
                    return
                results[position] = function(item)
        finally:
            _stops.reset(token)

    futures = [_start(run) for _ in range(threads - 1)]
    try:
        run()
        for future in futures:
            future.result()
    finally:
        stop.set()
    return results
