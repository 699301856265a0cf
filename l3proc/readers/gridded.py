"""Gridded files: products, truths, atlases, masks and Level 3 maps, with what they show and when."""

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime
from functools import cached_property
from itertools import groupby
from os import PathLike
from pathlib import Path

import numpy as np

from l3proc.core.errors import MAX_GRID_CELLS, ReadError, UsageError
from l3proc.core.grid import Field, Grid
from l3proc.core.period import DAY, Period, periods_around
from l3proc.core.quantity import SALINITY, Quantity, is_salinity, quantity
from l3proc.readers.cf import conversion, decode, decode_counts, salinities
from l3proc.readers.cf.clocks import coverage
from l3proc.readers.cf.coordinates import by_role
from l3proc.readers.cf.times import nominal_dates
from l3proc.readers.containers import Dataset, Variable
from l3proc.readers.containers.archives import unpack
from l3proc.readers.containers.opening import open_dataset
from l3proc.readers.errors import Unusable, listing, naming
from l3proc.readers.granule import part_of

_NASA_MAP = "l3m_data"
# How a file's name gives a first and perhaps a last day or month: the pattern, and what its digits mean.
_DAY = r"(\d{4}[-_]\d\d[-_]\d\d|\d{8})(?:T?\d{6}Z?)?"
_NAMED_DATES = {
    r"(?<=^[A-Z])(\d{7})(\d{7})?(?=\.L3)": "%Y%j",
    rf"{_DAY}(?:[-_]{_DAY})?": "%Y%m%d",
    r"(\d{4}[-_]?\d\d)(?:[-_](\d{4}[-_]?\d\d))?": "%Y%m",
}


@dataclass(frozen=True, eq=False)
class GriddedMap:
    """One time, month or mode of a variable, at the surface. Its values stay on disk until asked for."""

    path: Path
    variable: str  # its path in the file
    quantity: Quantity  # with the file's long name and units
    grid: Grid
    step: int
    label: str  # such as `mode 2`, where the file has several maps that are not dated
    time: np.datetime64 | None  # as stated, or else the middle of its period; None for an atlas
    period: Period | None  # that it is the mean of
    is_instant: bool  # then the file gives no span, and the period is inferred
    scale: float = 1.0  # with the offset, from the file's units to those wanted
    offset: float = 0.0

    @property
    def name(self) -> str:
        return self.variable.rpartition("/")[2]

    @property
    def when(self) -> str:
        return self.period.in_words if self.period else self.label

    @cached_property
    def field(self) -> Field:
        (only,) = fields_of([self])
        return only


def read_maps(
    path: str | PathLike[str], variable: str | None = None, like: Quantity | None = None
) -> list[GriddedMap]:
    """The maps of the variable named, or of the file's main one. They must be of the quantity `like`."""
    with naming(path), open_dataset(unpack(Path(path))) as file:
        return maps_in(file, Path(path), variable, like)


def read_field(
    path: str | PathLike[str],
    variable: str | None = None,
    like: Quantity | None = None,
    period: Period | None = None,
) -> Field:
    """The file's only map; or the mean over the period, or else over the year, of its twelve months."""
    with naming(path), open_dataset(unpack(Path(path))) as file:
        # No key names a climatology's variable, so its only field is taken for the one that is meant.
        maps = maps_in(file, Path(path), _choose(file, variable, like).path, like)
    if len(maps) == 1:
        return maps[0].field
    if not (days := months_for(period or Period.of_months("2001", 12), maps)):
        raise ReadError(path, f"{maps[0].name} has {len(maps)} steps: one field or twelve months are needed")
    return Field(maps[0].grid, mean_of(days))


def fields_of(maps: Iterable[GriddedMap]) -> Iterator[Field]:
    """Each one's values, with a file opened once for a run of its maps."""
    for (path, name), own in groupby(maps, lambda each: (each.path, each.variable)):
        with naming(path), open_dataset(unpack(path)) as file:
            layout = Layout(file, file.require(name))
            for each in own:
                yield Field(each.grid, layout.values(each.step).astype(float) * each.scale + each.offset)


def maps_for(period: Period, maps: Sequence[GriddedMap]) -> dict[GriddedMap, int]:
    """The maps that make up a period, each with the number of its days that it stands for."""
    if exact := [each for each in maps if each.period == period]:
        return dict.fromkeys(exact, period.days)
    if any(each.period for each in maps):
        return {each: days for each in maps if each.period and (days := period.days_in(each.period))}
    return months_for(period, maps) if any(each.step for each in maps) else dict.fromkeys(maps, period.days)


def months_for(period: Period, maps: Sequence[GriddedMap]) -> dict[GriddedMap, int]:
    """As `maps_for`, if they are the months from January to December, of whichever year."""
    months = [
        each.period.middle.astype("M8[M]").astype(int) % 12 if each.period else each.step for each in maps
    ]
    if months != list(range(12)):
        return {}
    wanted = np.arange(period.start, period.end, DAY).astype("M8[M]").astype(int) % 12
    return {maps[month]: int(days) for month, days in enumerate(np.bincount(wanted)) if days}


