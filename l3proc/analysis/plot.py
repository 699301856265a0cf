"""The picture that `l3proc plot` draws: one map, or its difference from another."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from l3proc.core.errors import NoDataError, ReadError, UsageError
from l3proc.core.grid import Field, Grid
from l3proc.core.period import Period
from l3proc.core.text import capitalised
from l3proc.core.units import Units, shown_units
from l3proc.product.reading import StoredProduct, is_product, read_product
from l3proc.product.writing import open_netcdf
from l3proc.readers.gridded import GriddedMap, months_for, read_maps
from l3proc.report.drawing import draw_classes, draw_map, picture, product_note
from l3proc.report.raster import FLAG_COLOURS, Raster, Scale, flag_classes, variable_scale
from l3proc.report.view import Bounds


def product_of(path: Path) -> StoredProduct | None:
    """None for other files, and for products joined or averaged elsewhere, which keep their attributes."""
    if not is_product(path):
        return None
    with open_netcdf(path) as dataset:
        is_whole = "time" in dataset.dimensions and dataset.dimensions["time"].size == 1
    return read_product(path) if is_whole else None


def maps_of(path: Path, variable: str | None = None) -> list[GriddedMap]:
    """As `read_maps`, but a product's variable may be named by its ending alone."""
    product = product_of(path)
    if not product:
        return read_maps(path, variable)
    return [replace(each, grid=product.grid) for each in read_maps(path, product.variable_name(variable))]


def units_of(shown: GriddedMap) -> str:
    """As a picture gives them. An analysis's result says only in words what it is of."""
    is_salinity = re.search(r"(?i)salinity|\bsss", f"{shown.quantity.name} {shown.quantity.long_name}")
    return shown_units(shown.quantity.units, bool(is_salinity))


def _suffix(shown: GriddedMap, product: StoredProduct | None) -> str:
    """What the variable is to a product's mapped field, such as `_error`."""
    return shown.name.removeprefix(product.quantity.name) if product else ""


def chosen_step(maps: Sequence[GriddedMap], step: str | None) -> GriddedMap:
    """By its number, from 1, or by a day or month in it."""
    if step is None or (step.isdecimal() and 1 <= int(step) <= len(maps)):
        return maps[int(step or 1) - 1]
    if not (step.isdecimal() and len(step) < 4) and (found := _holding(maps, Period.parse(step))):
        return found
    known = " to ".join(filter(None, dict.fromkeys([maps[0].when, maps[-1].when]))) or "undated"
    raise UsageError(f"{maps[0].path} has no step {step}: it holds {len(maps)} ({known})")


def alike(shown: GriddedMap, path: Path) -> list[GriddedMap]:
    """Another file's variable of the same name, or else its main one if that can be compared."""
    try:
        return maps_of(path, shown.name)
    except (ReadError, UsageError):
        if _suffix(shown, product_of(shown.path)) not in ("", "_bin"):
            raise
        return maps_of(path)


def counterpart(shown: GriddedMap, others: Sequence[GriddedMap]) -> GriddedMap:
    """The only one, the one of the same time, or that month of a climatology's twelve."""
    if len(others) == 1:
        return others[0]
    if shown.period and (found := _holding(others, shown.period)):
        return found
    if shown.period and shown.period.days <= 31 and (days := months_for(shown.period, others)):
        return max(days, key=days.__getitem__)
    raise UsageError(
        f"{others[0].path} holds {len(others)} maps, and none goes with {shown.when or shown.path}"
    )


def _holding(maps: Sequence[GriddedMap], days: Period) -> GriddedMap | None:
    near = [
        (abs(each.period.middle - days.middle), place)
        for place, each in enumerate(maps)
        if each.period and each.period.start < days.end and days.start < each.period.end
    ]
    return maps[min(near)[1]] if near else None


def difference(shown: GriddedMap, other: GriddedMap) -> np.ndarray:
    """On the first one's grid. A finer map is averaged over its cells, and a coarser one interpolated."""
    units = [units_of(each) for each in (shown, other)]
    if all(units) and Units.parse(units[0]) != Units.parse(units[1]):
        raise UsageError(
            f"{shown.path} is in {units[0]} and {other.path} in {units[1]}: they cannot be subtracted"
        )
    values = shown.field.values - _regridded(other.field, shown.grid)
    if not np.isfinite(values).any():
        raise NoDataError(f"{shown.path} and {other.path} have no cell with a value in common")
    return values


def _regridded(field: Field, grid: Grid) -> np.ndarray:
    own = field.grid
    if own.is_like(grid):
        return field.values
    if np.median(np.diff(own.lat_edges)) <= 1.001 * np.median(np.diff(grid.lat_edges)):
        return field.cell_means(grid)
    return np.array([field.at(grid.lon, np.full(grid.lon.size, lat)) for lat in grid.lat])


def plot_map(
    shown: GriddedMap,
    path: Path,
    minus: GriddedMap | None = None,
    limits: tuple[float | None, float | None] = (None, None),
    bounds: Bounds | None = None,
    projection: str = "auto",
    title: str | None = None,
) -> None:
    product = product_of(shown.path)
    name, suffix, quantity = shown.name, _suffix(shown, product), (product or shown).quantity
    if minus and suffix == "_flag":
        raise UsageError("flags cannot be subtracted")
    grid, values = shown.grid, difference(shown, minus) if minus else shown.field.values
    if suffix.endswith(("_count", "_days")) and not minus:
        values = np.where(values > 0, values, np.nan)
    if bounds:
        raster = Raster(grid, 1080, bounds, projection)
    else:
        mapped = product.field().values if product and suffix == "_flag" else values
        raster = Raster.around(grid, mapped, 1080, projection)
    picked = raster.pick(values)
    scale = Scale.fit(picked, "signed") if minus else variable_scale(quantity, suffix, picked)
    scale = _limited(scale, *limits)

    caption = ", ".join(
        filter(None, [capitalised(shown.quantity.long_name) + ": difference" * bool(minus), shown.when])
    )
    caption += " (simulated)" if product and product.provenance.simulated else ""
    note = product_note(product, product.verdict) if product else shown.path.name
    if minus:
        name += f" minus {minus.name} of {', '.join(filter(None, [minus.path.name, minus.when]))}"
    note = f"{caption}  ·  {note}" if title else note
    with picture(path, title or caption, note, aspect=raster.aspect, width=1080 / 110) as (axes,):
        if suffix == "_flag":
            draw_classes(axes, raster, flag_classes(values), FLAG_COLOURS, name)
        else:
            draw_map(axes, raster, values, scale, name, units_of(shown))


def _limited(scale: Scale, low: float | None, high: float | None) -> Scale:
    """One limit of a scale about zero sets the other too."""
    if scale.low == -scale.high:
        low = -high if low is None and high is not None and high > 0 else low
        high = -low if high is None and low is not None and low < 0 else high
    scale = replace(scale, low=scale.low if low is None else low, high=scale.high if high is None else high)
    if not -np.inf < scale.low < scale.high < np.inf:
        raise UsageError(f"the colours cannot run from {scale.low:g} to {scale.high:g}: set both limits")
    return scale
