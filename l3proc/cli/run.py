"""`l3proc run`."""

from pathlib import Path

import click

from l3proc.cli import options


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
    from l3proc.pipeline.config.model import load_config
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
