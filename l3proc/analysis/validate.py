"""Match products with observations or gridded fields, and say how well they agree."""

import csv
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from scipy.spatial import KDTree

from l3proc.analysis.score import zones
from l3proc.core.errors import NoDataError, UsageError
from l3proc.core.grid import Field, Grid
from l3proc.core.land import is_sea, sea_fraction
from l3proc.core.period import Period, stretch_in_words
from l3proc.core.sphere import RADIUS_KM, unit_vectors, wrap_longitude
from l3proc.corrections.matchups import InSitu
from l3proc.numerics.statistics import STD_PER_MAD, weighted_median
from l3proc.product.reading import StoredProduct
from l3proc.readers.gridded import GriddedMap, maps_for, mean_of
from l3proc.readers.points import read_reference
from l3proc.readers.screening import ScreeningSettings
from l3proc.readers.settings import InputSettings
from l3proc.report.drawing import picture
from l3proc.report.raster import LAND, Scale, palette_colours
from l3proc.samples.swath import UNDATED

ZONES = ("coastal", "open warm", "open cold")
_ICE_LATITUDE = 50  # poleward of it, sea that is not mapped counts as ice
_SAME_EVENT = 2.0  # in km and minutes, which allows for rounding

_MOST_POINTS = 60_000


@dataclass(frozen=True)
class Comparison:
    """One entry for each observation, or each cell of a gridded reference, where a product has a value."""

    time: np.ndarray  # the period's start for a cell
    lon: np.ndarray
    lat: np.ndarray
    product: np.ndarray
    error: np.ndarray  # the product's standard error
    point_error: np.ndarray  # and that against one float; NaN for a product that has none
    reference: np.ndarray
    weight: np.ndarray  # 1 for an observation, and the area for a cell of a gridded reference
    zone: np.ndarray  # its place in ZONES

    def __len__(self) -> int:
        return self.product.size

    def select(self, which: np.ndarray) -> "Comparison":
        return Comparison(*(getattr(self, field.name)[which] for field in fields(self)))


def match(
    products: Sequence[StoredProduct],
    paths: Sequence[Path],
    input: InputSettings,
    screening: ScreeningSettings,
    variable: str | None = None,
    per_cell: bool = False,
) -> tuple[Comparison, list[str]]:
    """The matchups, and any warnings. `per_cell` first averages the observations in each cell and period."""
    if len({product.quantity.name for product in products}) > 1:
        raise UsageError("the products hold different variables: validate one variable at a time")
    input = input.model_copy(update={"format": "auto"}) if input.format == "grid" else input
    observations, maps, warnings = read_reference(paths, products[0].quantity, input, screening)
    if len(lengths := sorted({product.period.adjective for product in products})) > 1:
        warnings.append(f"the figures pool {' and '.join(lengths)} maps: name those of one length")
    if maps and len(observations):
        raise UsageError(f"{maps[0].path} is gridded and other files are not: validate against one kind")
    if not maps:
        periods = {product.period for product in products}
        timeless = (observations.time == UNDATED) & (not input.needs_times)

        def meeting(period: Period) -> InSitu:
            share = period if per_cell else _nearest_part(period, periods)
            return observations.select(share.holds(observations.time) | timeless)

        parts = [_with_points(product, variable, meeting(product.period), per_cell) for product in products]
        if used := _used_in_calibration(products, observations):
            warnings.append(
                f"{used:,} of these observations calibrated the products, so the figures flatter them: "
                "validate against other platforms, or see the `reference` check, which withholds some"
            )
        dates = observations.time.astype("M8[D]")
        held = f"{len(dates):,} good observations" + (
            f", from {dates.min()} to {dates.max()}" if dates.size else ""
        )
    else:
        parts = [part for product in products for part in _with_grids(product, variable, maps, warnings)]
        held = "no value for those cells and times"
    if not sum(map(len, parts)):
        span = stretch_in_words(min(each.period for each in products), max(each.period for each in products))
        causes = "; ".join([held, *warnings[:3]])
        raise NoDataError(f"no matchups in the mapped cells of {span}: the reference has {causes}")
    columns = (np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(Comparison))
    return Comparison(*columns), warnings


