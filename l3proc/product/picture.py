"""The picture of a month, and of any one variable of a stored product."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from l3proc.core.errors import UsageError
from l3proc.core.text import capitalised
from l3proc.product.colours import FLAG_COLOURS, flag_classes, variable_scale
from l3proc.product.drawing import draw_classes, draw_map, picture
from l3proc.product.metadata import title
from l3proc.product.model import Product
from l3proc.product.raster import Raster
from l3proc.product.stored import StoredProduct
from l3proc.product.units import shown_units
from l3proc.quality.verdict import verdict


def write_picture(product: Product, path: Path) -> None:
    """The bin average beside the map, in the same colours."""
    raster = Raster(product.grid, 720)
    scale = variable_scale(product.quantity, "", product.fields[""])
    units = shown_units(product.quantity.units, product.quantity.is_salinity)
    note = _note(product.samples, product.source, product.method, verdict(product.checks))
    with picture(path, title(product), note, columns=2, aspect=raster.aspect) as (left, right):
        draw_map(left, raster, product.fields["_bin"], scale, "Bin average", units)
        draw_map(right, raster, product.fields[""], scale, "Map", units)


def plot_variable(
    product: StoredProduct,
    name: str | None,
    path: Path,
    low: float | None = None,
    high: float | None = None,
) -> None:
    """One variable, between `low` and `high` where they are given."""
    name = product.variable_name(name)
    suffix, attributes = name.removeprefix(product.quantity.name), product.variables[name]
    values = product.field(name).values
    if suffix.endswith("_count"):
        values[values == 0] = np.nan
    scale = variable_scale(product.quantity, suffix, values)
    scale = replace(scale, low=scale.low if low is None else low, high=scale.high if high is None else high)
    if not -np.inf < scale.low < scale.high < np.inf:
        raise UsageError(f"the colours cannot run from {scale.low:g} to {scale.high:g}: set both limits")
    raster = Raster(product.grid)
    heading = f"{capitalised(str(attributes.get('long_name', name)))}, {product.month}"
    note = _note(product.samples, product.source, product.method, product.verdict)
    with picture(path, heading, note, aspect=raster.aspect, width=1080 / 110) as (axes,):
        if suffix == "_flag":
            draw_classes(axes, raster, flag_classes(values), FLAG_COLOURS, name)
        else:
            draw_map(axes, raster, values, scale, name, product.shown_units(name))


def _note(samples: int, source: str, method: str, outcome: str) -> str:
    return f"{samples:,} samples ({source})  ·  {method}  ·  quality control: {outcome}"
