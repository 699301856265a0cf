"""Where periods are made: in this process, in others on this machine, or on a Dask cluster."""

import logging
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Collection, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import islice
from typing import Any, TypeVar

from l3proc.core import VERSION
from l3proc.core.errors import L3procError, UsageError
from l3proc.core.threads import thread_count

Key = TypeVar("Key")

MAIN_GUARD = (
    'with jobs above 1, a script must be a file that keeps its work under `if __name__ == "__main__":`'
)

_ANSWER_S = 30
_POLL_S = 0.05
_COUNT_EVERY_S = 1
# Unless the config says otherwise. A queue may be slow to start the first worker.
_FIRST_WORKER_MINUTES, _NEXT_WORKER_MINUTES = 60, 1

# HDF5 is not thread-safe, and a Dask worker may have several threads.
_ONE_AT_A_TIME = threading.Lock()

log = logging.getLogger(__name__)


@contextmanager
def sole_use(version: str) -> Iterator[None]:
    """Of this process, for a piece of work from a run of that release."""
    if version != VERSION:
        raise L3procError(f"a worker has l3proc {VERSION}, and this run {version}: install the same")
    with _ONE_AT_A_TIME:
        yield


class WorkerDiedError(L3procError, BrokenExecutor):
    """One period is lost, and the others go on."""


class WorkersLostError(L3procError):
    """No more periods can be made."""


class Workers(Executor):
    def first_done(self, futures: Collection[Future]) -> Future:
        return wait(futures, return_when=FIRST_COMPLETED).done.pop()

    def completed(
        self, work: Callable[..., Any], pieces: Iterable[tuple[Key, tuple[Any, ...]]], at_once: int
    ) -> Iterator[tuple[Key, Future]]:
        """`work` on each piece's arguments, as each is finished. A piece is drawn only when there is room."""
        running: dict[Future, Key] = {}
        pieces = iter(pieces)
        while True:
            for key, arguments in islice(pieces, at_once - len(running)):
                running[self.submit(work, *arguments)] = key
            if not running:
                return
            future = self.first_done(running)
            yield running.pop(future), future

    def tidy(self, work: Callable[[], None]) -> None:
        """Call this in each worker that outlives the run."""


class Here(Workers):
    def submit(self, work: Callable[..., Any], /, *arguments: Any, **_: Any) -> Future:
        future: Future = Future()
        try:
            future.set_result(work(*arguments))
        except Exception as error:
            future.set_exception(error)
        return future