def _used_in_calibration(products: Sequence[StoredProduct], observations: InSitu) -> int:
    """They are known by place and time, whatever file they come in."""
    used = [columns for product in products for columns in product.matchups().values()]
    if not (used and len(observations)):
        return 0

    def events(lon: np.ndarray, lat: np.ndarray, time: np.ndarray) -> np.ndarray:
        minutes = (time - observations.time[0]) / np.timedelta64(1, "m")
        return np.column_stack([RADIUS_KM * unit_vectors(lon, lat), minutes])

    theirs = KDTree(np.concatenate([events(each["lon"], each["lat"], each["time"]) for each in used]))
    apart, _ = theirs.query(events(observations.lon, observations.lat, observations.time))
    return int(np.count_nonzero(apart < _SAME_EVENT))


def _nearest_part(period: Period, periods: Collection[Period]) -> Period:
    """The times nearer its middle than any other's, so that running means count an observation once."""
    alike = [other.middle for other in periods if other.end - other.start == period.end - period.start]
    halfway = [period.middle + (middle - period.middle) // 2 for middle in alike]
    start = max([period.start, *(time for time in halfway if time < period.middle)])
    return Period(start, min([period.end, *(time for time in halfway if time > period.middle)]))


def _with_points(product: StoredProduct, variable: str | None, points: InSitu, per_cell: bool) -> Comparison:
    grid = product.grid
    numbers = np.arange(grid.lat.size * grid.lon.size, dtype=float).reshape(grid.shape)
    found = Field(grid, numbers).nearest(points.lon, points.lat)
    points, cell = points.select(np.isfinite(found)), found[np.isfinite(found)].astype(int)
    if not per_cell:
        return _in_cells(product, variable, cell, points.value, np.ones(cell.size), points)
    cell, which, count = np.unique(cell, return_inverse=True, return_counts=True)
    return _in_cells(product, variable, cell, np.bincount(which, points.value) / count, np.ones(cell.size))


def _maps_against(period: Period, maps: list[GriddedMap], warnings: list[str]) -> dict[GriddedMap, int]:
    """Those that make up the period; or else, with a warning, the nearest in its month or the only one."""
    days = maps_for(period, maps)
    spans = [each.period for each in days if each.period]
    if days and not spans:
        if len({each.path for each in days}) > 1:
            warnings.append(
                f"the gridded references have no dates, so their mean is used for every {period.kind}"
            )
        return days
    if any(period.holds(np.array(span.middle)) and span.days < 2 * period.days for span in spans):
        return days
    others = days or (
        dict.fromkeys(maps, 1) if len(maps) == 1 else maps_for(Period.of_months(period.middle), maps)
    )
    if not (days or len(others) == 1):
        warnings.append(f"the reference has nothing for {period.in_words}")
        return {}
    nearest = max(others, key=others.__getitem__)
    warnings.append(f"{nearest.path.name} is of {nearest.when}, and the product of {period.in_words}")
    return {nearest: 1}


def _with_grids(
    product: StoredProduct, variable: str | None, maps: list[GriddedMap], warnings: list[str]
) -> Iterator[Comparison]:
    if days := _maps_against(product.period, maps, warnings):
        reference = mean_of(days, product.grid).ravel()
        cell = np.flatnonzero(np.isfinite(reference))
        yield _in_cells(product, variable, cell, reference[cell], product.grid.area().ravel()[cell])


def _in_cells(
    product: StoredProduct,
    variable: str | None,
    cell: np.ndarray,
    reference: np.ndarray,
    weight: np.ndarray,
    points: InSitu | None = None,
) -> Comparison:
    grid, name = product.grid, product.variable_name(variable)
    values = product.field(name).values.ravel()[cell]
    error, point_error = (
        product.field(each).values.ravel()[cell] if each in product.variables else np.full(cell.size, np.nan)
        for each in (f"{name}_error", f"{name}_point_error")
    )
    ice = np.isnan(product.field().values) & (np.abs(grid.lat)[:, None] > _ICE_LATITUDE)
    masks = zones(grid, (sea_fraction(grid) >= 0.5) & ~ice)
    zone = np.argmax([masks[each] for each in ZONES], axis=0)  # cells that are mostly land count as coastal
    if points is None:
        lon, lat = (axis.ravel()[cell] for axis in grid.mesh())
        time = np.full(cell.size, product.period.start)
    else:
        time, lon, lat = points.time, points.lon, points.lat
    matchups = Comparison(time, lon, lat, values, error, point_error, reference, weight, zone.ravel()[cell])
    return matchups.select(np.isfinite(matchups.product))


@dataclass(frozen=True)
class Agreement:
    """Differences are product minus reference. What the matchups cannot give is None."""

    matchups: int
    bias: float
    median: float
    rms: float
    robust_std: float
    slope: float | None  # of product against reference, by total least squares
    within_1: float | None  # the share within one standard error
    within_95: float | None  # and within 1.96
    point_within_1: float | None  # the same, of the error against one float
    point_within_95: float | None


def by_zone(matchups: Comparison, reference_error: float = 0.0) -> dict[str, Agreement]:
    """`all`, and each zone that has matchups."""
    parts = {"all": matchups} | {name: matchups.select(matchups.zone == k) for k, name in enumerate(ZONES)}
    return {name: agreement(part, reference_error) for name, part in parts.items() if len(part)}


def agreement(matchups: Comparison, reference_error: float = 0.0) -> Agreement:
    difference, weight = matchups.product - matchups.reference, matchups.weight
    middle = weighted_median(difference, weight)

    def within(errors: float, error: np.ndarray) -> float | None:
        known = np.isfinite(error)
        inside = np.abs(difference[known]) <= errors * np.hypot(error[known], reference_error)
        return float(np.average(inside, weights=weight[known])) if known.any() else None

    return Agreement(
        matchups=len(matchups),
        bias=float(np.average(difference, weights=weight)),
        median=middle,
        rms=float(np.sqrt(np.average(difference**2, weights=weight))),
        robust_std=STD_PER_MAD * weighted_median(np.abs(difference - middle), weight),
        slope=orthogonal_slope(matchups.reference, matchups.product, weight),
        within_1=within(1, matchups.error),
        within_95=within(1.96, matchups.error),
        point_within_1=within(1, matchups.point_error),
        point_within_95=within(1.96, matchups.point_error),
    )


def orthogonal_slope(x: np.ndarray, y: np.ndarray, weight: np.ndarray) -> float | None:
    """The slope of the line nearest to the points, which allows x and y errors of the same size."""
    if x.size < 3 or not np.ptp(x) or not np.ptp(y):
        return None
    (xx, xy), (_, yy) = np.cov(x, y, aweights=weight, bias=True)
    return float(np.tan(np.arctan2(2 * xy, xx - yy) / 2)) if xy else None


def write_matchups(matchups: Comparison, path: Path) -> None:
    numbers = ("lon", "lat", "product", "error", "reference")
    columns = [np.char.mod("%.7g", getattr(matchups, name)) for name in numbers]
    times = np.datetime_as_string(matchups.time, "s", "UTC")
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["time", *numbers, "zone"])
        writer.writerows(zip(times, *columns, np.array(ZONES)[matchups.zone], strict=True))


