"""`l3proc inspect`."""

import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from l3proc.cli.options import FileOrUrl, json_option, period_option, set_option
from l3proc.readers.missions import mission_reader

if TYPE_CHECKING:
    import numpy as np

    from l3proc.product.reading import StoredProduct
    from l3proc.readers.granule import Granule

_KINDS = {"cf": "a CF swath, track or set of profiles", "table": "a table", "grid": "a Level 3 map"}


@click.command()
@click.argument("path", metavar="FILE", type=FileOrUrl())
@click.option(
    "--config", "config_path", type=click.Path(path_type=Path), help="Read it as this config would."
)
@period_option
@set_option
@json_option
def inspect(
    path: Path, config_path: Path | None, period: str | None, overrides: tuple[str, ...], as_json: bool
) -> None:
    """Say what a file is, and what screening keeps of it and why.

    FILE is a granule, a table or a product, on disk or at a URL.
    """
    from l3proc.core.text import printable
    from l3proc.pipeline.config import load_config
    from l3proc.readers.errors import ProductError
    from l3proc.readers.formats import read_granule

    config = load_config(config_path, overrides, period=period)
    try:
        record = _granule_record(read_granule(path, config.reading, config.screening))
        kind = _KINDS.get(record["format"]) or mission_reader(record["format"]).TITLE
    except ProductError:
        from l3proc.product.reading import read_product

        product = read_product(path)
        record, kind = _product_record(product), f"l3proc's {product.period.adjective} product"
    if as_json:
        click.echo(json.dumps(record))
        return
    click.echo(printable(f"{path}: {kind}"))
    for label, text in _lines(record):
        click.echo(printable(f"  {label:<10}{text}"))


def _granule_record(granule: "Granule") -> dict[str, Any]:
    import numpy as np

    header, swath = granule.header, granule.swath
    some = len(swath) > 0
    times = swath.time if swath.duration is None else np.array([header.start, header.end], "M8[ms]")
    return {
        "format": swath.format,
        "variable": granule.variable,
        "units": swath.quantity.units,
        "samples": header.samples,
        "kept": len(swath),
        "rejected": dict(swath.rejected),
        **_spread(swath.value),
        "time_start": _iso(times.min()) if some else None,
        "time_end": _iso(times.max()) if some else None,
        "bounds": [
            round(float(edge), 3) for axis in (swath.lon, swath.lat) for edge in (axis.min(), axis.max())
        ]
        if some
        else None,
        "warnings": list(swath.warnings),
        "simulated": swath.simulated,
    }


def _product_record(product: "StoredProduct") -> dict[str, Any]:
    import numpy as np

    from l3proc.product.qc import read_qc

    values = product.field().values
    mapped = np.isfinite(values)
    errors = product.field("error").values[mapped]
    rejected = json.loads(product.attributes.get("l3proc_rejected", "{}"))
    beside = product.path.with_suffix(".qc.json")
    checks = read_qc(beside)["checks"] if beside.exists() else []
    return {
        "format": "product",
        "variable": product.quantity.name,
        "units": product.quantity.units,
        "samples": product.samples + sum(rejected.values()),
        "kept": product.samples,
        "rejected": rejected,
        **_spread(values[mapped], product.grid.area()[mapped]),
        "time_start": _iso(product.period.start),
        "time_end": _iso(product.period.end),
        "bounds": [*product.grid.lon_edges[[0, -1]].tolist(), *product.grid.lat_edges[[0, -1]].tolist()],
        "warnings": json.loads(product.attributes.get("l3proc_warnings", "[]")),
        "simulated": product.provenance.simulated,
        "month": str(product.period),
        "period": str(product.period),
        "source": product.source,
        "method": product.method,
        "shape": list(product.grid.shape),
        "mapped_cells": int(mapped.sum()),
        "median_error": float(np.nanmedian(errors)) if np.isfinite(errors).any() else None,
        "granules": len(product.provenance.granules),
        "skipped": dict(product.provenance.skipped),
        "verdict": product.verdict,
        "checks": {check["name"]: check["status"] for check in checks},
    }


def _spread(values: "np.ndarray", weights: "np.ndarray | None" = None) -> dict[str, float | None]:
    import numpy as np

    if not values.size:
        return dict.fromkeys(("mean", "min", "max"))
    mean = np.average(values.astype(float), weights=weights)
    return {"mean": float(mean), "min": float(values.min()), "max": float(values.max())}


def _iso(time: "np.datetime64") -> str:
    return f"{str(time).removesuffix('.000')}Z"


def _lines(record: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    units = "psu" if record["units"] == "1e-3" else record["units"]
    yield "variable", record["variable"] + (f" ({units})" if units else "")
    if record["simulated"]:
        yield "simulated", "these are not measurements"
    yield "samples", f"{record['samples']:>11,} with a value, a position and a time"
    for reason, count in sorted(record["rejected"].items(), key=lambda item: -item[1]):
        yield "rejected", f"{count:>11,} {count / record['samples']:6.1%}  {reason}"
    yield "kept", f"{record['kept']:>11,} {record['kept'] / max(record['samples'], 1):6.1%}"
    if record["mean"] is not None:
        yield "values", "mean {mean:.6g}, from {min:.6g} to {max:.6g}".format(**record)
        yield "time", "{time_start} to {time_end}".format(**record)
        yield "place", "longitude {:g} to {:g}, latitude {:g} to {:g}".format(*record["bounds"])
    if record["format"] == "product":
        yield "made from", "{granules:,} {source} granules, by {method}".format(**record)
        yield "grid", "{shape[0]} by {shape[1]} cells, of which {mapped_cells:,} are mapped".format(**record)
        if record["median_error"] is not None:
            yield "error", f"{record['median_error']:.3g} in the median cell"
        troubles = [
            f"{name} ({status})" for name, status in record["checks"].items() if status in ("warn", "fail")
        ]
        yield "verdict", record["verdict"] + (f": {', '.join(troubles)}" if troubles else "")
        for name, cause in record["skipped"].items():
            yield "skipped", f"{name}: {cause}"
    for warning in record["warnings"]:
        yield "warning", warning
