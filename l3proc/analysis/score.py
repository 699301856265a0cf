"""Score a map against a known truth, by area and by zone."""

from dataclasses import dataclass

import numpy as np

from l3proc.core.grid import Field, Grid


@dataclass(frozen=True)
class Score:
    rms: float
    worst: float
    within_1: float  # share of the area where the truth is within one standard error
    within_95: float  # and within 1.96

    @classmethod
    def of(cls, miss: np.ndarray, error: np.ndarray, area: np.ndarray | None = None) -> "Score":
        miss = np.abs(miss)
        shares = (float(np.average(miss <= k * error, weights=area)) for k in (1, 1.96))
        return cls(float(np.sqrt(np.average(miss**2, weights=area))), float(miss.max()), *shares)


def true_cell_means(truth: Field, grid: Grid) -> np.ndarray:
    """NaN where the truth covers less than half of the cell: a sliver of estuary does not stand for it."""
    covered = Field(truth.grid, np.isfinite(truth.values).astype(float)).cell_means(grid)
    return np.where(covered > 0.49, truth.cell_means(grid), np.nan)


def zones(grid: Grid, sea: np.ndarray) -> dict[str, np.ndarray]:
    """Coastal is within two cells of land or ice; warm is within 40 degrees of the equator."""
    shore = np.pad(np.pad(~sea, ((2, 2), (0, 0))), ((0, 0), (2, 2)), "wrap" if grid.wraps else "constant")
    coastal = np.lib.stride_tricks.sliding_window_view(shore, (5, 5)).any(axis=(2, 3))
    warm = np.abs(grid.lat)[:, None] < 40
    return {
        "all": sea,
        "coastal": sea & coastal,
        "open warm": sea & ~coastal & warm,
        "open cold": sea & ~coastal & ~warm,
    }


def score(grid: Grid, value: np.ndarray, error: np.ndarray, truth: np.ndarray) -> dict[str, Score]:
    """All arrays are (lat, lon); `truth` holds cell means. Zones with no mapped cell are left out."""
    return {
        name: Score.of((value - truth)[used], error[used], grid.area()[used])
        for name, zone in zones(grid, np.isfinite(truth)).items()
        if (used := zone & np.isfinite(value)).any()
    }
