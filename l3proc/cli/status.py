"""`l3proc status`."""

import logging
from pathlib import Path
from typing import TYPE_CHECKING

import click

from l3proc.cli import options

if TYPE_CHECKING:
    from l3proc.pipeline.config.model import Config

log = logging.getLogger(__name__)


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
    from l3proc.pipeline.config.model import load_config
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
    from l3proc.pipeline.config.model import load_config
    from l3proc.product.netcdf.reading import is_product

    newest_first = sorted(folder.glob("*_*-*.nc"), key=lambda path: -path.lstat().st_mtime)
    product = next(filter(is_product, newest_first), None)
    try:
        return load_config(product, overrides, output=folder, period=period) if product else None
    except L3procError as error:
        log.warning("the recorded config cannot be used: %s", error)
        return None
