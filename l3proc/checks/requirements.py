"""The map against the mission's requirements (Lilly and Lagerloef 2008)."""

import numpy as np

from l3proc.checks import Curve, Measure, TooLittleData
from l3proc.checks.signal import pairs_apart
from l3proc.core.grid import Grid
from l3proc.estimation.domain import Domain
from l3proc.estimation.model import ErrorModel
from l3proc.estimation.sums import GROUPS, PROBE, WHITE
from l3proc.numerics.statistics import robust_std

_REVISIT_DAYS = 7


def coverage(domain: Domain, value: np.ndarray, days: float) -> Measure:
    """A narrow swath needs a week to cover the sea, so less is expected of a shorter period."""
    expected = min(days / _REVISIT_DAYS, 1) or 1
    area, mapped = _row_areas(domain.grid, domain.unmasked), _zonal_sums(domain, np.isfinite(value))
    rows = area > 0
    shares = mapped[rows] / area[rows]
    curve = Curve.of(
        "Coverage", "latitude", "share mapped", domain.grid.lat[rows], shares, [expected] * shares.size
    )
    return Measure(min(float(mapped.sum() / area.sum() / expected), 1), (curve,))


def time_coverage(model: ErrorModel) -> Measure:
    """The share of the period that lies near a sample's time: within two days, or a fifteenth of it."""
    (start, end), segments = model.period, model.observed.segments
    if end <= start:
        raise TooLittleData("the samples have no times")
    count, edges = np.histogram(model.observed.days, 120, (start, end), weights=segments.count)
    sampled = count > 0.01 * np.median(count[count > 0]) if count.any() else count > 0
    days, half = model.observed.days, model.observed.duration / 2
    for first, last in np.unique(np.column_stack([days - half, days + half])[half > 0], axis=0):
        sampled |= (edges[1:] > first) & (edges[:-1] < last)  # a Level 3 map covers its whole span
    near = max(8, round(2 * 120 / (end - start)))
    covered = np.convolve(sampled, np.ones(2 * near + 1))[near:-near] > 0
    day = (edges[:-1] + edges[1:]) / 2 - start
    curve = Curve.of(
        "Coverage in time",
        "day",
        "near a sample",
        day.reshape(-1, 4).mean(1),
        covered.reshape(-1, 4).mean(1),
        np.ones(30),
    )
    return Measure(float(covered.mean()), (curve,))


def rms_error(domain: Domain, error: np.ndarray, required: float | None) -> Measure:
    if required is None:
        raise TooLittleData("there is no requirement for this variable; qc.required_rms sets one")
    squares = np.minimum(error, np.nanpercentile(error, 99)) ** 2  # or river mouths would decide
    area, total = _zonal_sums(domain, np.isfinite(squares)), _zonal_sums(domain, np.nan_to_num(squares))
    rows = area > 0
    zonal = np.sqrt(total[rows] / area[rows])
    curve = Curve.of(
        "Estimated RMS error", "latitude", "error", domain.grid.lat[rows], zonal, [required] * zonal.size
    )
    return Measure(float(np.sqrt(total.sum() / area.sum()) / required), (curve,))


def _zonal_sums(domain: Domain, values: np.ndarray) -> np.ndarray:
    return _row_areas(domain.grid, np.nan_to_num(domain.spread(values), copy=False))


def _row_areas(grid: Grid, values: np.ndarray) -> np.ndarray:
    """Along each row, the sum of (lat, lon) values times their cells' areas."""
    return np.diff(np.sin(np.radians(grid.lat_edges))) * np.einsum("ij,j->i", values, np.diff(grid.lon_edges))


def noise_decorrelation(domain: Domain, sums: np.ndarray, bandwidth_km: float) -> Measure:
    """Where the correlation of mapped white noise falls to 1/e, over the bandwidth."""
    lag_km, correlation = _correlogram(
        domain.grid, domain.spread(sums[:, PROBE] / np.sqrt(sums[:, WHITE])), bandwidth_km
    )
    fallen = np.flatnonzero(correlation < np.exp(-1))
    if not fallen.size or lag_km[1] > 1.2 * bandwidth_km:
        raise TooLittleData("too few pairs of mapped cells lie about a bandwidth apart")
    around = [fallen[0], fallen[0] - 1]
    # In these terms a Gaussian is a straight line, so a coarse grid costs little accuracy.
    depth = np.sqrt(-np.log(np.clip(correlation[around], 0.01, 1)))
    scale_km = np.interp(-1, -depth, lag_km[around])
    expected = np.exp(-((lag_km / bandwidth_km) ** 2))
    curve = Curve.of("Mapped white noise", "lag (km)", "correlation", lag_km, correlation, expected)
    return Measure(float(scale_km / bandwidth_km), (curve,))


def track_imprint(domain: Domain, value: np.ndarray, sums: np.ndarray) -> Measure:
    """The share of the map's cell-to-cell detail that each cell's mix of beams and directions explains."""
    if sums[:, GROUPS].shape[1] < 2:
        raise TooLittleData("all the samples are of one beam and direction")
    columns = (value, *sums[:, GROUPS].T[1:])
    detail, *mixes = (_detail(domain.spread(column))[domain.wanted[:, 1:-1]] for column in columns)
    used = np.isfinite(detail)
    if used.sum() < 200:
        raise TooLittleData("fewer than 200 mapped cells have mapped neighbours")
    limit = 4 * robust_std(detail[used])
    detail, design = np.clip(detail[used], -limit, limit), np.array([mix[used] for mix in mixes])
    offsets = np.linalg.lstsq(design @ design.T, design @ detail, rcond=1e-6)[0]
    by_chance = len(mixes) * np.mean(detail**2) / detail.size
    explained = np.mean((offsets @ design) ** 2) - by_chance
    return Measure(float(np.sqrt(max(explained, 0) / (np.mean(detail**2) + 1e-300))))


def _detail(values: np.ndarray) -> np.ndarray:
    """Each cell minus the mean of its neighbours east and west: tracks run nearly north and south."""
    return values[:, 1:-1] - (values[:, 2:] + values[:, :-2]) / 2


def _correlogram(grid: Grid, noise: np.ndarray, bandwidth_km: float) -> tuple[np.ndarray, np.ndarray]:
    """Lags in km, and the correlation 2 Σ a b / Σ (a² + b²) of the pairs of cells at each."""
    found = {0.0: 1.0}
    for lag_km in bandwidth_km * np.geomspace(0.25, 3, 12):
        pairs = [pairs_apart(grid, noise, lag_km, zonal) for zonal in (True, False)]
        first, second, apart_km = (np.concatenate(column) for column in zip(*pairs, strict=True))
        close = np.abs(apart_km / lag_km - 1) < 0.12
        if close.sum() >= 200:
            first, second = first[close], second[close]
            found[float(apart_km[close].mean())] = 2 * (first @ second) / (first @ first + second @ second)
    lags = sorted(found)
    return np.array(lags), np.array([found[lag] for lag in lags])
