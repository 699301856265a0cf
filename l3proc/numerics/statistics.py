"""Statistics that resist outliers, and statistics that vary by region."""

import numpy as np

from l3proc.core.grid import Grid
from l3proc.core.sphere import KM_PER_DEGREE

STD_PER_MAD = 1.4826  # derived: a normal variable's standard deviation over its median size
OUTLYING = 3.0  # standard deviations, beyond which lie 0.3 % of normal errors
BOXES = Grid.regular(1.0)  # on which regional statistics are kept
_MOST_COUNTED = 4_194_301  # labels up to this are counted in a table, and larger ones sorted
_ENOUGH = 50_000  # values, which give a median to half a per cent


def robust_rms(values: np.ndarray) -> float:
    """The standard deviation of a normal variable about zero that has the same median size; 0 of nothing."""
    return float(STD_PER_MAD * np.median(np.abs(values))) if values.size else 0.0


def robust_std(values: np.ndarray) -> float:
    """`robust_rms` about the median, of a thinned set; NaN of nothing."""
    some = thinned_evenly(values)
    return robust_rms(some - np.median(some)) if some.size else np.nan


def thinned_evenly(values: np.ndarray) -> np.ndarray:
    return values[:: values.size // _ENOUGH + 1]


def weighted_median(values: np.ndarray, weight: np.ndarray) -> float:
    """Each value stands at the middle of its weight, and the median is interpolated between them."""
    order = np.argsort(values)
    below = np.cumsum(weight[order]) - weight[order] / 2
    return float(np.interp(weight.sum() / 2, below, values[order]))


def group_medians(label: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Of each label's values. Every label from 0 up must occur."""
    ordered, count = values[np.lexsort((values, label))], np.bincount(label)
    start = np.cumsum(count) - count
    return (ordered[start + (count - 1) // 2] + ordered[start + count // 2]) / 2


def blur(grid: Grid, values: np.ndarray, sigma_km: float) -> np.ndarray:
    """Smooth (..., lat, lon) values on a regular grid with a Gaussian, along parallels and then meridians.

    Each parallel is a circular convolution by FFT, padded unless the grid wraps. Zeros stand outside the
    grid: blur the weights too, and divide.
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


def box_of(lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    """Flat indices into BOXES."""
    return np.minimum(lat + 90, 179).astype(np.intp) * 360 + (lon + 720 + 180).astype(np.intp) % 360


def box_sums(box: np.ndarray, values: np.ndarray | None = None, grid: Grid = BOXES) -> np.ndarray:
    """(lat, lon): the sum of the values at each flat index, or their number."""
    return np.bincount(box, values, grid.lat.size * grid.lon.size).reshape(grid.shape).astype(float)


def regional_mean(
    total: np.ndarray, count: np.ndarray, sigma_km: float, fallback: np.ndarray, prior_count: float
) -> np.ndarray:
    """total / count nearby, shrunk towards its mean along the parallel, and that towards the (lat,) fallback.

    All else is (lat, lon), on `BOXES`. Each shrinkage is (Σ total + k prior) / (Σ count + k), with k the
    `prior_count`. A Gaussian's sums count 2 √π sigma boxes along each axis.
    """
    total, count = blur(BOXES, np.stack([total, count]), sigma_km)
    across = 2 * np.sqrt(np.pi) * sigma_km / 111  # boxes
    zonal = (across * total.sum(axis=1) + prior_count * fallback) / (across * count.sum(axis=1) + prior_count)
    return (across**2 * total + prior_count * zonal[:, None]) / (
        across**2 * np.maximum(count, 0) + prior_count
    )


def renumbered(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The labels that occur, and each one's place among them. Counting is quicker than sorting."""
    if (top := int(labels.max(initial=0))) > max(_MOST_COUNTED, 8 * labels.size):
        found, place = np.unique(labels, return_inverse=True)
        return found, place.astype(np.int32)
    occurs = np.zeros(top + 1, bool)
    occurs[labels] = True
    return np.flatnonzero(occurs), (np.cumsum(occurs, dtype=np.int32) - 1)[labels]