class Processes(Workers):
    """A pool for each job, so that a process that dies takes only its own period with it."""

    def __init__(self, jobs: int) -> None:
        self.threads = max(1, thread_count() // jobs)
        self.last_work: dict[Executor, Future] = {}

    def submit(self, work: Callable[..., Any], /, *arguments: Any, **_: Any) -> Future:
        from concurrent.futures import ProcessPoolExecutor
        from multiprocessing import get_context

        for pool in [pool for pool, future in self.last_work.items() if future.done()]:
            try:
                return self._submit_to(pool, work, arguments)
            except BrokenExecutor:
                del self.last_work[pool]
        # Spawned, since a fork would inherit the lock and the state of HDF5.
        pool = ProcessPoolExecutor(1, get_context("spawn"), _start_worker, (self.threads,))
        return self._submit_to(pool, work, arguments)

    def _submit_to(self, pool: Executor, work: Callable[..., Any], arguments: tuple[Any, ...]) -> Future:
        inner = pool.submit(work, *arguments)
        outer = self.last_work[pool] = Future[Any]()
        processes = list((pool._processes or {}).values())  # type: ignore[attr-defined]
        inner.add_done_callback(partial(_hand_on, outer, processes))
        return outer

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        for pool in self.last_work:
            for process in list((pool._processes or {}).values()):  # type: ignore[attr-defined]
                process.kill()  # whatever it has not handed over is of no use
            pool.shutdown(cancel_futures=True)


def require_main_guard() -> None:
    """Stop a script that a worker is importing. Its own run holds the lock, but that is not the cause."""
    multiprocessing = sys.modules.get("multiprocessing")
    if multiprocessing and getattr(multiprocessing.current_process(), "_inheriting", False):
        raise SystemExit(f"Error: {MAIN_GUARD}")


def _hand_on(outer: Future, processes: list[Any], inner: Future) -> None:
    """The pool says only that its process is gone. How it ended tells why."""
    try:
        outer.set_result(inner.result())
    except BrokenExecutor:
        for process in processes:
            process.join(5)
        outer.set_exception(WorkerDiedError(_cause_of_death(processes[0].exitcode if processes else None)))
    except BaseException as error:
        outer.set_exception(error)


def _cause_of_death(status: int | None) -> str:
    if status == -signal.SIGKILL:
        return "the process that made it was killed, perhaps for lack of memory"
    if status and status < 0:
        return f"the process that made it was ended by signal {-status} ({signal.strsignal(-status)})"
    return f"the process that was to make it stopped early: {MAIN_GUARD}"


def _start_worker(threads: int) -> None:
    from multiprocessing import parent_process

    def die_with_parent() -> None:
        parent_process().join()  # type: ignore[union-attr]
        os._exit(1)

    os.environ["L3PROC_THREADS"] = str(threads)
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle
    threading.Thread(target=die_with_parent, daemon=True).start()


class Cluster(Workers):
    """It may lose its scheduler or all its workers on the way."""

    def __init__(self, address: str, wait_minutes: float | None = None) -> None:
        try:
            from distributed import Client
        except ImportError as error:
            raise UsageError("--scheduler needs Dask: install l3proc with its `dask` extra") from error
        try:
            self.client = Client(address, timeout=_ANSWER_S, set_as_default=False)
        except ValueError as error:
            raise UsageError(f"{address} is not a scheduler's address, such as tcp://host:8786") from error
        except OSError as error:
            raise L3procError(f"no Dask scheduler answers at {address}") from error
        self.address, self.wait_minutes = address, wait_minutes
        self.remote: dict[Future, Any] = {}
        self.had_workers, self.counted = False, -float("inf")
        self.empty_since: float | None = None
        self.undo = ExitStack()
        for name in ("distributed.client", "distributed.batched"):  # they tell of a loss in tracebacks
            logger = logging.getLogger(name)
            self.undo.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.CRITICAL)

    def submit(self, work: Callable[..., Any], /, *arguments: Any, **_: Any) -> Future:
        self._require_scheduler()
        future: Future = Future()
        self.remote[future] = self.client.submit(work, *arguments, pure=False)
        return future

    def first_done(self, futures: Collection[Future]) -> Future:
        while not (future := next((each for each in futures if self.remote[each].done()), None)):
            self._require_scheduler()
            self._require_workers()
            time.sleep(_POLL_S)
        remote = self.remote[future]
        try:
            future.set_result(remote.result(timeout=_ANSWER_S))
        except Exception as error:
            self._require_scheduler()
            if remote.status in ("pending", "lost"):  # its worker went just now, and another will make it
                return self.first_done(futures)
            if type(error).__name__ == "KilledWorker":
                error = WorkerDiedError("every worker that tried it died, perhaps for lack of memory")
            future.set_exception(L3procError("the cluster cancelled it") if remote.cancelled() else error)
        del self.remote[future]
        return future

    def tidy(self, work: Callable[[], None]) -> None:
        if self.client.status == "running":
            with suppress(Exception):  # the products are made, whatever has become of the cluster
                self.client.run(work, on_error="ignore", callback_timeout=_ANSWER_S)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        with self.undo:
            try:
                self.client.close(timeout=_ANSWER_S)  # which cancels whatever is still running
            except OSError:
                log.debug("the client did not close", exc_info=True)

    def _require_scheduler(self) -> None:
        if self.client.status != "running":
            raise self._scheduler_lost()

    def _scheduler_lost(self) -> WorkersLostError:
        return WorkersLostError(f"the Dask scheduler at {self.address} was lost")

    def _require_workers(self) -> None:
        if (now := time.monotonic()) < self.counted + _COUNT_EVERY_S:
            return
        self.counted = now
        try:
            workers = self.client.nthreads(callback_timeout=_ANSWER_S)
        except Exception as error:  # of many kinds, by the moment at which the scheduler went
            raise self._scheduler_lost() from error
        if workers:
            self.had_workers, self.empty_since = True, None
            return
        usual = _NEXT_WORKER_MINUTES if self.had_workers else _FIRST_WORKER_MINUTES
        minutes = usual if self.wait_minutes is None else self.wait_minutes
        if self.empty_since is None:
            self.empty_since = now
            log.warning("the cluster at %s has no workers: waiting up to %g min", self.address, minutes)
        if now - self.empty_since >= 60 * minutes:
            raise WorkersLostError(
                f"the cluster at {self.address} has had no workers for {minutes:g} min "
                "(schedule.worker_wait_minutes sets how long to wait)"
            )


@dataclass
class WorkerPool:
    """A run's workers: started only when there is work, and kept until the last period."""

    jobs: int | None = None
    scheduler: str | None = None
    wait_minutes: float | None = None
    _workers: Workers | None = field(default=None, init=False)
    _size: int = field(default=0, init=False)

    @property
    def is_wanted(self) -> bool:
        """Whether other processes were asked for."""
        return bool(self.scheduler) or (self.jobs or 1) > 1

    def limit(self, pieces: int) -> int:
        """How many of these pieces of work may be under way at once."""
        return min(self.jobs or (pieces if self.scheduler else 1), pieces)

    def workers(self, at_once: int) -> Workers:
        if not self.scheduler and at_once != self._size:  # each process's share of the cores is fixed
            self.close()
        if not self._workers:
            if self.scheduler:
                self._workers = Cluster(self.scheduler, self.wait_minutes)
            else:
                self._workers = Processes(at_once) if at_once > 1 else Here()
            self._size = at_once
        return self._workers

    def close(self) -> None:
        if workers := self._workers:
            self._workers = None
            workers.shutdown()
