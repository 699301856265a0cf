"""Threads for work that releases the GIL, and forks for work that holds it. Neither outlives its work."""

import ctypes
import fcntl
import gc
import math
import os
import pickle
import signal
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, suppress
from functools import cache
from pathlib import Path
from typing import IO, Any, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

_ITEMS_PER_FORK = 4  # fewer do not repay its start
_PIPE_BYTES = 1 << 20  # the most that Linux allows by default
_PR_SET_PDEATHSIG = 1  # from linux/prctl.h


def thread_count() -> int:
    """`L3PROC_THREADS` or `NUMBA_NUM_THREADS` if set, or else the cores that this process may use."""
    for name in ("L3PROC_THREADS", "NUMBA_NUM_THREADS"):
        if os.environ.get(name, "").isdigit():
            return max(1, int(os.environ[name]))
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(cores, cpu_quota() or cores)


@cache
def cpu_quota(root: Path = Path("/")) -> int | None:
    """The cores' worth of time that a container or service may use, rounded up; None without a limit."""
    found = limits("cpu", ("cpu.cfs_quota_us", "cpu.cfs_period_us"), ("cpu.max",), root)
    return min(
        (math.ceil(each[0] / each[1]) for each in found if len(each) == 2 and each[0] > 0), default=None
    )


def in_threads(work: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """`work` on each item, with the results in the items' order."""
    items = list(items)
    threads = min(thread_count(), len(items))
    if threads <= 1:
        return [work(item) for item in items]
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(work, items))


def streamed(work: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """As `in_threads`, but only a few results ahead of their use, so that they never pile up."""
    threads = thread_count()
    if threads == 1:
        yield from map(work, items)
        return
    pool = ThreadPoolExecutor(threads)
    ahead: deque[Future[Result]] = deque()
    try:
        for item in items:
            ahead.append(pool.submit(work, item))
            if len(ahead) > 2 * threads:
                yield ahead.popleft().result()
        while ahead:
            yield ahead.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def forked(
    work: Callable[[Item], Result], items: Sequence[Item], meanwhile: Callable[[], Any] | None = None
) -> Iterator[Result]:
    """As `streamed`, in copies of this process. Where a fork is unsafe or not worth it, it is `streamed`.

    What a copy fails to deliver is done here, so errors are raised as if there were no copies.
    `meanwhile` is something optional to do while they work.
    """
    count = min(thread_count(), len(items) // _ITEMS_PER_FORK)
    if count > 1 and _has_one_thread():
        yield work(items[0])  # so that every copy starts with the code loaded
        items = items[1:]
    if count <= 1 or not _has_one_thread():
        yield from streamed(work, items)
        return
    with ExitStack() as undo:
        pipes = [_fork(work, items[first::count], undo) for first in range(count)]
        if meanwhile:
            with suppress(RuntimeError):  # no thread is to be had
                undo.enter_context(ThreadPoolExecutor(1)).submit(meanwhile)
        for number, item in enumerate(items):
            delivered = _received(pipes[number % count])
            yield delivered.pop() if delivered else work(item)


def _has_one_thread() -> bool:
    """A copy would wait for ever on a lock that another thread held. Only Linux lists every thread."""
    try:
        return len(list(Path("/proc/self/task").iterdir())) == 1
    except OSError:
        return False


def _fork(work: Callable[[Item], Any], items: Sequence[Item], undo: ExitStack) -> IO[bytes]:
    """A pipe with each item's result, pickled. It ends early if the copy fails, or cannot be made."""
    parent, (source, sink) = os.getpid(), os.pipe()
    pipe = undo.enter_context(os.fdopen(source, "rb", _PIPE_BYTES))
    with suppress(OSError):
        fcntl.fcntl(sink, fcntl.F_SETPIPE_SZ, _PIPE_BYTES)
    # They stay blocked in the copy, where a handler would unwind the parent's stack.
    blocked = signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals() - {signal.SIGTSTP})
    try:
        with suppress(OSError):
            if not (child := os.fork()):
                try:
                    _deliver(work, items, sink, parent)
                finally:
                    os._exit(0)
            undo.callback(_end, child)
    finally:
        os.close(sink)
        signal.pthread_sigmask(signal.SIG_SETMASK, blocked)
    return pipe


def _deliver(work: Callable[[Item], Any], items: Sequence[Item], sink: int, parent: int) -> None:
    gc.freeze()  # the parent's garbage is not the copy's to finalise
    # The copy shares the parent's locks on files, so it must die with it.
    if ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL) or os.getppid() != parent:
        return
    with os.fdopen(sink, "wb", _PIPE_BYTES) as pipe:
        for item in items:
            pickle.dump([work(item)], pipe, protocol=5)
            pipe.flush()


def _received(pipe: IO[bytes]) -> list[Any]:
    """The next result, or none."""
    try:
        return pickle.load(pipe) if not pipe.closed else []
    except Exception:  # a result that is cut short may raise anything
        pipe.close()
        return []


def _end(child: int) -> None:
    with suppress(ProcessLookupError, ChildProcessError):  # the caller may have its children reaped for it
        os.kill(child, signal.SIGKILL)
        os.waitpid(child, 0)


def chunks(size: int, length: int) -> list[slice]:
    """Cuts that do not depend on the number of threads, so that results do not either."""
    return [slice(start, min(start + length, size)) for start in range(0, size, length)]


def limits(
    controller: str, version_1: Sequence[str], version_2: Sequence[str], root: Path = Path("/")
) -> Iterator[list[int]]:
    """The numbers in these files, at each level of this process's groups: any level may set the limit."""
    with suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if controllers and controller not in controllers.split(","):
                continue
            # Version 2 has one tree, and version 1 a tree for each controller.
            tree = root / "sys/fs/cgroup" / (controller if controllers else "")
            files, group = version_1 if controllers else version_2, Path(name.lstrip("/"))
            for level in (group, *group.parents):
                with suppress(OSError, ValueError):  # no such file, or "max"
                    yield [int(word) for file in files for word in (tree / level / file).read_text().split()]
