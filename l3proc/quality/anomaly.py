"""A map's anomalies, their variogram, and what a signal prior expects of both after smoothing."""

from dataclasses import dataclass

import numpy as np

from l3proc.core.field import Field
from l3proc.core.grid import Grid
from l3proc.core.smoothing import smoothed
from l3proc.core.sphere import KM_PER_DEGREE
from l3proc.quality.mapped import Domain, Mapped
from l3proc.quality.priors import Priors
from l3proc.quality.propagation import MOMENTS
from l3proc.quality.regional import BOXES, robust_std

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


def anomaly_of(mapped: Mapped, domain: Domain, priors: Priors, climatology: Field | None) -> Anomaly:
    grid, values = domain.grid, domain.spread(mapped.fit.value)
    if climatology:
        mean = climatology.at(*grid.mesh())
    else:
        coarse = smoothed(BOXES, Field(grid, values).cell_means(BOXES), LARGE_SCALE_KM)
        mean = Field(BOXES, coarse).at(*grid.mesh())
    _, _, xx, _, yy = mapped.sums[:, MOMENTS].T
    blur_km2 = max(np.nanmedian(xx + yy) / 2, 100) + (priors.footprint_km or 0) ** 2 / (8 * np.log(2))
    return Anomaly(grid, values - mean, float(np.nanmedian(mapped.budget.noise)), blur_km2)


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
