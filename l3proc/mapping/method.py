"""What every mapping method takes and gives.

A method is a module with one function:

    def fit(problem: Problem, nodes: Nodes, settings: MappingSettings, sink: Sink | None = None) -> Fit

It hands its weights to `sink`, a block of nodes at a time and from any thread. The error maps are made
from those weights, so a method needs no error formula of its own.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, Protocol

import numpy as np

from l3proc.core.field import Field
from l3proc.mapping.stretches import Stretches


@dataclass(frozen=True)
class Points:
    """Scattered values. Weights are inverse variances, up to a factor; None means all alike."""

    lon: np.ndarray
    lat: np.ndarray
    value: np.ndarray
    weight: np.ndarray | None = None

    @cached_property
    def stretches(self) -> Stretches:
        return Stretches(self.lat)


@dataclass(frozen=True)
class Nodes:
    """The places to map, as one-dimensional float64 arrays."""

    lon: np.ndarray
    lat: np.ndarray

    def __len__(self) -> int:
        return self.lon.size

    def __getitem__(self, which: np.ndarray | slice) -> "Nodes":
        return Nodes(self.lon[which], self.lat[which])


class Covariances(Protocol):
    """What is known of the noise and the signal, for the methods that use it."""

    def noise(self, cells: np.ndarray) -> np.ndarray:
        """The covariance matrix of these super-observations' errors."""

    def signal(self, east_km: np.ndarray, north_km: np.ndarray) -> np.ndarray:
        """The prior covariance of the signal at these lags."""

    def roughness(self, lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
        """The slope per km of the signal's variogram at short lags, as measured around each place."""

    @property
    def blob_km2(self) -> float:
        """The mean square radius of the patch of sea that a super-observation stands for."""


@dataclass(frozen=True)
class Problem:
    samples: Points
    cells: Points  # super-observations: one mean per cell of about 50 km, at its samples' centroid
    cell_count: np.ndarray  # the samples in each
    covariances: Covariances | None = None
    first_guess: Field | None = None
    bandwidth_km: Field | None = None
    cell_km: float = 50.0  # size of a super-observation's cell
    target_km2: float = 0.0  # mean square radius of the area that a node stands for


@dataclass(frozen=True)
class Weights:
    """Sparse rows: the value at `nodes[k]` sums `weight * value[index]` over `start[k]:start[k + 1]`."""

    on: Literal["samples", "cells"]
    nodes: np.ndarray  # positions in the Nodes given to the method
    start: np.ndarray
    index: np.ndarray
    weight: np.ndarray
    moments: np.ndarray | None = None  # (node, 5) sums of weight times x, y, xx, xy, yy in km, if at hand


Sink = Callable[[Weights], None]


@dataclass(frozen=True)
class Fit:
    """One entry per node; NaN, a count of 0 and an order of -1 where there is no value."""

    value: np.ndarray
    dx: np.ndarray  # per km
    dy: np.ndarray
    count: np.ndarray  # samples that have a weight
    order: np.ndarray  # of the polynomials that the value reproduces exactly
    formal_error: np.ndarray | None = None  # what the method's own theory gives, if it has one

    @classmethod
    def empty(cls, size: int) -> "Fit":
        value, dx, dy = np.full((3, size), np.nan)
        return cls(value, dx, dy, np.zeros(size, np.int32), np.full(size, -1, np.int8))
