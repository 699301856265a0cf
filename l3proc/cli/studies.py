"""The commands that study a period's samples: `compare`, `sampling`, `priors` and `derivatives`."""

import itertools
import json
import shlex
from pathlib import Path
from typing import Any, get_args

import click

from l3proc.cli.options import (
    FiniteRange,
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

_PAIRS = ({"east", "north"}, {"speed", "direction_to"}, {"speed", "direction_from"})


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

    from l3proc.analysis import compare as comparison
    from l3proc.analysis.compare import as_table, write_picture
    from l3proc.core.errors import UsageError
    from l3proc.pipeline.config import load_config
    from l3proc.pipeline.stages import domain_of, method_of, model_of
    from l3proc.readers.gridded import read_field
    from l3proc.report.drawing import check_picture_path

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
    from l3proc.estimation.settings import MethodName

    methods = [f"method={method}" for method in get_args(MethodName)]
    return [*methods, *(f"method=local {key}" for key in _LOCAL_VARIANTS)]


@click.command()
@config_argument
@input_option
@one_month_option
@set_option
@result_option("sampling.nc")
@click.option(
    "--wavelength-km",
    type=FiniteRange(1, 40_000),
    default=1000.0,
    show_default=True,
    help="The wavelength whose sampling is rated.",
)
@click.option(
    "--revisit-days",
    type=FiniteRange(0.01, 1000),
    help="The interval from which aliases are found.  [default: the commonest in the granules]",
)
@json_option
def sampling(
    config_path: Path | None,
    inputs: tuple[str, ...],
    month: str | None,
    overrides: tuple[str, ...],
    output: Path,
    wavelength_km: float,
    revisit_days: float | None,
    as_json: bool,
) -> None:
    """Show what a set of granules can resolve, in space and time."""
    from l3proc.analysis.sampling import as_text, study_sampling, write_sampling
    from l3proc.pipeline.config import load_config
    from l3proc.pipeline.stages import domain_of, method_of, model_of
    from l3proc.product.writing import check_result_path

    check_result_path(output)
    config = load_config(config_path, overrides, inputs)
    domain = domain_of(config.grid)
    method = method_of(config).over(domain)
    study = study_sampling(model_of(read_samples(config, month), config), domain, method, revisit_days)
    files = [str(path) for path in write_sampling(study, wavelength_km, method.describe(), output)]
    summary = study.summary(wavelength_km)
    click.echo(
        json.dumps({**summary, "files": files}) if as_json else "\n".join([as_text(summary), "", *files])
    )


@click.command()
@config_argument
@input_option
@one_month_option
@set_option
@result_option("priors.yaml", "The file to write; name it under priors.file in a config.")
@json_option
def priors(
    config_path: Path | None,
    inputs: tuple[str, ...],
    month: str | None,
    overrides: tuple[str, ...],
    output: Path,
    as_json: bool,
) -> None:
    """Fit the signal and noise covariances to about a month of granules."""
    from l3proc.analysis.priors import fit_priors
    from l3proc.checks.signal import anomaly_of
    from l3proc.estimation.budget import predict
    from l3proc.estimation.methods import method_for
    from l3proc.estimation.settings import MappingSettings
    from l3proc.pipeline.config import load_config
    from l3proc.pipeline.stages import climatology_of, domain_of, model_of
    from l3proc.samples.priors import check_priors_path, write_priors

    check_priors_path(output)
    config = load_config(config_path, overrides, inputs)
    domain, swath = domain_of(config.grid), read_samples(config, month)
    # The checks hold the noise to these priors before pass errors are removed.
    unadjusted = config.stripes.model_copy(update=dict.fromkeys(("pass_errors", "beam_drift"), False))
    model = model_of(swath, config.model_copy(update={"stripes": unadjusted}), thorough=True)
    fit, budget = predict(
        model, domain.grid, domain.nodes, method_for(MappingSettings(bandwidth_km=config.mapping.width_km))
    )
    fitted, notes = fit_priors(model, anomaly_of(fit.value, budget, domain, model, climatology_of(config)))
    first, last = (day.astype("datetime64[D]") for day in (swath.time.min(), swath.time.max()))
    basis = "; ".join([f"{len(swath):,} {swath.format} samples from {first} to {last}", *notes])
    write_priors(fitted, swath.quantity.name, basis, output)

    for note in notes:
        click.echo(f"Warning: {note}", err=True)
    if as_json:
        click.echo(json.dumps({**fitted.model_dump(), "notes": notes, "file": str(output)}))
        return
    click.echo(f"{'':<20} {'before':>8} {'fitted':>8}")
    for (name, after), (_, before) in zip(fitted, model.priors, strict=True):
        click.echo(
            f"{name:<20}" + "".join(f" {'-' if x is None else f'{x:.4g}':>8}" for x in (before, after))
        )
    click.echo(f"\n{output}")


@click.command()
@config_argument
@input_option
@one_month_option
@set_option
@result_option("derivatives.nc")
@click.option("--east", metavar="VARIABLE", help="The eastward component of a flow.")
@click.option("--north", metavar="VARIABLE", help="Its northward component.")
@click.option("--speed", metavar="VARIABLE", help="The speed of a flow.")
@click.option("--direction-to", metavar="VARIABLE", help="Where it flows toward, clockwise from north.")
@click.option("--direction-from", metavar="VARIABLE", help="Where it comes from, clockwise from north.")
@click.option(
    "--average-km",
    type=FiniteRange(0, 2000),
    help="First average the samples in cells of this size; 0 for none.  [default: a third of the bandwidth]",
)
def derivatives(
    config_path: Path | None,
    inputs: tuple[str, ...],
    month: str | None,
    overrides: tuple[str, ...],
    output: Path,
    average_km: float | None,
    **variables: str | None,
) -> None:
    """Map a gradient, or a flow's divergence and vorticity.

    Derivatives are found on triangles of samples, and then mapped. For a wind or current give --east and
    --north, or --speed and one direction. With neither, the gradient of input.variable is mapped.
    """
    given = {option: name for option, name in variables.items() if name}
    if given and set(given) not in _PAIRS:
        raise click.UsageError("give --east with --north, or --speed with --direction-to or --direction-from")

    from l3proc.analysis.derivatives import from_components, from_speed, write_derivatives
    from l3proc.analysis.kinematics import triangle_gradient, triangle_kinematics
    from l3proc.estimation.methods import method_for
    from l3proc.pipeline.config import load_config
    from l3proc.pipeline.stages import domain_of
    from l3proc.product.writing import check_result_path

    check_result_path(output)
    config = load_config(config_path, overrides, inputs)
    domain, mapping = domain_of(config.grid), config.mapping
    options: dict[str, Any] = mapping.model_dump(include={"order", "kernel"}) | {
        "bandwidth_km": mapping.width_km
    }
    method = method_for(type(mapping)(**options)).describe()
    options["max_edge_km"] = mapping.triangle.max_edge_km
    options["average_km"] = max(mapping.width_km / 3, 1) if average_km is None else average_km
    if given:
        # Limits on values are meant for a speed: they must not cut a sector out of the directions.
        plain = config.model_copy(
            update={
                "screening": config.screening.model_copy(update={"valid_range": None, "spikes": False}),
                "input": config.input.model_copy(update={"units": None}),
            }
        )
        read = {
            option: read_samples(plain if option.startswith("direction") else config, month, name)
            for option, name in given.items()
        }
        if "speed" in read:
            toward = "direction_to" in read
            bearing = read["direction_to" if toward else "direction_from"]
            swath, north = from_speed(read["speed"], bearing, toward)
        else:
            swath, north = from_components(read["east"], read["north"])
        maps = triangle_kinematics(swath.lon, swath.lat, swath.value, north.value, domain.grid, **options)
    else:
        swath = read_samples(config, month)
        maps = triangle_gradient(swath.lon, swath.lat, swath.value, domain.grid, **options)
    for path in write_derivatives(maps, domain.grid, domain.wanted, swath, method, output):
        click.echo(path)
