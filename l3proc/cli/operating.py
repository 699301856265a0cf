"""The operator's commands: `run`, `status` and `init`."""

import logging
from pathlib import Path
from typing import TYPE_CHECKING

import click

from l3proc.cli import options
from l3proc.core.paths import Url

if TYPE_CHECKING:
    from l3proc.pipeline.config import Config

log = logging.getLogger(__name__)


@click.command()
@options.config_argument
@options.input_option
@options.output_option
@options.period_option
@click.option("--month", "months", multiple=True, metavar="YYYY-MM", help="A month to make; may be repeated.")
@click.option("--from", "first", metavar="DATE", help="The first month, YYYY-MM; for other periods, a day.")
@click.option("--to", "last", metavar="DATE", help="The last month, or day.")
@options.set_option
@click.option("--force", is_flag=True, help="Make the periods even if they are up to date or were rejected.")
@click.option("--dry-run", is_flag=True, help="Say what would be done, and write nothing.")
@click.option("--jobs", type=click.IntRange(1), metavar="N", help="Periods made at once.  [default: 1]")
@click.option("--scheduler", metavar="ADDRESS", help="Send the work to this Dask cluster.")
@click.option("-q", "--quiet", is_flag=True, help="Print only warnings and errors.")
@click.option("--log-file", metavar="FILE", help="Append the log to this file.")
@options.json_option
def run(
    config_path: Path | None,
    inputs: tuple[str, ...],
    output: str | None,
    period: str | None,
    months: tuple[str, ...],
    first: str | None,
    last: str | None,
    overrides: tuple[str, ...],
    force: bool,
    dry_run: bool,
    jobs: int | None,
    scheduler: str | None,
    quiet: bool,
    log_file: str | None,
    as_json: bool,
) -> None:
    """Make the periods that are named, or else those that are due.

    CONFIG is a YAML file, or a product whose recorded config is to be used. Flags override it.

    \b
    Exit status:
       0  published, up to date, or nothing due
       1  a failure
       2  wrong usage or config
       3  a period was rejected by quality control
       4  a period that was named or due has no usable samples
      75  another run holds the lock
    """
    from l3proc.cli import console
    from l3proc.pipeline.config import load_config
    from l3proc.pipeline.plan import Selection
    from l3proc.pipeline.runner import Run

    with console.errors_as_json(as_json):
        config = load_config(config_path, overrides, inputs, output, log_file, period)
        log_path = None if dry_run else config.output.log_file
        with console.logging_to(quiet, log_path), console.progress_bars(quiet) as progress:
            selection = Selection.parse(months, first, last, config.period.length)
            job = Run(config, selection, force, jobs, scheduler, progress)
            result = job.preview() if dry_run else job.execute()
    if as_json or dry_run or not quiet:
        console.show(result, as_json)
    raise click.exceptions.Exit(result.exit_code)


@click.command()
@options.config_argument
@options.input_option
@options.output_option
@options.period_option
@options.set_option
@options.json_option
def status(
    config_path: Path | None,
    inputs: tuple[str, ...],
    output: str | None,
    period: str | None,
    overrides: tuple[str, ...],
    as_json: bool,
) -> None:
    """Show each period's state, and why. Writes nothing.

    Given only the output folder, it takes the config that the newest product there records.
    """
    from l3proc.cli import console
    from l3proc.pipeline.config import load_config
    from l3proc.pipeline.runner import Run

    with console.errors_as_json(as_json), console.logging_to(quiet=True):
        config = load_config(config_path, overrides, inputs, output, period=period)
        if not (config_path or config.input.paths):
            config = _recorded_config(config.output.directory, overrides, period) or config
        with console.progress_bars(quiet=False) as progress:
            result = Run(config, progress=progress).status()
    console.show(result, as_json)


def _recorded_config(folder: Path, overrides: tuple[str, ...], period: str | None) -> "Config | None":
    """The newest product's; None if there is none, or it names a file that is gone."""
    from l3proc.core.errors import L3procError
    from l3proc.pipeline.config import load_config
    from l3proc.product.reading import is_product

    newest_first = sorted(folder.glob("*_*-*.nc"), key=lambda path: -path.lstat().st_mtime)
    product = next(filter(is_product, newest_first), None)
    try:
        return load_config(product, overrides, output=folder, period=period) if product else None
    except L3procError as error:
        log.warning("the recorded config cannot be used: %s", error)
        return None


@click.command()
@click.argument("path", metavar="[CONFIG]", default="l3proc.yaml", type=options.NewFile())
@options.input_option
@options.output_option
@options.period_option
@options.set_option
@click.option("--force", is_flag=True, help="Replace the file if it exists.")
def init(
    path: Path,
    inputs: tuple[str, ...],
    output: str | None,
    period: str | None,
    overrides: tuple[str, ...],
    force: bool,
) -> None:
    """Write a config that explains every key.

    It goes to CONFIG, l3proc.yaml if not given, or to stdout if that is `-`.
    """
    from l3proc.core.errors import UsageError
    from l3proc.pipeline.config import DEFAULT_OUTPUT, load_config
    from l3proc.pipeline.config.manual import commented_config

    folder = path.absolute().parent
    config = load_config(
        None, [f"output.directory={folder / DEFAULT_OUTPUT}", *overrides], inputs, output, period=period
    )
    paths = [each.whole if isinstance(each, Url) else each for each in config.input.paths]
    config = config.model_copy(update={"input": config.input.model_copy(update={"paths": paths})})
    text = commented_config(config, folder)
    if str(path) == "-":
        click.echo(text, nl=False)
        return
    if path.exists() and not force:
        raise UsageError(f"{path} exists: name another file, or replace it with --force")
    folder.mkdir(parents=True, exist_ok=True)
    path.write_text(text, encoding="utf-8")
    click.echo(path)
