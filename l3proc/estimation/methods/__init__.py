"""The mapping methods. Each is a subclass of `Method` in a module here, with a line in `_CLASSES`.

A method hands its weights to a sink, a few nodes at a time and from any thread. The error maps are made
from those weights, so a method needs no error formula of its own.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from pkgutil import resolve_name
from typing import ClassVar, Self

import numpy as np

from l3proc.core.grid import Field, Grid
from l3proc.estimation.domain import Domain
from l3proc.estimation.model import ErrorModel
from l3proc.estimation.settings import MappingSettings
from l3proc.numerics.points import Fit, Nodes, Points
from l3proc.samples.blocks import AnySink

# Each is imported only when it is used, since some need scipy.
_CLASSES = {
    "local": "local:LocalFit",
    "oi": "oi:OptimalInterpolation",
    "spline": "radial:Spline",
    "rbf": "radial:Multiquadric",
    "triangle": "triangle:Triangulation",
    "wavelet": "wavelet:WaveletFrame",
    "slepian": "slepian:SlepianProjection",
}


@dataclass(frozen=True)
class Problem:
    """The data, in each of the forms that a method may want."""

    samples: Points
    cells: Points  # super-observations: one mean per cell of about 50 km, at its samples' centroid
    cell_count: np.ndarray  # the samples in each
    cell_km: float = 50.0
    valid_range: tuple[float, float] = (-np.inf, np.inf)
    model: ErrorModel | None = None  # for the methods that solve patches

    @classmethod
    def of(cls, model: ErrorModel) -> "Problem":
        segments, swath = model.observed.segments, model.observed.swath
        count = segments.cell_sums(segments.count).astype(np.int64)
        low, high = swath.valid_range
        valid = max(low, 0) if swath.quantity.is_salinity else low, high
        return cls(model.weighted_samples(), model.cells, count, segments.size_km, valid, model)


@dataclass(frozen=True)
class Method(ABC):
    """A mapping method's settings, with the files that they name already read."""

    settings: MappingSettings
    first_guess: Field | None = None
    bandwidth_km: Field | None = None
    region: Field | None = None  # true in the grid's unmasked cells, wherever the nodes are

    # Whether its weights come from the covariances, which must then be learned thoroughly.
    weighs_by_covariance: ClassVar[bool] = False

    @abstractmethod
    def describe(self) -> str:
        """The method in words, for the product."""

    @abstractmethod
    def fit(self, problem: Problem, nodes: Nodes, sink: AnySink | None = None) -> Fit:
        """Its value at each node. Its weights go to `sink`."""

    @property
    def reach_km(self) -> float:
        """No node further than this from the data gets a value."""
        return self.settings.mapped_within_km

    @property
    def order(self) -> int:
        """A node whose `Fit.order` is lower than this is flagged."""
        return 0

    def over(self, domain: Domain) -> Self:
        """For the domain's cells. A method for which they are too many raises `UsageError`."""
        return replace(self, region=Field(domain.grid, domain.wanted))


def method_for(
    settings: MappingSettings,
    first_guess: Field | None = None,
    bandwidth_km: Field | None = None,
    region: Field | None = None,
) -> Method:
    chosen = resolve_name(f"{__name__}.{_CLASSES[settings.method]}")
    return chosen(settings, first_guess, bandwidth_km, region)


def map_field(problem: Problem, grid: Grid, nodes: Nodes, method: Method, sink: AnySink | None = None) -> Fit:
    """Run a method, over the whole grid unless it has a region, and keep its values in the valid range."""
    region = method.region or Field(grid, np.broadcast_to(True, grid.shape))
    fit = replace(method, region=region).fit(problem, nodes, sink)
    valid = np.clip(fit.value, *problem.valid_range)
    return replace(fit, value=valid, limiter=fit.limiter + np.nan_to_num(fit.value - valid))
