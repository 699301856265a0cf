"""Fewer, more evenly spaced points to triangulate."""

import numpy as np

from l3proc.core.sphere import wrap_longitude
from l3proc.core.threads import blocks
from l3proc.mapping.lattice import Lattice


class Groups:
    """Samples that share a cell about `size_km` across."""

    def __init__(self, lon: np.ndarray, lat: np.ndarray, size_km: float) -> None:
        self._lon, self._lat = wrap_longitude(lon).astype(lon.dtype), lat
        cells = Lattice(size_km).cells_of(self._lon, lat)
        occupied, self._count = np.unique(cells, return_counts=True)
        for part in blocks(cells.size, 1 << 20):
            cells[part] = np.searchsorted(occupied, cells[part])
        self._group = cells

    def __len__(self) -> int:
        return self._count.size

    def mean(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self._group, values, len(self)) / self._count

    def centroids(self) -> tuple[np.ndarray, np.ndarray]:
        return self.mean(self._lon), self.mean(self._lat)  # no cell crosses 180
