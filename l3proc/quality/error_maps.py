"""Variance, bias and total error, from propagated weights and the month's levels."""

from dataclasses import dataclass

import numpy as np

from l3proc.core.grid import Grid
from l3proc.core.sphere import KM_PER_DEGREE
from l3proc.mapping.method import Nodes
from l3proc.quality.model import MonthModel
from l3proc.quality.propagation import MOMENTS, ROUGH, SHARED, TOTAL, WHITE
from l3proc.quality.regional import box_of


@dataclass(frozen=True)
class Budget:
    """At each node: the signed smoothing bias, and the variances that make up the error."""

    bias: np.ndarray
    noise: np.ndarray
    smoothing: np.ndarray
    systematic: np.ndarray

    @property
    def error(self) -> np.ndarray:
        return np.sqrt(self.noise + self.smoothing + self.systematic)


def target_sizes(grid: Grid) -> np.ndarray:
    """The mean square distance of each cell's area from its centre, in km², (lat, lon)."""
    width = np.outer(np.cos(np.radians(grid.lat)), np.diff(grid.lon_edges))
    return (width**2 + np.diff(grid.lat_edges)[:, None] ** 2) * KM_PER_DEGREE**2 / 12


def budget(model: MonthModel, nodes: Nodes, sums: np.ndarray, pilot: np.ndarray) -> Budget:
    box = box_of(nodes.lon, nodes.lat)
    noise = model.errors.white[box] * sums[:, WHITE] + model.errors.shared[box] * sums[:, SHARED]
    bias = np.sum(pilot * sums[:, MOMENTS], axis=1)
    # The bias sees only broad features, and a linear variogram overstates the finest: take their mean.
    smoothing = (bias**2 + model.rough[box] * sums[:, ROUGH]) / 2
    from_first_guess = (1 - sums[:, TOTAL]) ** 2 * model.signal_variance
    return Budget(bias, noise, smoothing + from_first_guess, model.systematic[box])
