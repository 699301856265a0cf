"""Which part of the Earth a map shows, in which projection, and which cells of a grid fall in it."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from l3proc.core.errors import UsageError
from l3proc.core.grid import Grid
from l3proc.core.sphere import wrap_longitude

Bounds = tuple[float, float, float, float]  # west, east, south, north; east may lie past 180


def grid_bounds(grid: Grid) -> Bounds:
    (west, east), (south, north) = grid.lon_edges[[0, -1]].tolist(), grid.lat_edges[[0, -1]].tolist()
    return west, east, south, north


def given_bounds(bounds: Bounds) -> Bounds:
    """A user's, which may cross 180. The whole globe may start at any longitude."""
    Grid.regular(180, bounds)  # refuses them as it does a grid's
    west, east, south, north = bounds
    return west, west + ((east - west) % 360 or 360), south, north


def data_bounds(grid: Grid, present: np.ndarray) -> Bounds:
    """Around the cells that are `present`, with a margin; the whole grid if they nearly fill it."""
    whole = grid_bounds(grid)
    rows, columns = np.flatnonzero(present.any(axis=1)), np.flatnonzero(present.any(axis=0))
    if not rows.size:
        return whole
    west, east = grid.lon_edges[[columns[0], columns[-1] + 1]]
    if grid.wraps:
        west, east = shortest_arc(grid.lon_edges[columns], grid.lon_edges[columns + 1])
    south, north = grid.lat_edges[[rows[0], rows[-1] + 1]]
    margin = max(0.04 * min(east - west, 2 * (north - south)), np.diff(grid.lat_edges).max())
    rings_a_pole = grid.wraps and east - west > 180 and max(south, -north) >= 45
    if rings_a_pole or east - west + 2 * margin > 0.8 * (whole[1] - whole[0]):
        west, east = whole[:2]
    elif grid.wraps:
        west, east = west - margin, east + margin
    else:
        west, east = max(west - margin, whole[0]), min(east + margin, whole[1])
    if north - south > 0.8 * (whole[3] - whole[2]):
        south, north = whole[2:]
    return (
        float(west),
        float(east),
        float(max(south - margin, whole[2])),
        float(min(north + margin, whole[3])),
    )


def shortest_arc(wests: np.ndarray, easts: np.ndarray) -> tuple[float, float]:
    """The west and east end of the narrowest range of longitude that holds all these ranges."""
    starts = wrap_longitude(wests)
    order = np.argsort(starts)
    starts, ends = starts[order], (starts + easts - wests)[order]
    reached = np.maximum(np.maximum.accumulate(ends), ends.max() - 360)
    gaps = np.append(starts[1:], starts[0] + 360) - reached
    if gaps[widest := int(gaps.argmax())] < 1e-6:
        return -180.0, 180.0
    west = float(starts[(widest + 1) % starts.size])
    return west, west + 360 - float(gaps[widest])


class Label(NamedTuple):
    place: tuple[float, float]  # in the plane
    text: str


