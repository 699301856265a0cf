"""A latitude-longitude grid of cells."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from l3proc.core.errors import MAX_GRID_CELLS, UsageError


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
