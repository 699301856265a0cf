"""Cells of nearly equal size all over the sphere, and the means of the samples in them."""

import numpy as np

from l3proc.core.sphere import KM_PER_DEGREE, distance_km, lon_lat, unit_vectors, wrap_longitude
from l3proc.core.threads import chunks
from l3proc.numerics.jit import compiled
from l3proc.numerics.points import Nodes


class Lattice:
    """Rows of equal height, each cut into as many cells as makes them nearest to square."""

    def __init__(self, size_km: float) -> None:
        rows = max(1, round(180 * KM_PER_DEGREE / size_km))
        self.size_km = 180 * KM_PER_DEGREE / rows
        self._lat = (np.arange(rows) + 0.5) * 180 / rows - 90
        columns = np.maximum(np.round(2 * rows * np.cos(np.radians(self._lat))), 1).astype(np.int64)
        self._first = np.concatenate([[0], np.cumsum(columns)])

    def __len__(self) -> int:
        return int(self._first[-1])

    def cells_of(self, lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
        """Longitudes run from -180 to 180."""
        cells = np.empty(lon.size, np.uint32)
        _locate(lon, lat, self._first, cells)
        return cells

    def around(self, lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
        """(9, place): each place's cell and its neighbours. Near a pole some are repeated."""
        steps, rows = np.arange(-1, 2), self._lat.size
        row = np.clip(((lat + 90) / 180 * rows).astype(int) + steps[:, None, None], 0, rows - 1)
        columns = np.diff(self._first)[row]
        column = np.floor((lon + 180) / 360 * columns).astype(int) + steps[:, None]
        return (self._first[row] + column % columns).reshape(9, -1)

    def partition_of_unity(
        self, lon: np.ndarray, lat: np.ndarray, radius: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Blending weights for results that each hold around one cell's centre, as (place, cell, weight).

        A weight is (1 - d² / R²)², scaled so that each place's sum to 1. It fades smoothly to nothing, so a
        blend has no seams. R is `radius` cells: above 1/√2 the discs leave no gap, and below 1 only a cell's
        neighbours reach into it.
        """
        near = np.sort(self.around(lon, lat), axis=0)
        cells, which = np.unique(near, return_inverse=True)
        centres = self.centres(cells)
        km = distance_km(unit_vectors(centres.lon, centres.lat)[which.reshape(9, -1)], unit_vectors(lon, lat))
        weight = np.maximum(1 - (km / (radius * self.size_km)) ** 2, 0) ** 2
        weight[1:] *= near[1:] != near[:-1]
        place, slot = np.nonzero(weight.T)
        return place, near[slot, place], (weight / weight.sum(axis=0))[slot, place]

    def centres(self, cells: np.ndarray) -> Nodes:
        row = np.searchsorted(self._first, cells, side="right") - 1
        share = (cells - self._first[row] + 0.5) / np.diff(self._first)[row]
        return Nodes(share * 360 - 180, self._lat[row])


@compiled
def _locate(lon: np.ndarray, lat: np.ndarray, first: np.ndarray, cells: np.ndarray) -> None:
    rows = first.size - 1
    for i in range(cells.size):
        row = max(0, min(int((lat[i] + 90.0) / 180 * rows), rows - 1))
        columns = first[row + 1] - first[row]
        cells[i] = first[row] + max(0, min(int((lon[i] + 180.0) / 360 * columns), columns - 1))


class Groups:
    """Samples that share a cell about `size_km` across."""

    def __init__(self, lon: np.ndarray, lat: np.ndarray, size_km: float) -> None:
        self._lon, self._lat = lon, lat
        cells = Lattice(size_km).cells_of(
            wrap_longitude(lon) if np.abs(lon).max(initial=0) > 180 else lon, lat
        )
        occupied, self._count = np.unique(cells, return_counts=True)
        for part in chunks(cells.size, 1 << 20):
            cells[part] = np.searchsorted(occupied, cells[part])
        self._group = cells

    def __len__(self) -> int:
        return self._count.size

    def mean(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self._group, values, len(self)) / self._count

    def centroids(self) -> tuple[np.ndarray, np.ndarray]:
        sums = np.zeros((3, len(self)))
        for part in chunks(self._group.size, 1 << 20):
            for total, axis in zip(sums, unit_vectors(self._lon[part], self._lat[part]).T, strict=True):
                total += np.bincount(self._group[part], axis, len(self))
        return lon_lat(sums.T)
