"""The bin average: each cell's own samples, and holes left open."""

from dataclasses import dataclass

import numpy as np

from l3proc.core.errors import UsageError
from l3proc.core.grid import Grid
from l3proc.core.period import Period
from l3proc.core.sphere import wrap_longitude
from l3proc.core.spool import changes, computed, in_turn, joined, release
from l3proc.estimation.settings import Weighting
from l3proc.numerics.jit import compiled, inlined
from l3proc.numerics.points import Points
from l3proc.numerics.weights import Members, members
from l3proc.samples.segments import stated_weights, times_days
from l3proc.samples.swath import Swath

# A cell's sums. Values are taken about its first one, the origin, and longitudes about its centre.
_COUNT, _ORIGIN, _WEIGHT, _WEIGHT2, _TOTAL, _SQUARES, _EAST, _NORTH = range(8)


@dataclass(frozen=True)
class Bins:
    """Only the cells with samples are kept. The properties are flat over the grid, with NaN where too few."""

    size: int  # of the grid
    cells: np.ndarray
    means: np.ndarray  # (4, cell): the weighted mean position and value, and the total weight
    counts: np.ndarray
    stds: np.ndarray

    @property
    def centroids(self) -> Points:
        lon, lat, value = (self._spread(each, np.nan) for each in self.means[:3])
        return Points(lon, lat, value, self._spread(self.means[3], 0))

    @property
    def mean(self) -> np.ndarray:
        return self._spread(self.means[2], np.nan)

    @property
    def count(self) -> np.ndarray:
        return self._spread(self.counts, 0)

    @property
    def std(self) -> np.ndarray:
        return self._spread(self.stds, np.nan)

    def members(self, cell_of: np.ndarray, weight: np.ndarray | None) -> Members:
        return Members(*members(cell_of, self.size), weight, self._spread(self.means[3], 0))

    def _spread(self, values: np.ndarray, elsewhere: float) -> np.ndarray:
        flat = np.full(self.size, elsewhere, values.dtype)
        flat[self.cells] = values
        return flat


def locate(grid: Grid, lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    """Each sample's flat cell index, or -1. A cell holds its west and south edges; the last hold both."""
    edges = grid.edges_for(lon, lat)

    def cells_of(part: slice) -> np.ndarray:
        cells = np.empty(part.stop - part.start, np.int32)
        _locate(lon[part], lat[part], *edges, cells)
        return cells

    return computed(cells_of, lon.size)


def average(points: Points, cell_of: np.ndarray, grid: Grid) -> Bins:
    """Each cell's mean Σwv / Σw, and its variance Σw(v - mean)² / (Σw - Σw² / Σw)."""
    slot, filled = np.zeros(grid.lat.size * grid.lon.size, np.int32), 0
    sums = np.zeros((min(slot.size, cell_of.size), _NORTH + 1))
    weights = points.value[:0] if points.weight is None else points.weight
    for part in in_turn(cell_of.size):
        columns = (column[part] for column in (points.lon, points.lat, points.value, weights, cell_of))
        filled = _sum(*columns, grid.lon, slot, filled, sums)
    cells = np.flatnonzero(slot)
    count, origin, weight, weight2, total, squares, east, north = sums[slot[cells] - 1].T
    with np.errstate(divide="ignore", invalid="ignore"):
        shift = total / weight
        variance = np.maximum(squares - total * shift, 0) / (weight - weight2 / weight)
    lon = wrap_longitude(grid.lon[cells % grid.lon.size] + east / weight)
    means = np.stack([lon, north / weight, origin + shift, weight])
    return Bins(
        slot.size, cells, means, count.astype(np.int32), np.sqrt(np.where(count > 1, variance, np.nan))
    )


def orbit_weights(cell_of: np.ndarray, orbit: np.ndarray) -> np.ndarray:
    """NASA's rule: an orbit with n samples in a cell weighs sqrt(n) there, so each of them 1 / sqrt(n)."""

    def weights(cells: np.ndarray) -> np.ndarray:
        _, which, counts = np.unique(cells, return_inverse=True, return_counts=True)
        release()
        return (counts[which] ** -0.5).astype(np.float32)

    return joined(map(weights, np.split(cell_of, changes(orbit))))


@inlined
def _interval(edges: np.ndarray, x: float) -> int:
    last = edges.size - 2
    if not edges[0] <= x <= edges[last + 1]:
        return -1
    k = min(int((x - edges[0]) / (edges[last + 1] - edges[0]) * (last + 1)), last)  # right if evenly spaced
    while x < edges[k]:
        k -= 1
    while k < last and x >= edges[k + 1]:
        k += 1
    return k


@compiled
def _locate(
    lon: np.ndarray, lat: np.ndarray, lon_edges: np.ndarray, lat_edges: np.ndarray, cells: np.ndarray
) -> None:
    for i in range(cells.size):
        turned = lon[i] - 360 * np.floor((lon[i] - lon_edges[0]) / 360)
        if turned < lon_edges[0]:
            turned += 360
        row, column = _interval(lat_edges, lat[i]), _interval(lon_edges, turned)
        cells[i] = row * (lon_edges.size - 1) + column if min(row, column) >= 0 else -1


@compiled
def _sum(
    lon: np.ndarray,
    lat: np.ndarray,
    value: np.ndarray,
    weight: np.ndarray,
    cell_of: np.ndarray,
    centres: np.ndarray,
    slot: np.ndarray,
    filled: int,
    sums: np.ndarray,
) -> int:
    """A cell's `slot` is its row of `sums`, from 1. Returns how many rows are now filled."""
    for i in range(cell_of.size):
        cell, w = cell_of[i], np.float64(weight[i]) if weight.size else 1.0
        if cell < 0 or not (abs(value[i]) < np.inf and 0 < w < np.inf):
            continue
        if slot[cell] == 0:
            sums[filled, _ORIGIN] = value[i]  # sums about the first value keep the variance's digits
            filled += 1
            slot[cell] = filled
        row = np.uint32(slot[cell] - 1)
        shift, east = (
            value[i] - sums[row, _ORIGIN],
            lon[i] - centres[np.uint32(cell) % np.uint32(centres.size)],
        )
        sums[row, _COUNT] += 1
        sums[row, _WEIGHT] += w
        sums[row, _WEIGHT2] += w * w
        sums[row, _TOTAL] += w * shift
        sums[row, _SQUARES] += w * shift * shift
        sums[row, _EAST] += w * (east - 360 * np.floor(east / 360 + 0.5))
        sums[row, _NORTH] += w * lat[i]
    return filled


def cells_and_weights(
    swath: Swath, grid: Grid, weighting: Weighting, period: Period | None
) -> tuple[np.ndarray, np.ndarray | None]:
    """Each sample's cell, or -1 outside the grid and the period; and its weight, if those differ."""
    cell_of = locate(grid, swath.lon, swath.lat)
    if period:
        for part in in_turn(len(swath)):
            if not (inside := period.holds(swath.time[part])).all():
                cell_of[part][~inside] = -1
    if weighting == "sample":
        return cell_of, times_days(None, swath)
    if weighting == "orbit":
        return cell_of, times_days(orbit_weights(cell_of, swath.orbit), swath)
    if (weight := stated_weights(swath)) is None:
        raise UsageError(
            "binning.weighting is uncertainty, but these granules state none: use sample or orbit"
        )
    return cell_of, times_days(weight, swath)
