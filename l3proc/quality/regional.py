"""Statistics that vary by region, kept on a one-degree grid."""

import numpy as np

from l3proc.core.grid import Grid
from l3proc.core.smoothing import blur

BOXES = Grid.regular(1.0)


def robust_std(values: np.ndarray) -> float:
    """1.48 median absolute deviations, of at most 50,000 evenly taken values."""
    some = values[:: values.size // 50_000 + 1]
    return float(1.4826 * np.median(np.abs(some - np.median(some)))) if some.size else np.nan


def box_of(lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    """Flat indices into BOXES."""
    return np.minimum(lat + 90, 179).astype(np.intp) * 360 + (lon + 720 + 180).astype(np.intp) % 360


def box_sums(box: np.ndarray, values: np.ndarray | None = None) -> np.ndarray:
    return np.bincount(box, values, 180 * 360).reshape(BOXES.shape).astype(float)


def regional_mean(
    total: np.ndarray, count: np.ndarray, sigma_km: float, fallback: np.ndarray, trust: float
) -> np.ndarray:
    """total / count nearby; with few counts nearby, along the parallel; with few there, the fallback.

    The broader estimate counts as `trust` counts in the narrower one.
    """
    total, count = blur(BOXES, np.stack([total, count]), sigma_km)
    boxes = 4 * np.pi * (sigma_km / 111) ** 2  # that the blur effectively spans
    around = 2 * np.sqrt(np.pi) * sigma_km / 111
    zonal = (around * total.sum(axis=1) + trust * fallback) / (around * count.sum(axis=1) + trust)
    return (boxes * total + trust * zonal[:, None]) / (boxes * np.maximum(count, 0) + trust)