def write_picture(
    matchups: Comparison, results: Mapping[str, Agreement], grid: Grid, title: str, units: str, path: Path
) -> None:
    whole = results["all"]
    summary = (
        f"{whole.matchups:,} matchups; bias {whole.bias:+.3g}, RMS {whole.rms:.3g}, "
        f"robust standard deviation {whole.robust_std:.3g} {units}"
    )
    shown = matchups.select(np.random.default_rng(0).permutation(len(matchups))[:_MOST_POINTS])
    size = float(np.clip(3000 / len(shown), 1.5, 30))
    unit = f" ({units})" if units else ""
    with picture(path, title, summary, rows=2, columns=2, aspect=1.7, width=5.6) as axes:
        _draw_places(axes[0], shown, grid, size)
        axes[0].set_title(f"Product minus reference{unit}")
        _draw_scatter(axes[1], shown, whole.slope, size)
        axes[1].set(title="By zone", xlabel=f"reference{unit}", ylabel=f"product{unit}")
        _draw_histogram(axes[2], matchups, whole)
        axes[2].set(title="Differences", xlabel=f"product minus reference{unit}", ylabel="matchups")
        _draw_shares(axes[3], results)


def _draw_places(axes: Axes, matchups: Comparison, grid: Grid, size: float) -> None:
    from matplotlib.colors import ListedColormap

    lon = wrap_longitude(matchups.lon, grid.lon_edges[0])
    margin = 0.02 * np.ptp(lon) + 3
    west, east = lon.min() - margin, lon.max() + margin
    south, north = max(matchups.lat.min() - margin, -90), min(matchups.lat.max() + margin, 90)
    sea = is_sea(np.linspace(west, east, 700), np.linspace(south, north, 400)[:, None])
    coast = ListedColormap([LAND, "#eef1f4"])
    axes.imshow(sea, coast, vmin=0, vmax=1, extent=(west, east, south, north), origin="lower", aspect="auto")
    difference = matchups.product - matchups.reference
    scale = Scale.fit(difference, "signed")
    colours = ListedColormap(palette_colours(scale.palette))
    edge = 0.4 if size > 10 else 0
    dots = axes.scatter(lon, matchups.lat, size, difference, cmap=colours, lw=edge, ec="k", rasterized=True)
    dots.set_clim(scale.low, scale.high)
    axes.figure.colorbar(dots, cax=axes.inset_axes((0.15, -0.17, 0.7, 0.035)), orientation="horizontal")
    axes.xaxis.set_major_formatter(lambda east, _: f"{wrap_longitude(east):g}°")
    axes.yaxis.set_major_formatter("{x:g}°")


