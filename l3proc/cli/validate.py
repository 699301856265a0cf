"""`l3proc validate`."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import click

from l3proc.cli.options import NewFile, json_option, set_option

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

    from l3proc.analysis.validate.matchups import by_zone, match
    from l3proc.core.errors import UsageError
    from l3proc.core.text import printable
    from l3proc.pipeline.config.model import load_config
    from l3proc.product.netcdf.reading import read_products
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
        from l3proc.analysis.validate import output as written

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
