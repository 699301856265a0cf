"""A latitude-longitude grid of cells, and values on it that can be looked up anywhere."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from l3proc.core.errors import MAX_GRID_CELLS, UsageError
from l3proc.core.sphere import wrap_longitude


class Grid:
    """Cells around ascending centres, in degrees. Longitudes may run past 180.

    >>> Grid.regular(5, bounds=(170, -170, 0, 10)).lon
    array([172.5, 177.5, 182.5, 187.5])
    """

    def __init__(self, lon: ArrayLike, lat: ArrayLike) -> None:
        self.lon = _centres("lon", np.unwrap(np.atleast_1d(np.asarray(lon, dtype=float)), period=360))
        self.lat = _centres("lat", np.atleast_1d(np.asarray(lat, dtype=float)))
        if np.abs(self.lat).max() > 90 + 1e-9:
            raise UsageError("the grid's lat must lie between -90 and 90")
        _limit_size(self.lat.size, self.lon.size)
        self.lon_edges = _edges(self.lon)
        self.lat_edges = np.clip(_edges(self.lat), -90, 90)

    @classmethod
    def regular(cls, resolution: float = 1.0, bounds: Sequence[float] | None = None) -> "Grid":
        """Square cells that cover `bounds` (west, east, south, north), or the globe."""
        if not 0 < resolution <= 180:
            raise UsageError(f"the grid's resolution must be above 0 and at most 180, not {resolution}")
        west, east, south, north = _checked_bounds((-180, 180, -90, 90) if bounds is None else bounds)
        columns = _cells_across(east - west, resolution, room=360)
        rows = _cells_across(north - south, resolution, room=90 - south)
        _limit_size(rows, columns)
        lon_edges = west + resolution * np.arange(columns + 1.0)
        lat_edges = np.minimum(south + resolution * np.arange(rows + 1.0), 90)
        grid = cls((lon_edges[1:] + lon_edges[:-1]) / 2, (lat_edges[1:] + lat_edges[:-1]) / 2)
        grid.lon_edges, grid.lat_edges = lon_edges, lat_edges
        return grid

    @property
    def shape(self) -> tuple[int, int]:
        return self.lat.size, self.lon.size

    @property
    def wraps(self) -> bool:
        """Whether the last column touches the first."""
        return bool(self.lon_edges[-1] - self.lon_edges[0] > 360 - 1e-4)

    def is_like(self, other: "Grid") -> bool:
        """Whether they have the same centres."""
        return np.array_equal(self.lon, other.lon) and np.array_equal(self.lat, other.lat)

    def edges_for(self, lon: np.ndarray, lat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The edges, moved just enough that a position such as 10.1 is on its edge however it was rounded."""
        turns = 360 * np.floor(self.lon_edges / 360)  # longitudes may have been stored in either convention
        return (
            _as_stored(self.lon_edges, np.asarray(lon).dtype, [turns, turns + 360]),
            _as_stored(self.lat_edges, np.asarray(lat).dtype, [0.0]),
        )

    def mesh(self) -> tuple[np.ndarray, np.ndarray]:
        """Longitude and latitude of every centre, each (lat, lon)."""
        lon, lat = np.meshgrid(self.lon, self.lat)
        return lon, lat

    def area(self) -> np.ndarray:
        """Each cell's solid angle, (lat, lon)."""
        return np.outer(np.diff(np.sin(np.radians(self.lat_edges))), np.radians(np.diff(self.lon_edges)))

    def __repr__(self) -> str:
        (west, east), (south, north) = self.lon_edges[[0, -1]], self.lat_edges[[0, -1]]
        return f"<Grid of {self.shape} cells, lon {west:g} to {east:g}, lat {south:g} to {north:g}>"


def _centres(name: str, values: np.ndarray) -> np.ndarray:
    if values.ndim != 1 or not values.size or not np.isfinite(values).all() or (np.diff(values) <= 0).any():
        raise UsageError(f"the grid's {name} must be a list of finite, ascending centres")
    return values


def _edges(centres: np.ndarray) -> np.ndarray:
    if centres.size == 1:
        return centres + np.array([-0.5, 0.5])
    inner = (centres[1:] + centres[:-1]) / 2
    return np.concatenate([[2 * centres[0] - inner[0]], inner, [2 * centres[-1] - inner[-1]]])


def _as_stored(edges: np.ndarray, dtype: np.dtype, shifts: Sequence[np.ndarray | float]) -> np.ndarray:
    precision = np.float32 if dtype == np.float32 else float
    stored = np.array([(edges - shift).astype(precision).astype(float) + shift for shift in shifts])
    return np.append(stored[:, :-1].min(axis=0) - 1e-9, stored[:, -1].max() + 1e-9)


def _checked_bounds(bounds: Sequence[float]) -> tuple[float, float, float, float]:
    if len(bounds) != 4:
        raise UsageError("bounds are four numbers: west, east, south, north")
    west, east, south, north = map(float, bounds)
    if not -90 <= south < north <= 90:
        raise UsageError("bounds are west, east, south, north, with south below north and both within 90")
    if not (abs(west) <= 360 and abs(east) <= 540) or west == east or east - west > 360:
        raise UsageError("the bounds' west and east must be different longitudes, at most 360 apart")
    width = (east - west) % 360 or 360
    west = -180 if width == 360 else (west + 180) % 360 - 180
    return west, west + width, south, north


def _cells_across(span: float, step: float, room: float) -> int:
    """Enough cells to cover the span, short of one whose centre would overrun the room."""
    return int(max(1, min(np.ceil(span / step - 1e-6), np.floor(room / step + 0.5), 1e15)))


def _limit_size(rows: int, columns: int) -> None:
    if rows * columns > MAX_GRID_CELLS:
        raise UsageError(
            f"a grid of {rows:,} by {columns:,} cells is over the limit of {MAX_GRID_CELLS:,}: "
            "choose a coarser resolution or smaller bounds"
        )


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
