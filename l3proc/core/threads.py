"""Threads for work that releases the GIL. Unlike numba's own pool, they are safe to fork after."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


def thread_count() -> int:
    """`L3PROC_THREADS` or `NUMBA_NUM_THREADS` if set, or else the cores that this process may use."""
    for name in ("L3PROC_THREADS", "NUMBA_NUM_THREADS"):
        if os.environ.get(name, "").isdigit():
            return max(1, int(os.environ[name]))
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_threads(work: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """`work` on each item, with the results in the items' order."""
    items = list(items)
    threads = min(thread_count(), len(items))
    if threads <= 1:
        return [work(item) for item in items]
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(work, items))


def blocks(size: int, length: int) -> list[slice]:
    """Cuts that do not depend on the number of threads, so that results do not either."""
    return [slice(start, min(start + length, size)) for start in range(0, size, length)]
