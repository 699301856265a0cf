"""Empirical orthogonal functions of a run of maps with gaps, as netCDF and as a picture."""

import json
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

from l3proc.analysis.plot import maps_of, product_of, units_of
from l3proc.core.errors import NoDataError, UsageError
from l3proc.core.grid import Grid
from l3proc.core.period import DAY, Period, stretch_in_words
from l3proc.core.units import Units
from l3proc.product.reading import is_product, read_products
from l3proc.product.writing import add_periods, add_variable, new_result, open_netcdf
from l3proc.readers.gridded import GriddedMap, with_periods
from l3proc.report.drawing import draw_map, picture
from l3proc.report.raster import Raster, Scale

_YEAR_DAYS = 365.25
_MAX_ITERATIONS = 300
_TOLERANCE = 1e-4  # of the anomalies' RMS: the change in the filled gaps at which to stop

_NO_MAPS = (".png", ".jpg", ".pdf", ".svg", ".html", ".json", ".md", ".txt", ".xml", ".yaml", ".md5", ".log")


@dataclass(frozen=True)
class Modes:
    """A map is `mean` plus the sum over modes of amplitude times pattern."""

    mean: np.ndarray  # (lat, lon)
    patterns: np.ndarray  # (mode, lat, lon), in the data's units; orthogonal when weighted by area
    amplitudes: np.ndarray  # (mode, time), each with unit variance
    explained: np.ndarray  # (mode,) shares of the area-weighted variance of the values that were present
    gap_share: float  # of the values in the cells that were used
    settled: bool  # whether the filling of the gaps converged


