"""`l3proc compare`."""

import itertools
import json
import shlex
from pathlib import Path
from typing import get_args

import click

from l3proc.cli.options import (
    config_argument,
    input_option,
    json_option,
    one_month_option,
    read_samples,
    result_option,
    set_option,
)

_LOCAL_VARIANTS = [
    *("order=0", "order=2", "kernel=gaussian", "kernel=tricube", "loss=absolute"),
    *("bandwidth_km=100", "bandwidth_km=250"),
]


@click.command()
@config_argument
@input_option
@one_month_option
@set_option
@click.option(
    "--method", multiple=True, metavar="NAME", help="Methods to try; this and the next four may be repeated."
)
@click.option("--order", multiple=True, metavar="N", help="Orders of the local fit.")
@click.option("--kernel", multiple=True, metavar="NAME", help="Its kernels.")
@click.option(
    "--bandwidth-km", multiple=True, metavar="KM", help="Its bandwidths. Every combination is tried."
)
@click.option(
    "--try",
    "extras",
    multiple=True,
    metavar="'KEY=VALUE ...'",
    help="One more candidate, as keys under mapping, such as 'order=2 robust_iterations=2'.",
)
@click.option(
    "--truth",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    help="A gridded field to rank against, in place of withheld passes.",
)
@click.option(
    "--folds",
    type=click.IntRange(0, 5),
    default=1,
    show_default=True,
    help="How many fifths of the orbits are withheld in turn.",
)
@result_option("compare.png", "The picture.")
@json_option
def compare(
    config_path: Path | None,
    inputs: tuple[str, ...],
    month: str | None,
    overrides: tuple[str, ...],
    method: tuple[str, ...],
    extras: tuple[str, ...],
    truth: Path | None,
    folds: int,
    output: Path,
    as_json: bool,
    **local: tuple[str, ...],
) -> None:
    """Rank mapping methods and settings on your own granules.

    With no candidates named, it tries each method that can map the grid, and the local fit's orders, kernels,
    losses and three bandwidths.
    """
    from dataclasses import asdict

    from l3proc.analysis.compare import ranking as comparison
    from l3proc.analysis.compare.ranking import as_table, write_picture
    from l3proc.core.errors import UsageError
    from l3proc.pipeline.config.model import load_config
    from l3proc.pipeline.stages import domain_of, method_of, model_of
    from l3proc.product.pictures.drawing import check_picture_path
    from l3proc.readers.references.fields import read_field

    if not (truth or folds):
        raise click.UsageError("--folds 0 leaves nothing to rank by without --truth")
    check_picture_path(output)
    config = load_config(config_path, overrides, inputs)
    domain, named, methods = domain_of(config.grid), _candidates(method, local, extras), {}
    for candidate in named or _usual():
        try:
            keys = [f"mapping.{key.removeprefix('mapping.')}" for key in shlex.split(candidate)]
        except ValueError as error:
            raise click.UsageError(f"--try {candidate}: {error}") from None
        name = candidate.removeprefix("method=")
        chosen = method_of(load_config(config_path, [*overrides, *keys], inputs))
        try:
            methods[name] = chosen.over(domain)
        except UsageError as error:
            if named:
                raise
            click.echo(f"{name} is left out: {error}", err=True)
    known = read_field(truth) if truth else None
    results = comparison.compare(
        read_samples(config, month),
        lambda swath: model_of(swath, config, thorough=True),
        domain,
        methods,
        known,
        folds,
        lambda step: click.echo(step, err=True),
    )
    basis = f"against {truth.name}" if truth else "against withheld passes, whose own noise it includes"
    write_picture(results, f"Best first. RMS is {basis}.", output)
    if as_json:
        click.echo(json.dumps({"results": [asdict(result) for result in results], "picture": str(output)}))
    else:
        click.echo(f"Best first. RMS is {basis}.\n\n{as_table(results)}\n\n{output}")


def _candidates(
    methods: tuple[str, ...], local: dict[str, tuple[str, ...]], extras: tuple[str, ...]
) -> list[str]:
    choices = [[f"{key}={value}" for value in values] for key, values in sorted(local.items()) if values]
    if choices and "local" not in methods:
        methods = ("local", *methods)
    named = [
        " ".join([f"method={method}", *keys])
        for method in methods
        for keys in itertools.product(*(choices if method == "local" else []))
    ]
    return [*named, *extras]


def _usual() -> list[str]:
    from l3proc.mapping.settings import MethodName

    methods = [f"method={method}" for method in get_args(MethodName)]
    return [*methods, *(f"method=local {key}" for key in _LOCAL_VARIANTS)]
