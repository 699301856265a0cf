"""How any command ends when something goes wrong: a message and an exit status, not a traceback."""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NoReturn

import click

from l3proc.core.errors import L3procError


class Failure(click.ClickException):
    def __init__(self, message: str, exit_code: int) -> None:
        super().__init__(message)
        self.exit_code = exit_code  # type: ignore[misc]


class _Terminated(KeyboardInterrupt):
    """SIGTERM, which unwinds the stack as Ctrl-C does."""


@contextmanager
def reported() -> Iterator[None]:
    """Turn whatever is raised into a `Failure`."""
    try:
        with _stopping_on_sigterm():
            yield
    except (click.ClickException, click.Abort, click.exceptions.Exit, BrokenPipeError):
        raise
    except KeyboardInterrupt as stop:
        cause = signal.SIGTERM if isinstance(stop, _Terminated) else signal.SIGINT
        raise Failure(f"stopped by {cause.name}", 128 + cause) from stop
    except Exception as error:
        if os.environ.get("L3PROC_DEBUG"):
            raise
        from l3proc.pipeline.outcome import describe

        raise Failure(describe(error), error.exit_code if isinstance(error, L3procError) else 1) from error


@contextmanager
def _stopping_on_sigterm() -> Iterator[None]:
    """As process 1 of a container, a process without a handler would ignore the signal."""
    stopping = False

    def stop(*_: object) -> NoReturn:
        nonlocal stopping
        stopping = True
        # An exception that lands in a callback from C is lost, so it comes again until it gets through.
        signal.signal(signal.SIGALRM, stop)
        signal.alarm(2)
        raise _Terminated

    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, stop)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)
        if stopping:
            signal.alarm(0)
            raise _Terminated
