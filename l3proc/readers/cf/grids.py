"""Level 3 maps as input: each cell with a value is a sample, and each map is one pass."""

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np

from l3proc.core.errors import MAX_GRANULE_SAMPLES
from l3proc.core.period import Period, periods_around, span_of
from l3proc.core.quantity import SALINITY
from l3proc.readers.containers import Dataset, Variable
from l3proc.readers.duplicates import Header
from l3proc.readers.errors import Unusable
from l3proc.readers.granule import RawArrays
from l3proc.readers.gridded import Layout, maps_in
from l3proc.readers.settings import InputSettings
from l3proc.samples.swath import UNDATED, Swath

# What NASA, ESA's CCI, RSS, JPL, OISSS, CATDS, GHRSST and l3proc call the errors of a variable {}.
_RANDOM = (
    *("{}_ran_unc", "{}_random_error", "{}_unc", "{}_uncertainty", "{}_empirical_uncertainty"),
    *("{}_error", "{}_err", "e{}", "analysis_error"),
)
_SYSTEMATIC = ("{}_sys_unc", "{}_systematic_error")
_INFERRED = "some maps state no span of time, so it is inferred from the spacing of the maps"


def read(file: Dataset, name: str, settings: InputSettings) -> RawArrays:
    def lookup(path: str) -> np.ndarray:
        other = Layout(file, file.require(path))
        if other.grid.shape != layout.grid.shape or other.steps not in (1, layout.steps):
            raise Unusable(f"{path} does not lie on the grid and the steps of {variable.name}")
        return np.concatenate([other.values(step).ravel()[own] for step, own in enumerate(cells)])

    def stated(names: Iterable[str]) -> np.ndarray | None:
        paths = {path.lower(): path for path in file.paths}
        found = (paths.get(name.format(variable.path).lower()) for name in names)
        return next((lookup(path) for path in found if path and _is_like(file.get(path), variable)), None)

    maps = maps_in(file, Path(name), settings.variable)
    first, variable = maps[0], file.require(maps[0].variable)
    if not first.period and (settings.needs_times or len(maps) > 1):
        raise Unusable(
            "has no date, in a time axis, its attributes or its name: "
            "put one in its name, as in sss_2015-05.nc, or map a single field with --period all"
        )
    layout = Layout(file, variable)
    cells: list[np.ndarray] = []
    for step in range(layout.steps):
        cells.append(np.flatnonzero(np.isfinite(layout.values(step))))
        if sum(map(len, cells)) > MAX_GRANULE_SAMPLES:
            raise Unusable(f"too large: over {MAX_GRANULE_SAMPLES:,} cells have values; split it by time")
    step_of = np.repeat(np.arange(len(maps), dtype=np.int32), list(map(len, cells)))
    row, column = np.divmod(np.concatenate(cells), layout.grid.lon.size)

    time, duration = np.array([UNDATED]), None
    if len(maps) == 1 and first.is_instant:  # it waits for `with_spans`, which sees the other files
        time, duration = np.array([first.time]), np.zeros(1)
    elif periods := [each.period for each in maps if each.period]:
        time, duration = (
            np.array([each.middle for each in periods]),
            np.array([each.days for each in periods]),
        )
    ancillary = (file.get(other) for other in variable.text("ancillary_variables").split())
    errors = [
        each.path for each in ancillary if each and each.text("standard_name").endswith("standard_error")
    ]
    measured = replace(first.quantity, units=settings.units or first.quantity.units)
    return RawArrays(
        variable=variable.name,
        quantity=SALINITY if measured.is_salinity else measured,
        value=lookup(variable.path),
        lon=layout.grid.lon[column],
        lat=layout.grid.lat[row],
        time=time[step_of],
        duration=None if duration is None else duration[step_of],
        lookup=lookup,
        uncertainty=stated([*_RANDOM[:2], *errors, *_RANDOM[2:]]),
        systematic=stated(_SYSTEMATIC),
        wide=True,
        orbits=step_of,
        in_order=True,
        warnings=(_INFERRED,) if any(each.is_instant for each in maps) else (),
    )


def _is_like(error: Variable | None, variable: Variable) -> bool:
    """Whether it can be the variable's standard error, and is not, say, a percentage of its variance."""
    return error is not None and error.shape == variable.shape and error.text("units") not in ("%", "percent")


def with_spans(headers: Iterable[Header]) -> list[Header]:
    """The headers, where a map that states only an instant has the span that the maps' spacing gives it."""

    def is_instant(header: Header) -> bool:
        is_dated = not header.is_empty and header.start != UNDATED.astype(np.int64)
        return header.format == "grid" and header.start == header.end and is_dated

    def spanning(header: Header, period: Period) -> Header:
        start, end = span_of(period)  # in the digest too, so that products follow a change of spacing
        return header._replace(start=start, end=end - 1, digest=f"{header.digest}@{period}")

    headers = list(headers)
    periods = iter(periods_around(np.array([each.start for each in headers if is_instant(each)], "M8[ms]")))
    return [spanning(each, next(periods)) if is_instant(each) else each for each in headers]


def spanned(swath: Swath, header: Header) -> Swath:
    """The swath of a map that states only an instant, with the span that `with_spans` gave its header."""
    if swath.duration is None or swath.duration.any():
        return swath
    period = Period(np.datetime64(header.start, "ms"), np.datetime64(header.end + 1, "ms"))
    return replace(swath, time=np.full(len(swath), period.middle), duration=np.full(len(swath), period.days))