def times_of_year(periods: Sequence[Period]) -> np.ndarray:
    """A number for each period, the same for those at the same time of different years."""
    if periods[0].days >= 365:
        raise UsageError("maps of a year or more have no seasons to remove")
    middles = np.array([period.middle for period in periods])
    if periods[0].months:
        slots = middles.astype("M8[M]").astype(int) % 12
    else:  # equal parts of the year, each at least a step long
        step = (np.diff(middles) / DAY).min(initial=_YEAR_DAYS)
        phase = (middles - middles[0]) / DAY + 0.5
        slots = (phase / _YEAR_DAYS % 1 * (_YEAR_DAYS // step)).astype(int)
    if any(np.ptp(middles[slots == slot]) / DAY < _YEAR_DAYS / 2 for slot in np.unique(slots)):
        raise UsageError("removing the seasons needs each time of year in at least two years")
    return slots


def without_seasons(maps: np.ndarray, time_of_year: np.ndarray) -> np.ndarray:
    """(time, lat, lon) maps with the mean of each time of year replaced by the mean of all."""
    result, overall = np.empty_like(maps), _mean(maps)
    for slot in np.unique(time_of_year):
        same = maps[time_of_year == slot]
        # A lone value would be its own climatology, and pass for a zero anomaly.
        usual = np.where(np.isfinite(same).sum(axis=0) > 1, _mean(same), np.nan)
        result[time_of_year == slot] = same - usual + overall
    return result


def find_modes(maps: np.ndarray, area: np.ndarray, count: int, min_coverage: float = 0.5) -> Modes:
    """The leading modes of (time, lat, lon) maps, in the cells that have `min_coverage` of them.

    Gaps are filled from the modes and the modes found again, until they agree. Each mode is shrunk by the
    noise level as it fills, so that asking for more modes than the data hold does no harm.
    """
    steps = len(maps)
    if steps < 3:
        raise NoDataError(f"EOFs need at least 3 maps, and there {'is' if steps == 1 else 'are'} {steps}")
    used = np.isfinite(maps).sum(axis=0) >= max(2, min_coverage * steps - 1e-9)
    if not used.any():
        raise NoDataError(f"no cell has a value in at least {min_coverage:.0%} of the {steps} maps")
    root_area = np.sqrt(area[used])
    first_mean = _mean(maps[:, used].astype(float))
    data = (maps[:, used] - first_mean) * root_area
    gaps = ~np.isfinite(data)
    data[gaps] = 0
    if not data.any():
        raise NoDataError("the maps do not vary in time")

    for _ in range(_MAX_ITERATIONS):
        shift = data.mean(axis=0)
        anomalies = data - shift
        series, shrinkage = _leading_series(anomalies, count)
        loadings = series @ anomalies
        filling = (shift + (shrinkage * series.T) @ loadings)[gaps]
        change = np.sum((filling - data[gaps]) ** 2) / max(filling.size, 1)
        data[gaps] = filling
        if settled := bool(change <= _TOLERANCE**2 * np.mean(anomalies**2)):
            break

    patterns = loadings / root_area / np.sqrt(steps)
    signs = np.sign(np.sum(patterns**3, axis=1, keepdims=True) + 1e-300)  # the strongest lobe is positive
    spread = np.full((1 + len(series), *used.shape), np.nan)
    spread[:, used] = np.vstack([first_mean + shift / root_area, signs * patterns])
    explained = _explained(anomalies, gaps, series, loadings)
    return Modes(spread[0], spread[1:], signs * series * np.sqrt(steps), explained, gaps.mean(), settled)


def _leading_series(anomalies: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Unit (mode, time) series, and the share of each one's variance that stands above the noise."""
    variances, series = np.linalg.eigh(anomalies @ anomalies.T)
    variances, series = variances[:0:-1], series.T[:0:-1]  # removing the mean took the smallest
    count = min(count, int(np.sum(variances > 1e-12 * variances[0])))
    noise = variances[min(count, variances.size - 1) :].mean()
    return series[:count], np.clip(1 - noise / variances[:count], 0, 1)


def _explained(
    anomalies: np.ndarray, gaps: np.ndarray, series: np.ndarray, loadings: np.ndarray
) -> np.ndarray:
    """Filled values fit the modes by construction, so they are left out of the shares."""
    residual = anomalies.copy()
    left = [np.sum(residual**2, where=~gaps)]
    for one_series, loading in zip(series, loadings, strict=True):
        residual -= np.outer(one_series, loading)
        left.append(np.sum(residual**2, where=~gaps))
    return -np.diff(left) / left[0]


def _mean(maps: np.ndarray) -> np.ndarray:
    """Over time, of the values present; NaN, without a warning, where there are none."""
    present = np.isfinite(maps)
    return np.sum(maps, axis=0, where=present) / np.where(present.any(axis=0), present.sum(axis=0), np.nan)


_DRAWN = 4  # modes in the picture


def write_modes(
    modes: Modes, maps: Sequence[GriddedMap], periods: Sequence[Period], seasons_removed: bool, path: Path
) -> list[Path]:
    variable, product = maps[0].name, product_of(maps[0].path)
    source = product.variables[variable] if product else maps[0].quantity.attributes()
    grid = product.grid if product else maps[0].grid
    title = f"EOFs of {maps[0].quantity.long_name}, {stretch_in_words(periods[0], periods[-1])}"
    attributes = {
        "l3proc_products": json.dumps([path.name for path in dict.fromkeys(each.path for each in maps)]),
        "l3proc_seasons_removed": json.dumps(seasons_removed),
        "comment": "Each map is mean plus the sum over modes of amplitude times pattern.",
    }
    units = {key: source[key] for key in ("units", "source_units", "units_metadata") if key in source}
    change = (
        {"units_metadata": "temperature: difference"} if Units.parse(units.get("units")).temperature else {}
    )
    number = {"units": "1"}
    variables = {
        "mode": (("mode",), np.arange(1, len(modes.explained) + 1, dtype="i4"), "mode number", number),
        "mean": (("lat", "lon"), modes.mean.astype("f4"), f"mean of {variable}", units),
        "pattern": (
            ("mode", "lat", "lon"),
            modes.patterns.astype("f4"),
            f"anomaly of {variable} at an amplitude of 1",
            units | change,
        ),
        "amplitude": (("mode", "time"), modes.amplitudes, "amplitude, in standard deviations", number),
        "explained": (("mode",), modes.explained, "share of the area-weighted variance", number),
    }
    with new_result(path, "eof", title, grid, attributes) as dataset:
        add_periods(dataset, periods)
        for name, (dimensions, values, long_name, more) in variables.items():
            add_variable(dataset, name, dimensions, values, {"long_name": long_name, **more})
    note = f"{len(maps)} {periods[0].adjective} maps, {modes.gap_share:.1%} gaps"
    note += ", seasons removed" * seasons_removed
    _draw(modes, grid, periods, units_of(maps[0]), title, note, path.with_suffix(".png"))
    return [path, path.with_suffix(".png")]


def _draw(
    modes: Modes, grid: Grid, periods: Sequence[Period], units: str, title: str, note: str, path: Path
) -> None:
    raster, rows = Raster.around(grid, modes.mean, 720), min(len(modes.explained), _DRAWN)
    times = np.array([period.middle for period in periods])
    gaps = np.flatnonzero(np.diff(times) > 1.5 * np.diff(times).min()) + 1  # the line breaks at a missing map
    times = np.insert(times, gaps, times[gaps])
    with picture(path, title, note, rows, 2, raster.aspect) as axes:
        for mode, (left, right) in enumerate(zip(axes[::2], axes[1::2], strict=True)):
            pattern, heading = (
                modes.patterns[mode],
                f"Mode {mode + 1}: {modes.explained[mode]:.1%} of the variance",
            )
            draw_map(left, raster, pattern, Scale.fit(pattern, "signed"), heading, units)
            right.axhline(0, color="#c5c9cf", linewidth=0.8)
            right.plot(times, np.insert(modes.amplitudes[mode], gaps, np.nan), marker="o", markersize=3)
            right.xaxis.set_major_locator(ticks := AutoDateLocator(minticks=3, maxticks=7))
            right.xaxis.set_major_formatter(ConciseDateFormatter(ticks))
            right.set(title=f"Amplitude of mode {mode + 1}", ylabel="standard deviations")


def read_series(paths: Iterable[Path], variable: str | None) -> list[GriddedMap]:
    """A folder stands for its products or, if it has none, for the gridded files in it."""
    found: dict[Path, Path] = {}
    for path in paths:
        try:
            files = [each.path for each in read_products([path])] if path.is_dir() else [path]
        except NoDataError:
            if not (files := sorted(filter(_may_hold_maps, path.iterdir()))):
                raise NoDataError(f"{path} holds no products or other gridded files") from None
        found |= {file.resolve(): file for file in files}
    return with_periods([each for file in found.values() for each in maps_of(file, variable)])


def _may_hold_maps(path: Path) -> bool:
    if not path.is_file() or path.name.startswith((".", "README")) or path.suffix.lower() in _NO_MAPS:
        return False
    try:
        with open_netcdf(path) as dataset:
            return "l3proc_analysis" not in dataset.ncattrs()  # such as the last result
    except OSError:
        return True


def in_sequence(sources: Sequence[GriddedMap]) -> tuple[list[GriddedMap], list[Period]]:
    """The maps and their periods. They must share a grid, a quantity and a length of period."""
    dated = []
    for source in sources:
        if source.period is None:
            raise UsageError(f"{source.path} has no date, in a time axis, its attributes or its name")
        dated.append((source.period, source))
    dated.sort(key=lambda pair: pair[0])
    for (one, earlier), (other, later) in pairwise(dated):
        pair = f"{earlier.path} and {later.path}"
        if one == other:
            raise UsageError(f"{pair} both hold {other.in_words}: give one of them")
        # Other producers cut the year's last period short.
        is_near = 0.5 <= one.days / other.days <= 2
        if one.adjective != other.adjective and (
            not is_near or is_product(earlier.path) or is_product(later.path)
        ):
            raise UsageError(
                f"{pair} are {one.adjective} and {other.adjective} maps: give maps of one length"
            )
        if len({(each.quantity.name, Units.parse(each.quantity.units)) for each in (earlier, later)}) > 1:
            raise UsageError(f"{pair} hold different variables or units")
        if not earlier.grid.is_like(later.grid):
            raise UsageError(f"{pair} are on different grids")
    return [source for _, source in dated], [period for period, _ in dated]
