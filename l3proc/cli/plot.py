"""`l3proc plot`."""

from pathlib import Path

import click

from l3proc.cli.options import NewFile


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
    from l3proc.product.pictures.plotting import alike, chosen_step, counterpart, maps_of, plot_map
    from l3proc.product.pictures.view import given_bounds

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
