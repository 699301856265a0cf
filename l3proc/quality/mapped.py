"""Map a month on a grid, with its errors."""

from dataclasses import dataclass
from importlib import import_module

import numpy as np

from l3proc.core.field import Field
from l3proc.core.grid import Grid
from l3proc.mapping import bins
from l3proc.mapping.method import Fit, Nodes, Problem, Sink
from l3proc.mapping.settings import MappingSettings
from l3proc.quality.error_maps import Budget, budget, target_sizes
from l3proc.quality.model import MonthModel
from l3proc.quality.pilot import fit_pilot
from l3proc.quality.propagation import Propagation, bin_members, expanded


@dataclass(frozen=True)
class Domain:
    """The cells of a grid that are to be mapped."""

    grid: Grid
    wanted: np.ndarray  # (lat, lon)

    @property
    def nodes(self) -> Nodes:
        return Nodes(*(axis[self.wanted] for axis in self.grid.mesh()))

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Node values as (lat, lon); the other cells are NaN, or 0 for integers."""
        full = np.full(self.grid.shape, np.nan if values.dtype.kind == "f" else 0, values.dtype)
        full[self.wanted] = values
        return full


@dataclass(frozen=True)
class Method:
    """A mapping method's settings, with the files that they name already read."""

    settings: MappingSettings
    first_guess: Field | None = None
    bandwidth_km: Field | None = None


@dataclass(frozen=True)
class Mapped:
    """One entry per node of the domain."""

    fit: Fit
    sums: np.ndarray  # see propagation.py
    budget: Budget
    pilot: np.ndarray  # see pilot.py


def fit_month(
    model: MonthModel,
    grid: Grid,
    nodes: Nodes,
    method: Method,
    sink: Sink | None = None,
    target_km2: float | None = None,
) -> Fit:
    """Run a method. The sink's weights on `samples` are on the swath's, also when bin means are fitted.

    Each node stands for a cell of the grid, unless `target_km2` gives another mean square radius.
    """
    samples, settings = model.samples, method.settings
    if settings.input == "bins" and settings.method == "local":
        cell_of = bins.locate(grid, samples.lon, samples.lat)
        binned = bins.average(samples, cell_of, grid)
        samples, of_bins, hand_over = binned.centroids, bin_members(binned, cell_of, samples.weight), sink
        sink = hand_over and (lambda rows: hand_over(expanded(rows, of_bins)))
    cell_count = model.segments.cell_sums(model.segments.count).astype(np.int64)
    problem = Problem(
        samples,
        model.cells,
        cell_count,
        model,
        method.first_guess,
        method.bandwidth_km,
        model.segments.size_km,
        target_km2 or float(np.median(target_sizes(grid))),
    )
    return import_module(f"l3proc.mapping.{settings.method}").fit(problem, nodes, settings, sink)


def map_month(model: MonthModel, domain: Domain, method: Method) -> Mapped:
    nodes = domain.nodes
    propagation = Propagation(model, nodes, target_sizes(domain.grid)[domain.wanted])
    fit = fit_month(model, domain.grid, nodes, method, propagation)
    sums = propagation.sums
    sums[np.isnan(fit.value)] = np.nan
    pilot = fit_pilot(model, nodes, method.settings.bandwidth_km)
    return Mapped(fit, sums, budget(model, nodes, sums, pilot), pilot)
