"""The `l3proc` command. Each command's module imports the heavy layers only when it runs."""

import atexit
import gc
import os
import sys
from contextlib import suppress
from importlib import import_module
from typing import Any

import click

from l3proc.cli.failures import reported
from l3proc.core.paths import without_secrets
from l3proc.core.version import VERSION

# Each is the function of that name in the module of that name. The help lists them in this order.
COMMANDS = [
    "run",
    "status",
    "init",
    "inspect",
    "simulate",
    "priors",
    "plot",
    "validate",
    "compare",
    "sampling",
    "eof",
    "derivatives",
    "export",
]
_M_ARENA_MAX = -8  # from malloc.h


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return COMMANDS

    def get_command(self, ctx: click.Context, name: str) -> click.Command | None:
        return getattr(import_module(f"l3proc.cli.{name}"), name) if name in COMMANDS else None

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
            from l3proc.cli.globs import spread_inputs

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

        compiling = logging.getLogger("l3proc.core.jit")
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
