"""What every mapping method takes and gives.

A method is a module in `methods/` with two functions:

    def describe(settings: MappingSettings) -> str
    def fit(problem: Problem, nodes: Nodes, settings: MappingSettings, sink: Sink | None = None) -> Fit

It hands its weights to `sink`, a block of nodes at a time and from any thread. The error maps are made
from those weights, so a method needs no error formula of its own. One that cannot map every region also has

    def check_region(region: Field, settings: MappingSettings) -> None
"""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from l3proc.core.field import Field
from l3proc.mapping.dense.blocks import Blocks, BlockTree
from l3proc.mapping.geometry.points import Nodes, Points
from l3proc.mapping.segments import Observations


class PatchCovariances(NamedTuple):
    """Of n blocks and m nodes. A node stands for the mean of the four quarters of its cell."""

    signal: np.ndarray  # (n, n)
    noise: np.ndarray  # (n, n)
    towards: np.ndarray  # (n, m, 4): of each block's signal with each quarter's
    prior: np.ndarray  # (m,) each node's variance
    amplitude: np.ndarray  # (m,) the signal's variance at each node over that in these matrices


class Covariances(Protocol):
    """What is known of the noise and the signal, for the methods that use it."""

    @property
    def period(self) -> tuple[float, float]: ...

    @property
    def finest(self) -> Observations: ...

    def block_tree(self, spacing_km: float, instants: bool) -> BlockTree: ...

    def in_patch(self, blocks: Blocks, corners: np.ndarray, nodes: Nodes) -> PatchCovariances: ...


@dataclass(frozen=True)
class Problem:
    samples: Points
    cells: Points  # super-observations: one mean per cell of about 50 km, at its samples' centroid
    cell_count: np.ndarray  # the samples in each
    covariances: Covariances | None = None
    first_guess: Field | None = None
    bandwidth_km: Field | None = None
    cell_km: float = 50.0  # size of a super-observation's cell
    valid_range: tuple[float, float] = (-np.inf, np.inf)
    region: Field | None = None  # true in the grid's unmasked cells, wherever the nodes are


@dataclass(frozen=True)
class Fit:
    """One entry per node; NaN, a count of 0 and an order of -1 where there is no value."""

    value: np.ndarray
    dx: np.ndarray  # per km
    dy: np.ndarray
    count: np.ndarray  # samples that have a weight
    order: np.ndarray  # of the polynomials that the value reproduces exactly
    held_back: np.ndarray  # what a guard took off an implausible value, which adds to its error
    formal_error: np.ndarray | None = None  # what the method's own theory gives, if it has one

    @classmethod
    def empty(cls, size: int) -> "Fit":
        value, dx, dy = np.full((3, size), np.nan)
        return cls(value, dx, dy, np.zeros(size, np.int32), np.full(size, -1, np.int8), np.zeros(size))