def mean_of(days: dict[GriddedMap, int], grid: Grid | None = None) -> np.ndarray:
    """The maps' mean, weighted by their days, on their own grid or over the cells of another."""
    total, weights = np.zeros(()), np.zeros(())
    for field, weight in zip(fields_of(days), days.values(), strict=True):
        values = field.cell_means(grid) if grid else field.values
        total, weights = total + weight * np.nan_to_num(values), weights + weight * np.isfinite(values)
    return total / np.where(weights > 0, weights, np.nan)


def with_periods(maps: Sequence[GriddedMap]) -> list[GriddedMap]:
    """The maps, with the periods of those that state only an instant inferred from their spacing."""
    periods = iter(periods_around(np.array([each.time for each in maps if each.is_instant], "M8[ms]")))
    return [replace(each, period=next(periods)) if each.is_instant else each for each in maps]


def maps_in(file: Dataset, path: Path, name: str | None, like: Quantity | None = None) -> list[GriddedMap]:
    variable = _choose(file, name, like)
    layout, measured = Layout(file, variable), _quantity(file, variable, path.name)
    scale, offset = conversion(variable.name, measured, like, bool(name)) if like else (1.0, 0.0)
    if not layout.steps:
        raise Unusable(f"{variable.name} holds no map: it has no steps along {layout.along}")
    maps = []
    for step, (time, period) in enumerate(_dates(file, variable, layout.steps, path.name)):
        label = f"{layout.along} {step + 1}" if layout.steps > 1 and time is None else ""
        dating = time, period, time is not None and not period
        maps.append(
            GriddedMap(path, variable.path, measured, layout.grid, step, label, *dating, scale, offset)
        )
    return with_periods(maps)


def gridded_variables(file: Dataset) -> list[Variable]:
    """The variables that lie on a latitude axis and a longitude axis."""
    roles = by_role(file)
    return [each for each in roles[None] if _grid_axes(each, roles) or _is_nasa_map(file, each)]


def _choose(file: Dataset, name: str | None, like: Quantity | None) -> Variable:
    """The one named; or a product's map, the quantity wanted, an analysis's patterns, or the only field."""
    if name:
        return file.require(name)
    if (own := file.text("l3proc_variable")) and (mapped := file.get(own)):
        return mapped
    if not (fields := gridded_variables(file)):
        raise Unusable("not a gridded file: no variable lies on latitude and longitude axes")
    if file.text("l3proc_analysis"):
        return max(fields, key=lambda field: (field.dtype.kind == "f", len(field.shape)))
    ancillary = {word for field in fields for word in field.text("ancillary_variables").split()}
    chosen = salinities(fields, like) or [field for field in fields if field.name not in ancillary]
    stems = [field for field in chosen if all(other.name.startswith(field.name) for other in chosen)]
    if len(chosen := stems or chosen or fields) != 1:
        raise Unusable(f"holds several fields; name one of {listing([field.path for field in chosen])}")
    return chosen[0]


def _quantity(file: Dataset, variable: Variable, file_name: str) -> Quantity:
    name, standard_name = variable.name, variable.text("standard_name")
    long_name, units = variable.text("long_name"), variable.text("source_units", "units", "Units")
    if name == _NASA_MAP:  # only the file says what it is of
        product = file.text("product_name", "Product Name") or file_name
        name = part_of(product, r"_V[\d.]+_(\w+?)_[\d.]+deg") or name
        long_name, units = long_name or file.text("Parameter"), units or file.text("Units")
    if is_salinity(name, standard_name) or is_salinity(long_name):
        return replace(SALINITY, long_name=long_name or SALINITY.long_name)
    return quantity(name, units, long_name, standard_name)


class Layout:
    """How a variable's array gives maps on an ascending grid: one for each step, at the top level."""

    def __init__(self, file: Dataset, variable: Variable) -> None:
        if found := _grid_axes(variable, by_role(file)):
            lat, lon = (decode(axis).ravel().astype(float) for axis, _ in found)
        elif _is_nasa_map(file, variable):
            lat, lon = _nasa_axes(file, variable)
        else:
            raise Unusable(f"{variable.name} does not lie on latitude and longitude axes")
        self._variable, self._axes = variable, [axis for _, axis in found] or [0, 1]
        self._levels: dict[int, int] = {}
        self.steps, self.along = 1, ""
        for axis, length in enumerate(variable.shape):
            name = variable.dimensions[axis] if variable.dimensions else f"axis {axis}"
            if axis in self._axes or length == 1:
                self._levels[axis] = 0
            elif (levels := file.find(name)) and (
                name.lower().startswith(("depth", "lev", "pres", "z")) or levels.text("positive")
            ):
                self._levels[axis] = int(np.nanargmin(np.abs(decode(levels))))
            elif self.along:
                raise Unusable(f"{variable.name} has steps along both {self.along} and {name}")
            else:
                self.steps, self.along = length, name

        lon = np.unwrap(lon, period=360)
        rows, columns = np.argsort(lat), np.argsort(lon)
        columns = columns[lon[columns] < lon.min() + 360 - 1e-4]  # some grids repeat their first column
        self._order = np.ix_(rows, columns)
        try:
            self.grid = Grid(lon[columns], lat[rows])
        except UsageError as error:
            raise Unusable(str(error)) from None

    def values(self, step: int) -> np.ndarray:
        """(lat, lon), with NaN where missing. A variable without steps is the same at each."""
        index = tuple(
            slice(None) if axis in self._axes else self._levels.get(axis, step)
            for axis in range(len(self._variable.shape))
        )
        values = decode(self._variable, index, MAX_GRID_CELLS)
        return (values if self._axes[0] < self._axes[1] else values.T)[self._order]


