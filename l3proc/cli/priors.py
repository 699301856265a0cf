"""`l3proc priors`."""

import json
from pathlib import Path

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
    from l3proc.analysis.priors.fit import fit_priors
    from l3proc.checks.signal import anomaly_of
    from l3proc.mapping.field import Method
    from l3proc.mapping.settings import MappingSettings
    from l3proc.pipeline.config.model import load_config
    from l3proc.pipeline.stages import climatology_of, domain_of, model_of
    from l3proc.uncertainty.prediction import predict
    from l3proc.uncertainty.priors import check_priors_path, write_priors

    check_priors_path(output)
    config = load_config(config_path, overrides, inputs)
    domain, swath = domain_of(config.grid), read_samples(config, month)
    # The checks hold the noise to these priors before pass errors are removed.
    unadjusted = config.stripes.model_copy(update=dict.fromkeys(("pass_errors", "beam_drift"), False))
    model = model_of(swath, config.model_copy(update={"stripes": unadjusted}), thorough=True)
    fit, budget = predict(
        model, domain.grid, domain.nodes, Method(MappingSettings(bandwidth_km=config.mapping.width_km))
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
