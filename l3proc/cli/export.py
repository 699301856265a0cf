"""`l3proc export`."""

from pathlib import Path

import click

from l3proc.cli.console import logging_to
from l3proc.core.paths import require_extra, require_local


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
    from l3proc.product.netcdf.reading import read_products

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
