"""The map's anomalies against the signal prior (Wunsch, section 3.2.1), with the map's noise taken off."""

from dataclasses import dataclass

import numpy as np

from l3proc.checks import Curve, Measure, TooLittleData
from l3proc.core.grid import Field, Grid
from l3proc.core.sphere import KM_PER_DEGREE, east_north_km
from l3proc.core.spool import computed
from l3proc.estimation.budget import Budget
from l3proc.estimation.domain import Domain
from l3proc.estimation.model import ErrorModel
from l3proc.estimation.sums import MOMENTS, WHITE
from l3proc.numerics.statistics import BOXES, STD_PER_MAD, box_of, robust_std, smoothed
from l3proc.samples.priors import Priors

LARGE_SCALE_KM = 1000.0
_LAGS_KM = np.array([110, 220, 330, 440, 660, 880])
_MOST_PAIRS = 20_000


@dataclass(frozen=True)
class Variogram:
    """Robust, so that it describes the typical sea rather than a few river mouths."""

    east_km: np.ndarray  # one of the two lags is zero
    north_km: np.ndarray
    value: np.ndarray
    pairs: np.ndarray


@dataclass(frozen=True)
class Anomaly:
    grid: Grid
    values: np.ndarray  # (lat, lon)
    noise: float  # typical variance of the map's noise
    blur_km2: float  # variance, along one axis, of the footprint and the map's weights together

    def variogram(self) -> Variogram:
        rows = []
        for zonal in (True, False):
            for lag_km in _LAGS_KM:
                first, second, apart_km = pairs_apart(self.grid, self.values, lag_km, zonal)
                if first.size >= 100:
                    lag = float(np.mean(apart_km))
                    rows.append(
                        (lag * zonal, lag * (not zonal), robust_std(first - second) ** 2 / 2, first.size)
                    )
        return Variogram(*np.reshape(rows, (-1, 4)).T)

    def expected(self, priors: Priors, east_km: np.ndarray, north_km: np.ndarray) -> np.ndarray:
        """The prior's variogram for a unit variance. Smoothing lengthens its scales and lowers its sill."""
        scales = np.array(priors.signal_scales_km)
        shrink = scales / np.sqrt(scales**2 + 4 * self.blur_km2)
        return shrink.prod() * (1 - priors.signal_correlation(east_km * shrink[0], north_km * shrink[1]))

    def noise_variogram(self, lag_km: np.ndarray) -> np.ndarray:
        """Errors shared along track outlast the kernel, hence an exponential rather than a Gaussian."""
        return self.noise * (1 - np.exp(-lag_km / np.sqrt(6 * self.blur_km2)))


def anomaly_of(
    value: np.ndarray, budget: Budget, domain: Domain, model: ErrorModel, climatology: Field | None
) -> Anomaly:
    """The map less the climatology, or else less its own large-scale mean."""
    grid = domain.grid
    if not climatology:
        coarse = smoothed(BOXES, Field(grid, domain.spread(value)).cell_means(BOXES), LARGE_SCALE_KM)
        climatology = Field(BOXES, coarse)
    nodes = domain.nodes
    mean = computed(lambda part: climatology.at(nodes.lon[part], nodes.lat[part]), len(nodes))
    _, _, xx, _, yy = budget.sums[:, MOMENTS].T
    blur_km2 = max(np.nanmedian(xx + yy) / 2, 100) + (model.priors.footprint_km or 0) ** 2 / (8 * np.log(2))
    # The likelihood discounts wild samples, but they are in the map, as they are in the second differences.
    white = model.covariance.white[box_of(nodes.lon, nodes.lat)] * budget.sums[:, WHITE]
    return Anomaly(
        grid, domain.spread(value - mean), float(np.nanmedian(np.maximum(budget.noise, white))), blur_km2
    )


