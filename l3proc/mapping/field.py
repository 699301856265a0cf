"""The mapping stages: the bin average, and the field by the chosen method."""

from dataclasses import dataclass, replace
from functools import cached_property
from importlib import import_module
from types import ModuleType

import numpy as np

from l3proc.core.errors import UsageError
from l3proc.core.field import Field
from l3proc.core.grid import Grid
from l3proc.core.period import Period
from l3proc.core.sphere import KM_PER_DEGREE, wrap_longitude
from l3proc.core.spool import in_turn
from l3proc.core.swath import Swath
from l3proc.mapping import bins
from l3proc.mapping.geometry.points import Nodes, Points
from l3proc.mapping.method import Fit, Problem
from l3proc.mapping.segments import stated_weights, times_days
from l3proc.mapping.settings import MappingSettings, Weighting
from l3proc.mapping.weights import Sink, expanded


@dataclass(frozen=True)
class Domain:
    """The cells of a grid that are to be mapped."""

    grid: Grid
    wanted: np.ndarray  # (lat, lon)
    out_of_reach: np.ndarray | bool = False  # cells that are not masked, but that no data could fill

    def within(self, reach: np.ndarray) -> "Domain":
        return Domain(self.grid, self.wanted & reach, self.unmasked & ~reach)

    @property
    def unmasked(self) -> np.ndarray:
        return self.wanted | self.out_of_reach

    @cached_property
    def nodes(self) -> Nodes:
        row, column = np.nonzero(self.wanted)
        lon, lat = self.grid.lon[column], self.grid.lat[row]
        return Nodes(lon, lat, cell_sizes_km(self.grid, lon, lat))

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Node values as (lat, lon); the other cells are NaN, or 0 for integers."""
        full = np.full(self.grid.shape, np.nan if values.dtype.kind == "f" else 0, values.dtype)
        full[self.wanted] = values
        return full


def cell_sizes_km(grid: Grid, lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    """(place, 2): the width and height of the grid's cell at each place, or of the nearest."""
    column = np.searchsorted(grid.lon_edges[1:-1], wrap_longitude(lon, grid.lon_edges[0]))
    height = np.diff(grid.lat_edges)[np.searchsorted(grid.lat_edges[1:-1], lat)]
    return KM_PER_DEGREE * np.column_stack(
        [np.diff(grid.lon_edges)[column] * np.cos(np.radians(lat)), height]
    )


@dataclass(frozen=True)
class Binned:
    """One entry per node of the domain."""

    mean: np.ndarray
    count: np.ndarray
    std: np.ndarray
    all_cells: bins.Bins
    weighting: Weighting
    period: Period | None


def bin_field(swath: Swath, domain: Domain, weighting: Weighting, period: Period | None = None) -> Binned:
    """The plain average of the samples as they are, stripes and all; only the period's, if one is given."""
    cell_of, weight = cells_and_weights(swath, domain.grid, weighting, period)
    binned = bins.average(Points(swath.lon, swath.lat, swath.value, weight), cell_of, domain.grid)
    wanted = domain.wanted.ravel()
    return Binned(binned.mean[wanted], binned.count[wanted], binned.std[wanted], binned, weighting, period)


def cells_and_weights(
    swath: Swath, grid: Grid, weighting: Weighting, period: Period | None
) -> tuple[np.ndarray, np.ndarray | None]:
    cell_of = bins.locate(grid, swath.lon, swath.lat)
    if period:
        for part in in_turn(len(swath)):
            if not (inside := period.holds(swath.time[part])).all():
                cell_of[part][~inside] = -1
    if weighting == "sample":
        return cell_of, times_days(None, swath)
    if weighting == "orbit":
        return cell_of, times_days(bins.orbit_weights(cell_of, swath.orbit), swath)
    if (weight := stated_weights(swath)) is None:
        raise UsageError(
            "binning.weighting is uncertainty, but these granules state none: use sample or orbit"
        )
    return cell_of, times_days(weight, swath)


@dataclass(frozen=True)
class Method:
    """A mapping method's settings, with the files that they name already read."""

    settings: MappingSettings
    first_guess: Field | None = None
    bandwidth_km: Field | None = None
    region: Field | None = None  # the whole grid if not given

    @property
    def module(self) -> ModuleType:
        return import_module(f"l3proc.mapping.methods.{self.settings.method}")

    def describe(self) -> str:
        return self.module.describe(self.settings)

    def over(self, domain: Domain) -> "Method":
        """For the domain's cells. Raises `UsageError` if they are too many for the method."""
        region = Field(domain.grid, domain.wanted)
        if hasattr(self.module, "check_region") and self.settings.bandwidth_km != "auto":
            self.module.check_region(region, self.settings)
        return replace(self, region=region)


def map_field(problem: Problem, grid: Grid, nodes: Nodes, method: Method, sink: Sink | None = None) -> Fit:
    """Run a method. The sink's weights on `samples` are on the swath's, also when bin means are fitted."""
    samples, settings = problem.samples, method.settings
    if settings.input == "bins" and settings.method == "local":
        cell_of = bins.locate(grid, samples.lon, samples.lat)
        binned = bins.average(samples, cell_of, grid)
        samples, of_bins, hand_over = binned.centroids, binned.members(cell_of, samples.weight), sink
        sink = hand_over and (lambda rows: hand_over(expanded(rows, of_bins)))  # type: ignore[arg-type]
    region = method.region or Field(grid, np.broadcast_to(True, grid.shape))
    problem = replace(
        problem, first_guess=method.first_guess, bandwidth_km=method.bandwidth_km, region=region
    )
    fit = method.module.fit(replace(problem, samples=samples), nodes, settings, sink)
    valid = np.clip(fit.value, *problem.valid_range)
    return replace(fit, value=valid, held_back=fit.held_back + np.nan_to_num(fit.value - valid))
