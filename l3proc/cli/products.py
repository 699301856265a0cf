"""The commands that read products: `plot`, `validate`, `eof` and `export`."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import click

from l3proc.cli.console import logging_to
from l3proc.cli.options import FiniteRange, NewFile, json_option, result_option, set_option
from l3proc.core.paths import require_extra, require_local

_FILE = click.Path(dir_okay=False, path_type=Path)
_COLUMNS = {
    "matchups": ("matchups", ",d"),
    "bias": ("bias", "+.3f"),
    "rms": ("RMS", ".3f"),
    "robust_std": ("robust std", ".3f"),
    "slope": ("slope", ".2f"),
    "within_1": ("in 1 error", ".0%"),
    "within_95": ("in 1.96", ".0%"),
    "point_within_1": ("point in 1", ".0%"),
    "point_within_95": ("in 1.96", ".0%"),
}


@click.command()
@click.argument("path", metavar="FILE", type=click.Path(path_type=Path))
@click.option(
    "-v",
    "--variable",
    metavar="NAME",
    help="A variable such as sss_error, or only its ending: error.  [default: the mapped field]",
)
@click.option(
    "-o",
    "--output",
    type=NewFile(),
    help="A .png, .pdf, .svg or .jpg file.  [default: <file>_<variable>.png, in the current folder]",
)
@click.option("--min", "low", type=float, help="The value at the low end of the colours.")
@click.option("--max", "high", type=float, help="The value at the high end.")
@click.option(
    "--bounds", type=float, nargs=4, metavar="W E S N", help="In degrees.  [default: around the data]"
)
@click.option(
    "--minus",
    metavar="FILE",
    type=click.Path(path_type=Path),
    help="Draw the difference from this product, climatology or other gridded file.",
)
@click.option("--minus-variable", metavar="NAME", help="The variable to subtract.  [default: the like one]")
@click.option("--step", metavar="N|DATE", help="Which of a file's several maps.  [default: the first]")
@click.option(
    "--projection",
    type=click.Choice(["auto", "flat", "polar"]),
    default="auto",
    help="[default: polar for a polar region]",
)
@click.option("--title", metavar="TEXT", help="[default: the variable and its date]")
def plot(
    path: Path,
    variable: str | None,
    output: Path | None,
    low: float | None,
    high: float | None,
    bounds: tuple[float, float, float, float] | None,
    minus: Path | None,
    minus_variable: str | None,
    step: str | None,
    projection: str,
    title: str | None,
) -> None:
    """Draw a map from a product or any other gridded file."""
    from l3proc.analysis.plot import alike, chosen_step, counterpart, maps_of, plot_map
    from l3proc.report.view import given_bounds

    if minus_variable and not minus:
        raise click.UsageError("--minus-variable needs --minus")
    region = given_bounds(bounds) if bounds else None
    maps = maps_of(path, variable)
    shown, other = chosen_step(maps, step), None
    if len(maps) > 1 and step is None:
        click.echo(f"{path} holds {len(maps)} maps: this is the first, and --step chooses another", err=True)
    if minus:
        other = counterpart(shown, maps_of(minus, minus_variable) if minus_variable else alike(shown, minus))
    name = shown.name + ("_difference" if minus else "") + (f"_{maps.index(shown) + 1}" if step else "")
    output = output or Path(f"{path.stem}_{name}.png")
    plot_map(shown, output, other, (low, high), region, projection, title)
    click.echo(output)


class _ManyAgainst(click.Command):
    """Lets `--against` take every file up to the next option, as a shell's glob gives them."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        spread: list[str] = []
        listing = False
        for word in args:
            if word.startswith("-"):
                listing = word.partition("=")[0] == "--against"
            elif listing and spread[-1] != "--against":
                spread.append("--against")
            spread.append(word)
        return super().parse_args(ctx, spread)


