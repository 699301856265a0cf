"""Gaussian smoothing of gridded values."""

import numpy as np

from l3proc.core.grid import Grid
from l3proc.core.sphere import KM_PER_DEGREE


def blur(grid: Grid, values: np.ndarray, sigma_km: float) -> np.ndarray:
    """Smooth (..., lat, lon) values on a regular grid, along parallels and then meridians.

    Zeros stand outside the grid: blur the weights too, and divide.
    """
    columns = grid.lon.size * (1 if grid.wraps else 2)
    step_km = (grid.lon_edges[1] - grid.lon_edges[0]) * KM_PER_DEGREE * np.cos(np.radians(grid.lat))
    apart = np.minimum(np.arange(columns), columns - np.arange(columns))
    along = _bell(np.outer(step_km, apart) / sigma_km)
    smooth = np.fft.irfft(np.fft.rfft(values, columns) * np.fft.rfft(along).real, columns)
    across = _bell(np.subtract.outer(grid.lat, grid.lat) * KM_PER_DEGREE / sigma_km)
    return across @ smooth[..., : grid.lon.size]


def smoothed(grid: Grid, values: np.ndarray, sigma_km: float) -> np.ndarray:
    """The local mean of the values that are not NaN; NaN far from any."""
    total, weight = blur(grid, np.stack([np.nan_to_num(values), np.isfinite(values)]), sigma_km)
    return total / np.where(weight > 1e-6, weight, np.nan)


def _bell(distance: np.ndarray) -> np.ndarray:
    bell = np.exp(-0.5 * np.minimum(distance**2, 100))
    return bell / bell.sum(axis=-1, keepdims=True)