@dataclass(frozen=True)
class View:
    """A rectangle in a plane: of longitude and latitude, or of the stereographic projection about a pole."""

    bounds: Bounds
    extent: tuple[float, float, float, float]  # left, right, bottom, top
    pole: int = 0  # 1 for the north, -1 for the south
    meridian: float = 0  # the one that runs straight up the middle

    @classmethod
    def of(cls, bounds: Bounds, projection: str = "auto") -> "View":
        west, east, south, north = bounds
        pole, width = 1 if south + north > 0 else -1, east - west
        outer, inner = sorted((pole * south, pole * north))
        is_polar = (outer >= 50 and (inner >= 80 or width >= 90)) or (
            outer >= 30 and inner >= 65 and width > 300
        )
        if projection == "flat" or (projection == "auto" and not is_polar):
            return cls(bounds, bounds)
        if outer < -30:
            raise UsageError("a polar map cannot reach past 30° in the other hemisphere: give --bounds")
        view = cls(bounds, bounds, pole, 0 if width > 300 else (west + east) / 2)
        x, y = view.project(np.linspace(west, east, 361), np.array([[south], [north]]))
        pad = 0.06 * max(np.ptp(x), np.ptp(y))  # room for the meridians' labels
        left, right, bottom, top = map(float, (x.min() - pad, x.max() + pad, y.min() - pad, y.max() + pad))
        return cls(bounds, (left, right, bottom, top), pole, view.meridian)

    @property
    def stretch(self) -> float:
        """A degree of longitude is drawn to scale at the middle latitude."""
        west, east, south, north = self.bounds
        if self.pole or east - west > 360 - 1e-4:
            return 1.0
        return float(1 / max(np.cos(np.radians((south + north) / 2)), 0.3))

    @property
    def aspect(self) -> float:
        left, right, bottom, top = self.extent
        return (right - left) / (top - bottom) / self.stretch

    def project(self, lon: np.ndarray, lat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if not self.pole:
            return wrap_longitude(lon, self.bounds[0]), lat
        radius, angle = np.tan(np.radians(90 - self.pole * lat) / 2), np.radians(lon - self.meridian)
        return radius * np.sin(angle), -self.pole * radius * np.cos(angle)

    def pixels(self, size: int) -> tuple[np.ndarray, np.ndarray]:
        """Longitude and latitude of an image that is `size` long, from its top left. They broadcast."""
        width, height = (max(1, round(size * min(share, 1))) for share in (self.aspect, 1 / self.aspect))
        left, right, bottom, top = self.extent
        x = left + (right - left) * (np.arange(width)[None] + 0.5) / width
        y = top - (top - bottom) * (np.arange(height)[:, None] + 0.5) / height
        if not self.pole:
            return x, y
        lon = self.meridian + np.degrees(np.arctan2(x, -self.pole * y))
        return wrap_longitude(lon, self.bounds[0]), self.pole * (
            90 - 2 * np.degrees(np.arctan(np.hypot(x, y)))
        )

    def graticule(self) -> tuple[list[np.ndarray], list[Label]]:
        """A polar map's parallels and meridians, each as (2, point) in the plane, and their labels."""
        west, east, south, north = self.bounds
        if is_round := east - west > 360 - 1e-4:  # the pole shows, whether or not the data reach it
            south, north = (south, 90) if self.pole > 0 else (-90, north)
        (outer, inner), margin = (south, north)[:: self.pole], 0.1 * (north - south)
        meridians = degree_ticks(west, east - 1e-3 * is_round, "WE", 13 if is_round else 7)
        parallels = [tick for tick in degree_ticks(south, north, "SN", 6) if abs(tick[0]) < 90]
        ends = np.array([outer, self.pole * min(self.pole * inner, 90 - margin)])
        lines = [self.project(np.array(lon), ends) for lon, _ in meridians]
        lines += [self.project(np.linspace(west, east, 121), np.array(lat)) for lat, _ in parallels]
        labels = []
        for lon, text in meridians:
            edge = np.array(self.project(np.array(lon), np.array(outer)))
            x, y = edge * (1 + 0.025 * (self.extent[1] - self.extent[0]) / np.hypot(*edge))
            labels.append(Label((x, y), text))
        between = 45.0 if is_round else west + 0.08 * (east - west)
        for lat, text in parallels:
            if abs(lat - outer) > margin:
                x, y = self.project(np.array(between), np.array(lat))
                labels.append(Label((float(x), float(y)), text))
        return [np.array(line) for line in lines], labels


def degree_ticks(low: float, high: float, sides: str, most: int = 7) -> list[tuple[float, str]]:
    """Round positions and their labels. `sides` is "WE" or "SN"."""
    steps = (0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 2, 5, 10, 20, 30, 60, 90, 180, 360)
    step = next((step for step in steps if (high - low) / step < most), 360)
    ticks = []
    for place in step * np.arange(np.ceil(low / step - 1e-9), np.floor(high / step + 1e-9) + 1):
        angle = round((place + 180) % 360 - 180, 6)
        side = "" if angle in (0, -180) else sides[int(angle > 0)]
        ticks.append((float(place), f"{abs(angle):g}°{side}"))
    return ticks


class Axis(NamedTuple):
    """Some of a grid's rows or columns, each standing for the stretch from `low` to `high`."""

    cells: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of(cls, edges: np.ndarray, start: float, end: float, most: int, turns: tuple[int, ...]) -> "Axis":
        """Those between two limits. If they are more than `most`, one stands for each few."""
        runs = [np.flatnonzero((edges[1:] + t > start + 1e-9) & (edges[:-1] + t < end - 1e-9)) for t in turns]
        stride, parts = max(1, -(-sum(map(len, runs)) // most)), []
        for turn, run in zip(turns, runs, strict=True):
            first = run[::stride]
            after = np.minimum(first + stride, run.max(initial=0) + 1)
            parts.append(((first + after - 1) // 2, edges[first] + turn, edges[after] + turn))
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def find(self, places: np.ndarray) -> np.ndarray:
        """Which of them holds each place; -1 for none."""
        found = np.searchsorted(self.high, places)
        return np.where(places >= np.append(self.low, np.inf)[found], found, -1)


class Window:
    """The cells of a grid within bounds, thinned to at most so many rows and columns."""

    def __init__(self, grid: Grid, bounds: Bounds, rows: int, columns: int) -> None:
        self.grid = grid
        self.rows = Axis.of(grid.lat_edges, *bounds[2:], rows, (0,))
        self.columns = Axis.of(grid.lon_edges, *bounds[:2], columns, (-720, -360, 0, 360, 720))
        if not (self.rows.cells.size and self.columns.cells.size):
            west, east, south, north = grid_bounds(grid)
            raise UsageError(f"the bounds miss the map, whose own are {west:g} {east:g} {south:g} {north:g}")

    def pick(self, values: np.ndarray) -> np.ndarray:
        """Its part of a (lat, lon) array, as floats."""
        return values[np.ix_(self.rows.cells, self.columns.cells)].astype(float)


def round_ticks(low: float, high: float, most: int = 5) -> list[float]:
    """Multiples of 1, 2 or 5 times a power of ten, between two different numbers."""
    power = 10.0 ** math.floor(math.log10((high - low) / most))
    step = next(power * factor for factor in (1, 2, 5, 10, 20) if (high - low) / (power * factor) <= most)
    return [step * count for count in range(math.ceil(low / step - 1e-9), math.floor(high / step + 1e-9) + 1)]