def _grid_axes(variable: Variable, roles: dict[str | None, list[Variable]]) -> list[tuple[Variable, int]]:
    """The latitude and the longitude, each with its axis of the variable; empty if it is not gridded."""
    found: list[tuple[Variable, int]] = []
    for role in ("latitude", "longitude"):
        options = [
            (candidate, axis)
            for candidate in roles[role]
            for axis in range(len(variable.shape))
            if candidate.shape == variable.shape[axis : axis + 1]
            and candidate.dimensions == variable.dimensions[axis : axis + 1]
            and axis not in [taken for _, taken in found]
        ]
        found += options[:1]
    is_grid = len(found) == 2 and found[0][0].size * found[1][0].size > 1  # one cell is a mooring
    return found if is_grid else []


def _is_nasa_map(file: Dataset, variable: Variable) -> bool:
    """NASA's Standard Mapped Images may have no axes. Their rows run from the north-west."""
    image = len(variable.shape) == 2 and variable.name != "palette"
    return image and (variable.name == _NASA_MAP or "Standard Mapped" in file.text("title", "Title"))


def _nasa_axes(file: Dataset, variable: Variable) -> tuple[np.ndarray, np.ndarray]:
    """The centres of its cells, between the edges that the file states; or else around the globe."""
    rows, columns = variable.shape
    sides = (
        "northernmost latitude",
        "southernmost latitude",
        "westernmost longitude",
        "easternmost longitude",
    )
    stated = np.concatenate([file.numbers(side.replace(" ", "_"), side.title())[:1] for side in sides])
    if stated.size < 4 and columns != 2 * rows:
        raise Unusable(f"{variable.name} has no axes, and is not a global map")
    north, south, west, east = stated.tolist() if stated.size == 4 else (90, -90, -180, 180)
    return (
        north - (np.arange(rows) + 0.5) * (north - south) / rows,
        west + (np.arange(columns) + 0.5) * ((east - west) % 360 or 360) / columns,
    )


def _dates(
    file: Dataset, variable: Variable, count: int, name: str
) -> list[tuple[np.datetime64 | None, Period | None]]:
    """Each step's time and stated period: by its clock's bounds, or else by the file's attributes or name."""
    clocks = [time for time in by_role(file)["time"] if time.size == count]
    clock = next(
        (time for time in clocks if count == 1 or {*time.dimensions[:1]} <= {*variable.dimensions}), None
    )
    if clock and clock.text("climatology"):
        return [(None, None)] * count
    stated = [span for span in (coverage(file), _named_span(name)) if span and count == 1]
    times = nominal_dates(clock).ravel() if clock else None
    if not clock or times is None or np.isnat(times).any():
        start, end = max(stated, key=lambda span: span[0] < span[1], default=(None, None))
        if start is None or end is None:
            return [(None, None)] * count
        return [(start + (end - start) // 2, Period.nearest(start, end))]
    bounds = file.get(clock.text("bounds") or f"{clock.path}_bnds") or file.get(f"{clock.path}_bounds")
    edges = np.column_stack([times, times])
    if bounds and bounds.size == 2 * count:
        edges = np.sort(nominal_dates(clock, decode_counts(bounds)).reshape(-1, 2))
    dates: list[tuple[np.datetime64 | None, Period | None]] = []
    for time, own in zip(times, edges, strict=True):
        spans = [own, *(span for span in stated if span[0] <= time <= span[1])]
        dates.append((time, next(filter(None, (Period.nearest(*span) for span in spans)), None)))
    return dates


def _named_span(name: str) -> tuple[np.datetime64, np.datetime64] | None:
    """A lone day may be the middle of a longer span, so it gives only an instant."""
    for pattern, layout in _NAMED_DATES.items():
        if found := re.search(rf"(?<!\d){pattern}(?!\d)", name):
            with suppress(ValueError):
                unit = "M" if layout == "%Y%m" else "D"
                days = [datetime.strptime(re.sub(r"\D", "", text), layout) for text in found.groups() if text]
                first, last = np.array([days[0], days[-1]], f"M8[{unit}]")
                end = last + np.array(len(days) > 1 or unit == "M", f"m8[{unit}]")
                if days[0].year > 1900 and days[-1].year < 2100:
                    return first.astype("M8[ms]"), end.astype("M8[ms]")
    return None
