"""What a run shows: its log and progress on stderr, and its results on stdout."""

import json
import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import click

from l3proc.core.text import amount_of_files, one_line
from l3proc.pipeline.outcome import PeriodResult, RunResult, describe

if TYPE_CHECKING:
    from rich.progress import TaskID

_REDRAW_S = 0.1
_COLOURS = {"published": "green", "up_to_date": "green", "rejected": "red", "failed": "red"}


class _Stderr(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if not getattr(record, "file_only", False):
            prefix = f"{record.levelname.capitalize()}: " if record.levelno >= logging.WARNING else ""
            print(one_line(prefix + record.getMessage()), file=sys.stderr)


class _LogFile(logging.FileHandler):
    def handleError(self, record: logging.LogRecord) -> None:
        """A full disk is reported once, by the run itself."""


@contextmanager
def logging_to(quiet: bool, log_file: Path | None = None) -> Iterator[None]:
    log = logging.getLogger("l3proc")
    logging.getLogger("matplotlib").setLevel(logging.ERROR)  # without a home, it warns of its font cache
    handlers: list[logging.Handler] = [_Stderr(logging.WARNING if quiet else logging.INFO)]
    if log_file:
        log_file.parent.mkdir(parents=True, exist_ok=True)
        layout = logging.Formatter("%(asctime)s %(process)d %(levelname)s %(message)s", "%Y-%m-%dT%H:%M:%SZ")
        layout.converter = time.gmtime
        handlers.append(_LogFile(log_file, encoding="utf-8", errors="backslashreplace"))
        handlers[-1].setFormatter(layout)
    with ExitStack() as undo:
        undo.callback(log.setLevel, log.level)
        log.setLevel(logging.DEBUG)
        for handler in handlers:
            log.addHandler(handler)
            undo.callback(handler.close)
            undo.callback(log.removeHandler, handler)
        try:
            yield
        except BaseException as error:
            log.error(
                "%s",
                describe(error) if isinstance(error, Exception) else "stopped",
                extra={"file_only": True},
            )
            raise


@contextmanager
def progress_bars(quiet: bool) -> Iterator[Callable[[str, int, int], None] | None]:
    """Only on a terminal, and only once there is work."""
    if quiet or not sys.stderr.isatty():
        yield None
        return
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    tasks: dict[str, TaskID] = {}
    drawn = 0.0
    # A thread that refreshed the bars would keep the readers from being forked.
    with Progress(
        *columns, console=Console(stderr=True), auto_refresh=False, transient=True, redirect_stdout=False
    ) as bars:

        def advance(what: str, done: int, total: int) -> None:
            nonlocal drawn
            if what not in tasks:
                tasks[what] = bars.add_task(what, total=total)
            bars.update(tasks[what], completed=done, total=total)
            if done == total or time.monotonic() > drawn + _REDRAW_S:
                bars.refresh()
                drawn = time.monotonic()

        yield advance


@contextmanager
def errors_as_json(as_json: bool) -> Iterator[None]:
    """A program that asked for JSON gets some, however the run ends."""
    try:
        yield
    except Exception as error:
        if as_json:
            exit_code = getattr(error, "exit_code", 1)
            click.echo(json.dumps({"exit_code": exit_code, "months": [], "error": describe(error)}, indent=2))
        raise


def show(result: RunResult, as_json: bool) -> None:
    if as_json:
        click.echo(json.dumps(result.as_json(), indent=2))
        return
    if result.files_to_fetch:
        click.echo(f"A run would fetch {amount_of_files(result.files_to_fetch, result.bytes_to_fetch)}.\n")
    if not result.months:
        click.echo("Nothing to make.")
        return
    width = max(len(each.period) for each in result.periods)
    row = f"{{:<{width}}}  {{}}  {{:<7}}  {{:>8}}  {{:>7}}  {{}}".format
    click.echo(
        row(
            "month" if width == len("YYYY-MM") else "period",
            "state".ljust(10),
            "verdict",
            "granules",
            "skipped",
            "detail",
        )
    )
    for each in result.months:
        state = click.style(each.state.replace("_", " ").ljust(10), fg=_COLOURS.get(each.state, "yellow"))
        click.echo(row(each.period, state, each.verdict or "-", each.granules, each.skipped, _detail(each)))
    if len(result.months) == 1 and result.months[0].state in ("published", "up_to_date", "rejected"):
        click.echo("\n" + "\n".join(one_line(str(path)) for path in result.months[0].files))


def _detail(month: PeriodResult) -> str:
    is_good = month.state == "published" or (month.state == "up_to_date" and not month.reason)
    return one_line(month.files[0].name if is_good else month.reason)
