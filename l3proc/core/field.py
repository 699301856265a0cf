"""Values on a grid, to be looked up anywhere."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from l3proc.core.grid import Grid
from l3proc.core.sphere import wrap_longitude


@dataclass(frozen=True)
class Field:
    grid: Grid
    values: np.ndarray  # (lat, lon), NaN where missing

    def nearest(self, lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
        """The value of the cell that holds each point; NaN outside the grid."""
        across, up = self.grid.edges_for(lon, lat)
        lon = wrap_longitude(lon, across[0])
        row = np.searchsorted(up[1:-1], lat, side="right")
        column = np.searchsorted(across[1:-1], lon, side="right")
        inside = (lat >= up[0]) & (lat <= up[-1]) & (self.grid.wraps | (lon <= across[-1]))
        return np.where(inside, self.values[row, column], np.nan)

    def at(self, lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
        """Bilinear interpolation among those of the four nearest centres that have a value."""
        grid = self.grid
        lon = wrap_longitude(lon, grid.lon_edges[0])
        rows, columns = grid.shape
        if grid.wraps:
            centres = np.concatenate([grid.lon[-1:] - 360, grid.lon, grid.lon[:1] + 360])
            x = np.interp(lon, centres, np.arange(-1.0, columns + 1))
        else:
            x = np.interp(lon, grid.lon, np.arange(columns))
        y = np.interp(lat, grid.lat, np.arange(rows))
        column, row = np.floor(x).astype(int), y.astype(int)
        total, weights = np.zeros(np.shape(x)), np.zeros(np.shape(x))
        for step_y, share_y in enumerate((1 - (y - row), y - row)):
            for step_x, share_x in enumerate((1 - (x - column), x - column)):
                corner = self.values[np.minimum(row + step_y, rows - 1), (column + step_x) % columns]
                weight = np.where(np.isnan(corner), 0, share_x * share_y)
                total += weight * np.where(weight > 0, corner, 0)
                weights += weight
        return total / np.where(self._covers(lon, lat) & (weights > 0), weights, np.nan)

    def cell_means(self, grid: Grid) -> np.ndarray:
        """Area means over another grid's cells, of the part that has values; NaN where none has."""
        across = sum(_overlaps(grid.lon_edges, self.grid.lon_edges + turn) for turn in (-360, 0, 360))
        up = _overlaps(np.sin(np.radians(grid.lat_edges)), np.sin(np.radians(self.grid.lat_edges)))
        covered = up @ np.isfinite(self.values) @ np.transpose(across)
        total = up @ np.nan_to_num(self.values) @ np.transpose(across)
        return total / np.where(covered > 1e-6 * np.degrees(grid.area()), covered, np.nan)

    def _covers(self, lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
        south, north = self.grid.lat_edges[[0, -1]]
        return (lat >= south) & (lat <= north) & (self.grid.wraps | (lon <= self.grid.lon_edges[-1]))


class SparseFields(Mapping[str, np.ndarray]):
    """Named (lat, lon) arrays. Those given flat are `spread` over the grid only when asked for."""

    def __init__(self, spread: Callable[[np.ndarray], np.ndarray], values: Mapping[str, np.ndarray]) -> None:
        self._spread, self._values = spread, values

    def __getitem__(self, name: str) -> np.ndarray:
        values = self._values[name]
        return self._spread(values) if values.ndim == 1 else values

    def __contains__(self, name: object) -> bool:
        return name in self._values

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)


def _overlaps(edges: np.ndarray, others: np.ndarray) -> np.ndarray:
    """The length that each interval shares with each other interval."""
    return np.maximum(np.minimum.outer(edges[1:], others[1:]) - np.maximum.outer(edges[:-1], others[:-1]), 0)
