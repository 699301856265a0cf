"""Fewer, more evenly spaced points to triangulate."""

import numpy as np

from l3proc.core.sphere import lon_lat, unit_vectors, wrap_longitude
from l3proc.core.threads import blocks
from l3proc.mapping.lattice import Lattice


class Groups:
    """Samples that share a cell about `size_km` across."""

    def __init__(self, lon: np.ndarray, lat: np.ndarray, size_km: float) -> None:
        self._lon, self._lat = lon, lat
        cells = Lattice(size_km).cells_of(
            wrap_longitude(lon) if np.abs(lon).max(initial=0) > 180 else lon, lat
        )
        occupied, self._count = np.unique(cells, return_counts=True)
        for part in blocks(cells.size, 1 << 20):
            cells[part] = np.searchsorted(occupied, cells[part])
        self._group = cells

    def __len__(self) -> int:
        return self._count.size

    def mean(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self._group, values, len(self)) / self._count

    def centroids(self) -> tuple[np.ndarray, np.ndarray]:
        sums = np.zeros((3, len(self)))
        for part in blocks(self._group.size, 1 << 20):
            for total, axis in zip(sums, unit_vectors(self._lon[part], self._lat[part]).T, strict=True):
                total += np.bincount(self._group[part], axis, len(self))
        return lon_lat(sums.T)
