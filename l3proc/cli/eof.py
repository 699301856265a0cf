"""`l3proc eof`."""

import json
from pathlib import Path

import click

from l3proc.cli.options import FiniteRange, json_option, result_option


@click.command()
@click.argument("paths", metavar="FILES...", nargs=-1, required=True, type=click.Path(path_type=Path))
@result_option("eof.nc")
@click.option("-v", "--variable", metavar="NAME", help="Such as sss_bin.  [default: the mapped field]")
@click.option("--modes", "count", type=click.IntRange(1), default=3, show_default=True, help="How many.")
@click.option(
    "--min-coverage",
    type=FiniteRange(0, 1),
    default=0.5,
    show_default=True,
    help="Use the cells that have a value in this share of the maps.",
)
@click.option("--remove-seasons", is_flag=True, help="First subtract the mean of each time of year.")
@json_option
def eof(
    paths: tuple[Path, ...],
    output: Path,
    variable: str | None,
    count: int,
    min_coverage: float,
    remove_seasons: bool,
    as_json: bool,
) -> None:
    """Find the leading patterns of change in a run of maps.

    FILES are products or other gridded files, of one length of period, or folders of them.
    """
    import numpy as np

    from l3proc.analysis.eof.modes import find_modes, times_of_year, without_seasons, write_modes
    from l3proc.analysis.eof.series import in_sequence, read_series
    from l3proc.product.netcdf.writing import check_result_path
    from l3proc.readers.references.fields import fields_of

    check_result_path(output)
    sources, periods = in_sequence(read_series(paths, variable))
    maps = np.stack([field.values.astype(np.float32) for field in fields_of(sources)])
    if remove_seasons:
        maps = without_seasons(maps, times_of_year(periods))
    modes = find_modes(maps, sources[0].grid.area(), count, min_coverage)
    if len(modes.explained) < count:
        click.echo(f"warning: these maps hold only {len(modes.explained)} of {count} modes", err=True)
    if not modes.settled:
        click.echo("warning: filling the gaps did not settle; try fewer modes or more coverage", err=True)
    files = [str(path) for path in write_modes(modes, sources, periods, remove_seasons, output)]
    if as_json:
        summary = {"variable": sources[0].name, "months": len(sources), "gap_share": modes.gap_share}
        click.echo(json.dumps({**summary, "explained": modes.explained.tolist(), "files": files}))
        return
    for number, share in enumerate(modes.explained, 1):
        click.echo(f"mode {number}: {share:6.1%} of the variance")
    click.echo("\n".join(files))