@click.command(cls=_ManyAgainst)
@click.argument("paths", metavar="PRODUCT...", nargs=-1, required=True, type=click.Path(path_type=Path))
@click.option(
    "--against",
    multiple=True,
    required=True,
    metavar="FILE...",
    help="Argo profiles, ship tracks, tables or gridded fields; also folders and globs.",
)
@click.option("-v", "--variable", metavar="NAME", help="The product's, such as sss_bin.  [default: the map]")
@click.option("--per-cell", is_flag=True, help="First average the observations in each cell and period.")
@click.option(
    "--reference-error",
    type=click.FloatRange(0),
    default=0.0,
    help="The reference's standard error as a cell's mean; it widens the error bars.",
)
@click.option("-o", "--output", type=NewFile(), help="Draw a picture here, such as validation.png.")
@click.option("--matchups", "matchups_path", type=NewFile(), help="List every matchup in this CSV file.")
@set_option
@json_option
def validate(
    paths: tuple[Path, ...],
    against: tuple[str, ...],
    variable: str | None,
    per_cell: bool,
    reference_error: float,
    output: Path | None,
    matchups_path: Path | None,
    overrides: tuple[str, ...],
    as_json: bool,
) -> None:
    """Compare products with floats, ships, tables or a gridded field.

    PRODUCT is a file, or a folder of them. `--set input.KEY=VALUE` and `--set screening.KEY=VALUE`
    say how the reference files are read.
    """
    from dataclasses import asdict

    from l3proc.analysis.validate import by_zone, match
    from l3proc.core.errors import UsageError
    from l3proc.core.text import printable
    from l3proc.pipeline.config import load_config
    from l3proc.product.reading import read_products
    from l3proc.readers.discover import find_files

    config = load_config(overrides=overrides)
    products = read_products(paths)
    references = [Path(path) for path in find_files(against)]
    theirs = [product.path.with_suffix(end) for product in products for end in (".nc", ".png")] + references
    for path in (output, matchups_path):
        if path and path.exists() and any(other.exists() and path.samefile(other) for other in theirs):
            raise UsageError(f"{path} belongs to a product or the reference: choose another name")

    matchups, warnings = match(products, references, config.reading, config.screening, variable, per_cell)
    results = by_zone(matchups, reference_error)
    name = products[0].variable_name(variable)
    units = products[0].shown_units(name)
    source = references[0].name if len(references) == 1 else f"{len(references):,} files"
    title = printable(f"{name} against {source}")
    if output or matchups_path:
        from l3proc.analysis import validate as written

        if output:
            written.write_picture(matchups, results, products[0].grid, title, units, output)
        if matchups_path:
            written.write_matchups(matchups, matchups_path)

    warnings = list(dict.fromkeys(warnings))
    for warning in warnings:
        click.echo(printable(f"warning: {warning}"), err=True)
    zones = {zone: asdict(result) for zone, result in results.items()}
    if as_json:
        months = sorted({str(product.period) for product in products})
        record = {"variable": name, "units": units, "months": months, "periods": months, **zones.pop("all")}
        click.echo(json.dumps({**record, "zones": zones, "warnings": warnings}))
    else:
        click.echo(f"{title}: product minus reference" + (f", in {printable(units)}" if units else ""))
        click.echo(_table(zones))


def _table(zones: Mapping[str, Mapping[str, Any]]) -> str:
    rows = [["zone", *(heading for heading, _ in _COLUMNS.values())]]
    for zone, row in zones.items():
        cells = ("-" if row[key] is None else format(row[key], form) for key, (_, form) in _COLUMNS.items())
        rows.append([zone, *cells])
    return "\n".join(f"{zone:<10}" + "".join(f" {cell:>10}" for cell in cells) for zone, *cells in rows)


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

    from l3proc.analysis.eof import (
        find_modes,
        in_sequence,
        read_series,
        times_of_year,
        without_seasons,
        write_modes,
    )
    from l3proc.product.writing import check_result_path
    from l3proc.readers.gridded import fields_of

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


@click.command()
@click.argument("paths", metavar="PRODUCTS...", nargs=-1, required=True)
@click.option("-o", "--output", required=True, metavar="PATH", help="The store, or the GeoTIFFs' folder.")
@click.option(
    "--format",
    "kind",
    type=click.Choice(["zarr", "cog"], case_sensitive=False),
    help="[default: zarr if PATH ends in .zarr, or else cog]",
)
@click.option(
    "--variable",
    "variables",
    multiple=True,
    metavar="NAME",
    help="Write GeoTIFFs only of this, such as sss or error; may be repeated.  [default: all]",
)
@click.option("--prune", is_flag=True, help="Also drop the periods that have no product among PRODUCTS.")
@click.option("-q", "--quiet", is_flag=True, help="Print only warnings and errors.")
def export(
    paths: tuple[str, ...],
    output: str,
    kind: str | None,
    variables: tuple[str, ...],
    prune: bool,
    quiet: bool,
) -> None:
    """Write products as one Zarr store, or as GeoTIFFs.

    PRODUCTS are files, or folders of them. The GeoTIFFs are cloud-optimised. Run it again as periods
    arrive: only those that are new or were remade are written.
    """
    from l3proc.core.text import one_line
    from l3proc.product.reading import read_products

    for path in (*paths, output):
        require_local(path)
    target = Path(output).expanduser().resolve()
    if not kind and target.suffix.lower() in (".tif", ".tiff", ".nc"):
        raise click.UsageError("-o takes a folder for the GeoTIFFs, or a store whose name ends in .zarr")
    if kind == "zarr" or (not kind and Path(output).suffix.lower() == ".zarr"):
        if variables:
            raise click.UsageError("--variable is for GeoTIFFs: a Zarr store holds every variable")
        require_extra("export", "writing Zarr", "zarr")
        from l3proc.analysis.export.store import update_store

        with logging_to(quiet):
            written, dropped = update_store(products := read_products(map(Path, paths)), target, prune)
    else:
        require_extra("export", "writing GeoTIFFs", "rioxarray")
        from l3proc.analysis.export.geotiffs import update_geotiffs

        written, dropped = update_geotiffs(
            products := read_products(map(Path, paths)), target, variables, prune
        )
    if not quiet:
        counts = f"{written} written, {len(products) - written} up to date"
        click.echo(one_line(f"{output}: {counts}{f', {dropped} dropped' if prune else ''}"))