def _draw_scatter(axes: Axes, matchups: Comparison, slope: float | None, size: float) -> None:
    for number, zone in enumerate(ZONES):
        if len(part := matchups.select(matchups.zone == number)):
            axes.scatter(
                part.reference, part.product, size, f"C{number}", lw=0, alpha=0.6, label=zone, rasterized=True
            )
    centre = [
        float(np.average(side, weights=matchups.weight)) for side in (matchups.reference, matchups.product)
    ]
    axes.axline((centre[0], centre[0]), slope=1, color="k", lw=0.7, label="equal")
    if slope is not None:
        axes.axline(
            (centre[0], centre[1]), slope=slope, color="C3", lw=1, ls="--", label=f"slope {slope:.2f}"
        )
    low, high = np.percentile(
        [matchups.reference, matchups.product], [0.2, 99.8] if len(matchups) > 500 else [0, 100]
    )
    margin = 0.06 * (high - low) or 0.1
    axes.set(xlim=(low - margin, high + margin), ylim=(low - margin, high + margin))
    axes.legend(markerscale=np.sqrt(30 / size))


def _draw_histogram(axes: Axes, matchups: Comparison, whole: Agreement) -> None:
    reach = abs(whole.median) + 5 * (whole.robust_std or whole.rms or 1)
    bins = int(np.clip(2 * np.sqrt(len(matchups)), 11, 81))
    axes.hist(np.clip(matchups.product - matchups.reference, -reach, reach), bins, range=(-reach, reach))
    axes.axvline(0, color="k", lw=0.7)


def _draw_shares(axes: Axes, results: Mapping[str, Agreement]) -> None:
    places = np.arange(len(results))
    for shift, key, ideal, label in (
        (-0.2, "within_1", 68.3, "one error"),
        (0.2, "within_95", 95, "1.96 errors"),
    ):
        shares = 100 * np.array([getattr(result, key) for result in results.values()], float)
        bars = axes.bar(places + shift, shares, 0.38, label=f"within {label}")
        axes.axhline(ideal, color=bars[0].get_facecolor(), lw=0.8, ls="--")
    axes.set_xticks(places, [f"{zone}\n{result.matchups:,}" for zone, result in results.items()])
    axes.set(title="Share within the error bars (dashed: expected)", ylabel="%", ylim=(0, 115))
    axes.legend(ncols=2, loc="upper center")
