"""Running compiled, GIL-free work on threads.

numba's own parallel layer aborts under a thread pool or after a fork. A plain pool survives both.
"""

from __future__ import annotations

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache

from momentgen._specification import whole_number


def cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def thread_count(threads: int | None) -> int:
    return cores() if threads is None else whole_number("threads", threads)


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(max_workers=64, thread_name_prefix="ccrm")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def spread(work: Callable[[int, int], None], tasks: int, threads: int) -> None:
    """Call work(first, last) on ranges that cover 0..tasks, one of them on this thread."""
    threads = min(threads, tasks)
    if threads <= 1:
        return work(0, tasks)
    cuts = [tasks * i // threads for i in range(threads + 1)]
    futures = [_pool().submit(work, cuts[i], cuts[i + 1]) for i in range(1, threads)]
    try:
        work(0, cuts[1])
    finally:
        # The others read the caller's arrays by address, so they must end before it goes on.
        for future in futures:
            future.result()
