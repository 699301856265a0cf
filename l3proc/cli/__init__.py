"""The `l3proc` command, and how it ends on trouble: with a message and an exit status, not a traceback.

Each command imports the heavy layers only when it runs.
"""

import atexit
import gc
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from typing import Any, NoReturn

import click

from l3proc.core import VERSION
from l3proc.core.errors import L3procError
from l3proc.core.paths import without_secrets

# Each command is the function of its name in this module. The help lists them in this order.
COMMANDS = {
    "run": "operating",
    "status": "operating",
    "init": "operating",
    "inspect": "inspect",
    "simulate": "simulate",
    "priors": "studies",
    "plot": "products",
    "validate": "products",
    "compare": "studies",
    "sampling": "studies",
    "eof": "products",
    "derivatives": "studies",
    "export": "products",
}
_M_ARENA_MAX = -8  # from malloc.h


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, name: str) -> click.Command | None:
        return getattr(import_module(f"l3proc.cli.{COMMANDS[name]}"), name) if name in COMMANDS else None

    def invoke(self, ctx: click.Context) -> Any:
        _tune_process()  # before the command's module can import numpy
        try:
            with reported():
                return super().invoke(ctx)
        except click.ClickException as error:  # click quotes what was typed
            error.message = without_secrets(error.message)  # type: ignore[misc]
            raise

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        name, command, words = super().resolve_command(ctx, args)
        if command and any("-i" in param.opts for param in command.params):
            from l3proc.cli.options import spread_inputs

            words = spread_inputs(words)
        return name, command, words


@click.group(
    cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110}
)
@click.version_option(VERSION, prog_name="l3proc")
@click.pass_context
def main(context: click.Context) -> None:
    """Make Level 3 maps from Level 2 satellite swaths."""
    if context.invoked_subcommand != "run" and sys.stderr.isatty():  # a run shows its whole log
        import logging

        compiling = logging.getLogger("l3proc.numerics.jit")
        compiling.setLevel(logging.INFO)
        compiling.addHandler(logging.StreamHandler())


def _tune_process() -> None:
    """What a command may do to its process, and a library may not."""
    import ctypes

    # l3proc runs its own threads. OpenBLAS's would compete with them, and ignore a container's quota.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.set_threshold(20_000)  # at the usual 700, a seventh of importing and compiling goes on collecting
    atexit.register(gc.freeze)  # spares the exit a walk through all of numba's objects
    with suppress(AttributeError):  # glibc gives each thread a heap, whose free memory no other can use
        ctypes.CDLL(None).mallopt(_M_ARENA_MAX, 1)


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
