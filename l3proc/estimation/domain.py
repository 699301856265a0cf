"""The cells of a grid that are to be mapped: those that are not masked, and have data in reach."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from l3proc.core.grid import Grid
from l3proc.core.sphere import KM_PER_DEGREE, wrap_longitude
from l3proc.estimation.settings import MAX_BANDWIDTH_KM
from l3proc.numerics.points import Nodes, Points
from l3proc.numerics.polynomial import fit_polynomials
from l3proc.numerics.statistics import BOXES, box_of
from l3proc.samples.segments import Segments

_FEWEST_CELLS = 100_000  # a smaller grid is mapped sooner than it is sorted out


@dataclass(frozen=True)
class Domain:
    """The cells of a grid that are to be mapped."""

    grid: Grid
    wanted: np.ndarray  # (lat, lon)
    out_of_reach: np.ndarray | bool = False  # cells that are not masked, but that no data could fill

    def near(self, segments: Segments, reach_km: float) -> "Domain":
        """Without the cells that are surely out of their reach, so that those take no work or memory."""
        reach = cells_in_reach(self.grid, segments, reach_km)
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


def cells_in_reach(grid: Grid, segments: Segments, method_reach_km: float) -> np.ndarray:
    """(lat, lon): true wherever the method or the bin average could give a value, and a little beyond."""
    cell_degrees = np.hypot(np.diff(grid.lon_edges).max(), np.diff(grid.lat_edges).max())
    # Cells are judged by their one-degree box, and samples by the centre of their segment's cell.
    reach_km = method_reach_km + (cell_degrees + 0.5**0.5) * KM_PER_DEGREE + 2 * segments.size_km
    if grid.lat.size * grid.lon.size < _FEWEST_CELLS or reach_km > MAX_BANDWIDTH_KM:
        return np.ones(grid.shape, bool)
    rows, row = np.unique(box_of(0 * grid.lat, grid.lat) // 360, return_inverse=True)
    columns, column = np.unique(box_of(grid.lon, 0 * grid.lon) % 360, return_inverse=True)
    boxes = Nodes(*(axis.ravel() for axis in np.meshgrid(BOXES.lon[columns], BOXES.lat[rows])))
    lon, lat = segments.centres.lon, segments.centres.lat
    count = fit_polynomials(Points(lon, lat, np.zeros(lon.size)), boxes, 0, reach_km)[0].count
    return (count > 0).reshape(rows.size, -1)[np.ix_(row, column)]