def pairs_apart(grid: Grid, values: np.ndarray, lag_km: float, zonal: bool) -> tuple[np.ndarray, ...]:
    """The values of cells about that far apart, east or north, and their true distances."""
    filled = np.flatnonzero(np.isfinite(values))
    row, column = np.divmod(filled[:: filled.size // _MOST_PAIRS + 1], grid.lon.size)
    if zonal:
        step_km = (np.diff(grid.lon_edges)[0] * KM_PER_DEGREE * np.cos(np.radians(grid.lat)))[row]
    else:
        step_km = np.full(row.size, np.diff(grid.lat_edges)[0] * KM_PER_DEGREE)
    steps = np.round(lag_km / step_km).astype(int)
    to_row, to_column = (row, column + steps) if zonal else (row + steps, column)
    inside = (
        (to_row < grid.lat.size) & (to_column < grid.lon.size) & (np.abs(steps * step_km / lag_km - 1) < 0.3)
    )
    second = np.where(inside, values[to_row * inside, to_column * inside], np.nan)
    both = np.isfinite(second)
    return values[row, column][both], second[both], (steps * step_km)[both]


_MIN_CELLS = 200


def signal_variance(anomaly: Anomaly, priors: Priors) -> Measure:
    """The anomalies' robust variance less the noise's, over the prior's after the map's smoothing."""
    variance = _prior_variance(anomaly, priors)
    filled = np.isfinite(anomaly.values)
    row, column = np.nonzero(filled)
    lon, lat = anomaly.grid.lon[column], anomaly.grid.lat[row]
    # A region's variance about its own mean is the mean of the variogram over its pairs of cells.
    a, b = np.random.default_rng(0).integers(lon.size, size=(2, 4000))
    expected = variance * anomaly.expected(priors, *east_north_km(lon[a], lat[a], lon[b], lat[b])).mean()
    _require_visible(expected, anomaly.noise)
    values, band = anomaly.values[filled], np.floor(lat / 10).astype(int)
    bands = np.flatnonzero(np.bincount(band + 9) >= 30) - 9
    size = STD_PER_MAD * np.abs(values - np.median(values))
    measured = [max(np.median(size[band == each]) ** 2 - anomaly.noise, 0) for each in bands]
    prior = [expected] * bands.size
    curve = Curve.of("Anomaly variance", "latitude", "variance", 10 * bands + 5, measured, prior)
    return Measure(max(robust_std(values) ** 2 - anomaly.noise, 0) / expected, (curve,))


def signal_variogram(anomaly: Anomaly, priors: Priors) -> Measure:
    """As `signal_variance`, for the variogram summed over lags to the east and to the north."""
    variance = _prior_variance(anomaly, priors)
    found = anomaly.variogram()
    if found.value.size < 2:
        raise TooLittleData("too few pairs of mapped cells lie 100 to 900 km apart")
    lag_km = found.east_km + found.north_km
    expected = variance * anomaly.expected(priors, found.east_km, found.north_km)
    noise = anomaly.noise_variogram(lag_km)
    _require_visible(expected.sum(), noise.sum())
    measured = found.value - noise
    curves = tuple(
        Curve.of(f"{name} variogram", "lag (km)", "semivariance", lag_km[on], measured[on], expected[on])
        for name, on in (("Zonal", found.east_km > 0), ("Meridional", found.north_km > 0))
        if on.any()
    )
    return Measure(max(float(measured.sum() / expected.sum()), 0), curves)


def _prior_variance(anomaly: Anomaly, priors: Priors) -> float:
    if priors.signal is None:
        raise TooLittleData("there is no signal prior for this variable; `l3proc priors` fits one")
    if (cells := np.isfinite(anomaly.values).sum()) < _MIN_CELLS:
        raise TooLittleData(f"{cells} cells have an anomaly, and {_MIN_CELLS} are needed")
    return priors.signal**2


def _require_visible(signal: float, noise: float) -> None:
    if noise > signal:
        raise TooLittleData("the map's noise is larger than the signal that the prior expects")
