"""The dense solve that optimal interpolation, splines and radial basis functions share."""

from collections.abc import Callable

import numpy as np

from l3proc.mapping.patches import Patch, Solution

Covariance = Callable[[np.ndarray, np.ndarray], np.ndarray]  # of the east and north lags in km


def trend(points: np.ndarray) -> np.ndarray:
    """The rows 1, x and y (in hundreds of km) of (..., point, 2) places."""
    x, y = np.moveaxis(points, -1, 0) / 100
    return np.stack([np.ones_like(x), x, y], axis=-2)


def trend_terms(points: np.ndarray, cell_km: float) -> int:
    """3 if the points are spread enough both ways to carry a linear trend; else 1, a constant."""
    return 3 if len(points) > 5 and np.linalg.eigvalsh(np.cov(points.T))[0] > (cell_km / 2) ** 2 else 1


def lags(points: np.ndarray, others: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """East and north from (..., other, 2) to (point, 2), each (..., point, other)."""
    return points[:, :1] - others[..., None, :, 0], points[:, 1:] - others[..., None, :, 1]


def krige(
    patch: Patch,
    values: np.ndarray,
    among: np.ndarray,
    towards: Covariance,
    terms: int,
    prior_variance: np.ndarray | None = None,
) -> Solution:
    """The best linear estimate, unbiased for the first `terms` (0, 1 or 3) of a linear trend.

    `among` is the data's covariance, noise included; `towards` gives theirs with the targets.
    """
    size = len(patch.points)
    design = trend(patch.points)[:terms]
    system = np.block([[among, design.T], [design, np.zeros((terms, terms))]])
    # The gradient is the mapped surface's own, by differences over 1 km.
    targets = patch.targets + np.array([[0, 0], [0.5, 0], [-0.5, 0], [0, 0.5], [0, -0.5]])[:, None]
    right = np.concatenate([towards(*lags(patch.points, targets)), trend(targets)[:, :terms]], axis=1)
    solved = np.linalg.solve(system, np.column_stack([np.append(values, np.zeros(terms)), right[0]]))
    value, east, west, north, south = solved[:, 0] @ right
    variance = None if prior_variance is None else prior_variance - np.sum(solved[:, 1:] * right[0], axis=0)
    return Solution(solved[:size, 1:].T, value, np.column_stack([east - west, north - south]), variance)
